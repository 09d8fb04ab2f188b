"""One scan filed twice, under two subjects or as two visits."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from smallvessel.algorithms.stats.design import PERSON
from smallvessel.interfaces.group.cohort import DONE, STATUS, Row, add_flag
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.resources.marker_definitions import pipeline_of

FLAG = "duplicate_scan"
# Two scans never agree to ten digits in this many measures.
_TELLING = 3


def mark_duplicates(rows: Sequence[Row], output_dir: Path) -> list[tuple[str, ...]]:
    """Flag the sessions that share a scan, and return their names, scan by scan."""
    holders: dict[tuple, list[str]] = {}
    for row in rows:
        if row[STATUS] == DONE and not row["harmonized"]:
            for mark in (*_checksums(SessionFolder(output_dir, *row["_key"])), *_results(row)):
                holders.setdefault(mark, []).append(row["_session"])
    person = {row["_session"]: row[PERSON] for row in rows}
    sets = dict.fromkeys(
        tuple(dict.fromkeys(sessions))
        for (kind, *_), sessions in holders.items()
        # One T1w may well serve all of a person's visits.
        if len({person[name] if kind in ("T1w", "anatomy") else name for name in sessions}) > 1
    )
    flagged = {name for names in sets for name in names}
    for row in rows:
        if row["_session"] in flagged:
            add_flag(row, FLAG)
    return list(sets)


def duplicate_notes(sets: Sequence[tuple[str, ...]], rows: Sequence[Row]) -> list[str]:
    """Of the scans that the analyses still count twice."""
    usable = {row["_session"] for row in rows if row[STATUS] == DONE}
    if not (sets := [names for names in sets if len(usable.intersection(names)) > 1]):
        return []
    said = some([" = ".join(names[:5]) + " = ..." * (len(names) > 5) for names in sets])
    return [f"The same scan is filed more than once ({FLAG}): {said}. Correct the dataset, or use --exclude."]


def _checksums(folder: SessionFolder) -> Iterator[tuple[str, str]]:
    for part in folder.parts().values():
        for path, stamp in (part.provenance.inputs | part.provenance.derived_inputs).items():
            suffix, _, extension = path.rpartition("_")[2].partition(".")
            if suffix in ("FLAIR", "T1w", "dwi") and extension.startswith("nii") and "sha256" in stamp:
                yield suffix, stamp["sha256"]


def _results(row: Row) -> Iterator[tuple]:
    """A copy that was compressed or oriented anew has another checksum, but gives the same numbers."""
    for pipeline in ("anatomy", "wmh", "diffusion"):
        values = [
            value
            for name, value in row["_markers"].items()
            if isinstance(value, float)
            and len(f"{value:.10g}".strip("0.-")) > 7
            and pipeline_of(name) == pipeline
        ]
        if len(values) >= _TELLING:
            yield pipeline, *values
