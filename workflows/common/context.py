"""What a pipeline's workflow is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.settings import ParticipantSettings


@dataclass(frozen=True)
class SessionContext:
    session: Session
    output_dir: Path
    settings: ParticipantSettings
    site: Any = None  # the session's part of a RISH model, if it is to be harmonized too
    threads: int = 1


@dataclass(frozen=True)
class Visit:
    """A session whose published results are current."""

    folder: SessionFolder
    years: float | None  # its time, from its date or else its age; only differences mean anything
    results: tuple[str, ...] = ()  # the keys of those that are current, such as wmh and diffusion_harmonized
    flair_sidecar: Mapping[str, Any] = field(default_factory=dict)  # read only when a graph is to run
    dwi_sidecar: Mapping[str, Any] = field(default_factory=dict)  # likewise


@dataclass(frozen=True)
class SubjectContext:
    subject: str
    visits: tuple[Visit, ...]  # two or more, in order of time
    bids_dir: Path
    output_dir: Path
    settings: ParticipantSettings
    threads: int = 1
