"""A job's time and memory, from the headers of the scans that it will work on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.settings import ParticipantSettings

INTERPRETER_GB = 0.6  # Python with our libraries loaded
_MARGIN = 4  # on time: the rates below are those of a fast core with a local disk
_START_MINUTES = 10
_ANATOMY_MINUTES, _ANATOMY_MINUTES_A_MEGAVOXEL = 1.0, 0.2
_DWI_MINUTES, _DWI_MINUTES_A_MEGAVALUE = 3.0, 0.1
_FILTER_FACTOR = 3  # --denoise and --remove-gibbs, each
_MOST_CONTROLS, _MINUTES_A_CONTROL = 100, 4
_GROUP_MINUTES, _GROUP_MINUTES_A_SESSION, _GROUP_GB_A_SESSION = 5, 0.1, 0.003


@dataclass(frozen=True)
class Size:
    cores: int
    memory_gb: float
    minutes: int


def participant_size(
    subjects: Sequence[Sequence[Session]], settings: ParticipantSettings, cores: int, harmonized: bool
) -> Size:
    """Enough for the largest of these subjects, each given as the sessions that it must run."""
    needs = [[_session_needs(session, settings, harmonized) for session in own] for own in subjects]
    minutes = max(sum(minutes for minutes, _ in own) for own in needs)
    node_gb = max(gb for own in needs for _, gb in own)
    # A session's graph is at most about two nodes wide.
    return _size(cores, node_gb * min(cores, 2 * max(map(len, needs))), minutes)


def harmonize_size(sessions: Sequence[Session], settings: ParticipantSettings, cores: int) -> Size:
    """The controls are at most all of `sessions`."""
    from smallvessel.workflows.common.memory import structural_memory_gb

    needs = [_session_needs(session, settings, False)[1] for session in sessions]
    node_gb = max(needs, default=structural_memory_gb([]))
    return _size(cores, node_gb * cores + 1, _MINUTES_A_CONTROL * min(len(sessions), _MOST_CONTROLS))


def group_size(sessions: int, cores: int) -> Size:
    node_gb = 2 + _GROUP_GB_A_SESSION * sessions
    return _size(cores, node_gb * min(cores, 3), _GROUP_MINUTES + _GROUP_MINUTES_A_SESSION * sessions)


def _size(cores: int, nodes_gb: float, minutes: float) -> Size:
    """MultiProc hands out nine tenths of what the job has."""
    memory_gb = math.ceil(2 * (nodes_gb / 0.9 + INTERPRETER_GB)) / 2
    return Size(cores, memory_gb, 10 * math.ceil((_START_MINUTES + _MARGIN * minutes) / 10))


def _session_needs(session: Session, settings: ParticipantSettings, harmonized: bool) -> tuple[float, float]:
    """Minutes on one core, and the GB of the hungriest node."""
    from smallvessel.interfaces.io.dwi_runs import memory_needed_gb
    from smallvessel.interfaces.io.images import open_image
    from smallvessel.workflows.common.memory import structural_memory_gb, structural_voxels
    from smallvessel.workflows.diffusion.session import session_runs

    voxels = structural_voxels(session)
    minutes = _ANATOMY_MINUTES + _ANATOMY_MINUTES_A_MEGAVOXEL * sum(voxels) / 1e6
    memory_gb = structural_memory_gb(voxels)
    if session.dwi:
        steps, runs = settings.diffusion.preprocessing, session_runs(session)[0]
        values = sum(math.prod(open_image(run.image, series=True).shape) for run in runs)
        finer = max(1, (2 / min(steps.voxel_mm, settings.diffusion.tracking.seed_spacing_mm)) ** 3)
        repeats = finer * (1 + harmonized) + _FILTER_FACTOR * (steps.denoise + steps.remove_gibbs)
        minutes += repeats * (_DWI_MINUTES + _DWI_MINUTES_A_MEGAVALUE * values / 1e6)
        memory_gb = max(memory_gb, memory_needed_gb(runs, steps.voxel_mm))
    return minutes, memory_gb
