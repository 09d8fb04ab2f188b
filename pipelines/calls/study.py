"""Running a level on a BIDS dataset from Python, and reading its markers."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from smallvessel.algorithms.errors import UsageError
from smallvessel.pipelines.calls.child import in_child, scratch_folder
from smallvessel.pipelines.calls.command import run_app
from smallvessel.pipelines.calls.reasons import BAD_INPUT, error_from

_FIRST_COLUMNS = ("participant_id", "session_id", "processing_status", "reason", "quality_flags")


@dataclass(frozen=True)
class RunResult:
    """What `run` returns.

    Attributes
    ----------
    exit_code : int
        0, or 1 if some sessions failed while the others finished.
    failures : dict
        The reason, by the name of each session that failed, such as "sub-01_ses-2".
    text : str
        What the command would have printed. With `dry_run`, that is the plan.
    """

    exit_code: int
    failures: dict[str, str]
    text: str = field(repr=False)


def run(
    bids_dir: str | os.PathLike, output_dir: str | os.PathLike, level: str = "participant", **options: Any
) -> RunResult:
    """Run a level on a BIDS dataset, as the `smallvessel` command does.

    Parameters
    ----------
    bids_dir : str or path
        The dataset, which is only read.
    output_dir : str or path
        Where the derivatives and reports go. The cache goes beside it, unless `work_dir` says otherwise.
    level : {"participant", "harmonize", "group"}, default="participant"
        What to run.
    **options
        Any option of `smallvessel --help`, with underscores for dashes: a list for several values, True
        for a switch, and None for the default. `verbose=True` shows the progress on stderr.

    Returns
    -------
    RunResult
        With `exit_code`, `failures` and `text`. One bad session does not stop the rest: see `failures`.

    Raises
    ------
    InputError
        If the options or the dataset are refused, or bad input stopped every session.
    RuntimeError
        If the level failed for another reason than that of single sessions.

    Examples
    --------
    >>> run("study", "out", participant_label=["01", "02"], pipelines=["wmh"], nprocs=4).failures
    {}
    """
    with scratch_folder() as scratch:
        ending = run_app(scratch, [_text(bids_dir), _text(output_dir), level], options)
    if ending.exit_code in BAD_INPUT and ending.failures:
        raise error_from(next(iter(ending.failures.values())), ending.exit_code)
    if ending.exit_code and not ending.failures:
        raise RuntimeError(f"The {level} level failed.\n{ending.text}".strip())
    return RunResult(ending.exit_code, ending.failures, ending.text)


def read_markers(output_dir: str | os.PathLike, *, harmonized: bool = False) -> pd.DataFrame:
    """Read the markers of every session in an output folder. The group level need not have run.

    Parameters
    ----------
    output_dir : str or path
        The output folder of a participant level.
    harmonized : bool, default=False
        Read the markers after harmonization across scanners. A session that has none gets NaN.

    Returns
    -------
    pandas.DataFrame
        A row for each session: `participant_id`, `session_id`, `processing_status`, `reason`,
        `quality_flags`, and then the markers, with NaN for what is missing. Results that failed or are
        out of date are never given: their session keeps its row, and `reason` says what to do.

    Raises
    ------
    InputError
        If the folder is not one that smallvessel wrote.

    Examples
    --------
    >>> table = read_markers("out")
    >>> table.groupby("session_id")["wmh_volume_ml"].median()
    """
    with scratch_folder() as scratch:
        folder = Path(_text(output_dir)).expanduser().resolve()
        rows, markers = in_child(scratch, _rows, folder, harmonized).value
    table = pd.DataFrame(rows, columns=[*_FIRST_COLUMNS, *markers])
    return table.astype({name: float for name in markers if table[name].isna().all()})


def _text(folder: Any) -> str:
    if not isinstance(folder, str | os.PathLike):
        raise UsageError(f"a {type(folder).__name__} was given for a folder", "Give its path")
    return os.fsdecode(folder)


def _rows(output_dir: Path, harmonized: bool) -> tuple[list[dict[str, Any]], list[str]]:
    """Runs in the child, since the test of what is current imports the app."""
    from smallvessel.pipelines.calls.results import read_table_of
    from smallvessel.pipelines.state.output import source_dataset
    from smallvessel.pipelines.state.published import MISSING, list_sessions
    from smallvessel.pipelines.state.status import DONE
    from smallvessel.resources.marker_definitions import in_defined_order, pipeline_of

    rows = []
    for session in list_sessions(output_dir, source_dataset(output_dir)):
        folder, state, reason = session.folder, session.state, session.reason
        markers: dict[str, Any] = {}
        flags: dict[str, str] = {}
        if session.usable and folder.markers_file(harmonized).is_file():
            markers, flags, _ = read_table_of(folder.markers_file(harmonized))
            unusable = {key.removesuffix("_harmonized") if harmonized else key for key in session.unusable}
            markers = {name: value for name, value in markers.items() if pipeline_of(name) not in unusable}
        elif state == DONE:
            state, reason = MISSING, "It has not been harmonized."
        names = (f"sub-{folder.subject}", folder.session and f"ses-{folder.session}")
        first = (*names, state, reason, ",".join(sorted(flags)))
        rows.append(dict(zip(_FIRST_COLUMNS, first, strict=True)) | markers)
    return rows, in_defined_order({name for row in rows for name in row} - set(_FIRST_COLUMNS))
