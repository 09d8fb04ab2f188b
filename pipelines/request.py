"""What the user asks of each level. A level's `plan(request)` reads and checks; its `run(plan)` writes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from smallvessel.algorithms.stats.settings import GroupSettings
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.workflows.settings import ParticipantSettings


@dataclass(frozen=True)
class ParticipantRequest:
    run: RunSettings
    settings: ParticipantSettings
    model: Path | None = None  # the RISH model to apply
    site_column: str | None = None


@dataclass(frozen=True)
class HarmonizeRequest:
    """What is None defers to an existing model, or to the run that preprocessed the controls."""

    run: RunSettings
    settings: ParticipantSettings  # for controls that are not yet preprocessed
    controls: tuple[str, ...] = ()
    reference_site: str | None = None
    site_column: str | None = None
    model: Path | None = None  # the one to add sites to
    skip_matching: bool = False
    rounds: int | None = None
    voxel_mm: float | None = None
    retrain: bool = False


@dataclass(frozen=True)
class CohortChoices:
    """Columns that are None default to `group` and `site`, where the table has them."""

    group_column: str | None = None
    site_column: str | None = None
    control_group: str | None = None
    exclude: tuple[str, ...] = ()


@dataclass(frozen=True)
class GroupRequest:
    run: RunSettings
    settings: GroupSettings
    choices: CohortChoices = CohortChoices()


@dataclass(frozen=True)
class SlurmRequest:
    """A level to submit as jobs, with those that are queued behind it."""

    level: str
    then: tuple[str, ...]
    participant: ParticipantRequest
    harmonize: HarmonizeRequest
    flags: Mapping[str, tuple[str, ...]]  # the words of each option that was set, to pass on to the jobs
    cores: int = 1
    memory_gb: float | None = None
    partition: str | None = None
    account: str | None = None
    array_limit: int | None = None
    sbatch_words: tuple[str, ...] = ()
    launcher: tuple[str, ...] = ()

    @property
    def run(self) -> RunSettings:
        return self.participant.run
