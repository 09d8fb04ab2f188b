"""One published session as rows of the cohort: its markers, and the files that analyses read."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from datetime import datetime
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.network.connectome import WEIGHTS
from smallvessel.interfaces.group.cohort import Row, flags_of
from smallvessel.interfaces.io.covariates import Value, clean_cell
from smallvessel.interfaces.io.entities import entities_of
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.publishing.records import SessionFolder, result_key
from smallvessel.resources.marker_definitions import identity_columns, pipeline_of
from smallvessel.resources.template import SPACE

_SECONDS_A_YEAR = 365.25 * 86400
_TRACT_TABLE = re.compile(r"_atlas-HCP1065_.*diffusion\.tsv$")
_WITHOUT_FILES: dict[str, Row] = {
    "wmh": {"_mask": None},
    "diffusion": {"_skeleton": {}},
    "connectome": {"_connectomes": {}},
}


def read_session(folder: SessionFolder, unusable: Mapping[str, str] | None = None) -> Iterator[Row]:
    """The unharmonized row, and the harmonized one if there is one. Markers are under `_markers`.

    `unusable` says why some results, by their keys, are not to be used.
    """
    files = [
        (path, entities_of(path.name)) for path in sorted((folder.path / "dwi").glob(f"{folder.name}_*"))
    ]
    mask = folder.find(f"anat/space-{SPACE}_label-WMH_mask.nii.gz")
    excluded = folder.find(f"anat/space-{SPACE}_desc-excluded_mask.nii.gz")
    loads = folder.find("anat/atlas-HCP1065_lesions.tsv")
    identity = identity_columns()
    for harmonized in (False, True):
        if not (path := folder.markers_file(harmonized)).is_file():
            continue
        if harmonized and result_key("diffusion", True) in (unusable or {}):
            yield {"harmonized": True}  # its table may be what is damaged
            continue
        if len(rows := read_table(path)) != 1:
            raise InputError(f"it has {len(rows)} rows, not one", "Run the participant level again", path)
        own = [
            (file, tags)
            for file, tags in files
            if ("harmonized" in tags.get("desc", "").lower()) == harmonized
        ]
        tracts = {
            "wmh": None if harmonized else loads,
            "diffusion": next((file for file, _ in own if _TRACT_TABLE.search(file.name)), None),
        }
        row = {
            "harmonized": harmonized,
            "quality_flags": clean_cell(rows[0].get("quality_flags", "")),
            "_markers": {name: read_cell(cell) for name, cell in rows[0].items() if name not in identity},
            "_mask": str(mask) if mask and not harmonized else None,
            "_excluded": excluded and str(excluded),
            "_tracts": {pipeline: str(file) for pipeline, file in tracts.items() if file},
            "_connectomes": _connectomes(own, files),
            "_skeleton": {
                tags["param"]: str(file)
                for file, tags in own
                if file.name.endswith("_dwimap.nii.gz")
                and "skeleton" in tags.get("desc", "").lower()
                and tags.get("param") in ("fa", "md")
            },
        }
        _withhold_wrong_results(row)
        _withhold_unusable(row, unusable or {})
        yield row


def _withhold_unusable(row: Row, unusable: Mapping[str, str]) -> None:
    """The numbers of failed or stale results are not even shown."""
    own = {
        key.removesuffix("_harmonized") if row["harmonized"] else key: why for key, why in unusable.items()
    }
    if own := {name: why for name, why in own.items() if not name.endswith("_harmonized")}:
        names = " and ".join(own)
        reason = f"Its {names} results are not used. {next(iter(own.values()))}"
        withhold(row, own, f"{names} failed or out of date", reason)
        row["_markers"] = {
            name: cell for name, cell in row["_markers"].items() if pipeline_of(name) not in own
        }


def _withhold_wrong_results(row: Row) -> None:
    """Most flags are reasons for doubt, and left to the user. These two mean that a result is wrong."""
    if "dwi_coverage" in flags_of(row):
        reason = (
            "The DWI covers too little of the brain (dwi_coverage), so its maps and networks are not used."
        )
        row |= {"_connectomes": {}, "_skeleton": {}}
        withhold_markers(row, (), "flagged dwi_coverage", reason)
    elif "bvec_axes" in flags_of(row):
        reason = "A b-vector axis is wrong (bvec_axes), so no network result is used. See --fix-bvecs."
        withhold(row, ["connectome"], "flagged bvec_axes", reason)


def withhold(row: Row, pipelines: Collection[str], cause: str, reason: str) -> None:
    """Keep some pipelines' markers and files out of every analysis. `cause` is for the flow chart."""
    withhold_markers(row, [name for name in row["_markers"] if pipeline_of(name) in pipelines], cause, reason)
    row["_tracts"] = {name: path for name, path in row["_tracts"].items() if name not in pipelines}
    for pipeline in pipelines:
        row |= _WITHOUT_FILES.get(pipeline, {})


def withhold_markers(row: Row, markers: Iterable[str], cause: str, reason: str) -> None:
    row["_unused"] = list(dict.fromkeys([*row.get("_unused", ()), *markers]))
    row["_withheld"] = row.get("_withheld", {}) | {cause: reason}


def files_of(row: Row) -> Iterator[str]:
    yield from filter(None, [row["_mask"], row["_excluded"]])
    yield from (*row["_tracts"].values(), *row["_skeleton"].values())
    yield from (path for files in row["_connectomes"].values() for path in files.values())


def clock_for(visits: Iterable[Mapping[str, Value]]) -> Callable[[Mapping[str, Value]], float | None]:
    """What gives a person's visit its time in years: the date if all of `visits` have one, else the age."""
    return _age if None in map(_date, visits) else _date


def _age(covariates: Mapping[str, Value]) -> float | None:
    return age if isinstance(age := covariates.get("age"), float) else None


def _date(covariates: Mapping[str, Value]) -> float | None:
    try:
        moment = datetime.fromisoformat(str(covariates.get("acq_time"))).replace(tzinfo=None)
    except ValueError:
        return None
    return (moment - datetime(2000, 1, 1)).total_seconds() / _SECONDS_A_YEAR


def read_cell(cell: str) -> Value:
    try:
        return float(text) if (text := clean_cell(cell)) else None
    except ValueError:
        return text


def _connectomes(own: list[tuple[Path, dict]], every: list[tuple[Path, dict]]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for path, tags in own:
        plain = tags.get("desc", "harmonized") == "harmonized"  # not a thresholded copy
        if (
            path.name.endswith("_relmat.dense.tsv")
            and tags.get("meas") in WEIGHTS
            and plain
            and "atlas" in tags
        ):
            found.setdefault(tags["atlas"], {})[tags["meas"]] = str(path)
    for path, tags in every:
        if path.name.endswith("_nodes.tsv") and tags.get("atlas") in found:
            found[tags["atlas"]]["nodes"] = str(path)
    return found
