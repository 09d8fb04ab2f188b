"""What every analysis level needs to know of a run. None of it but `seed` and `sloppy` changes a result."""

from dataclasses import dataclass, field
from pathlib import Path
from time import time


@dataclass(frozen=True)
class RunSettings:
    bids_dir: Path
    output_dir: Path
    work_dir: Path
    subjects: tuple[str, ...] = ()  # labels without sub-; empty means all
    sessions: tuple[str, ...] = ()
    derivatives: tuple[Path, ...] = ()
    remembered: tuple[Path, ...] = ()  # one session's earlier --derivatives, for what those given now lack
    forget_derivatives: bool = False
    ratings: tuple[Path, ...] = ()
    forget_ratings: bool = False
    filter_file: Path | None = None
    database_dir: Path | None = None
    validate: bool = True
    nprocs: int = 1
    threads: int = 1  # for one node
    threads_chosen: bool = False  # or else nodes share the cores that are left over
    memory_gb: float = 4.0
    plugin_file: Path | None = None
    seed: int = 0
    sloppy: bool = False
    dry_run: bool = False
    reports_only: bool = False
    write_graph: bool = False
    resource_monitor: bool = False
    stop_on_first_crash: bool = False
    clean_work: bool = False
    verbosity: int = 0
    started: float = field(default_factory=time)

    @property
    def log_dir(self) -> Path:
        return self.output_dir / "logs"
