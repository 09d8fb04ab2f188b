"""Which of a session's diffusion files are read: its series, their field maps, or their preprocessed form."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.entities import entities_of
from smallvessel.interfaces.io.tables import read_json, require_file
from smallvessel.pipelines.dataset.inheritance import gradient_files, listing, read_sidecars
from smallvessel.pipelines.dataset.inventory import place_of
from smallvessel.workflows.common.fieldmaps import Acquisition, acquisitions, is_epi, meant_for
from smallvessel.workflows.common.inputs import CARRIED_ENTITIES, Scan

# In ImageType, or as a word of a label: what scanners compute from a DWI.
_MAPS = r"e?d?adc|trace|tracew|(col|c)?fa|exp|tensor(_b0)?|iso(tropic|dwi)?|calc_bvalue"
_SOURCE_ENTITIES = (*CARRIED_ENTITIES, "chunk")


def uri_of(path: Path, root: Path, dataset: str) -> str:
    return f"bids:{dataset}:{path.relative_to(root).as_posix()}"


def described(path: Path, root: Path, dataset: str) -> Scan:
    """With all that it inherits. Its image and gradient files need not be fetched."""
    bval, bvec = gradient_files(path, root)
    return Scan(path, uri_of(path, root, dataset), read_sidecars(path, root), bval, bvec)


def fetched(scan: Scan) -> Scan:
    for path in filter(None, (scan.path, scan.bval, scan.bvec)):
        require_file(path)
    return scan


def raw_series(paths: Sequence[Path], bids_dir: Path, notes: list[str]) -> list[Scan]:
    """Without the maps that the scanner derived, which would pass for a run with the wrong gradients."""
    series = []
    for path in sorted(paths):
        try:
            scan = described(path, bids_dir, "raw")
        except MissingInputError:
            if not _map_word(scan := Scan(path, "")):
                raise
        if reason := _why_no_series(scan, alone=len(paths) == 1):
            notes.append(f"{scan.path.name} was left out: {reason}.")
        else:
            series.append(scan)
    return series


def _why_no_series(scan: Scan, alone: bool) -> str:
    """Names and sidecars raise the suspicion, and a gradient table that fits the image lifts it."""
    said = _map_word(scan)
    if not said and (alone or (scan.bval and _stem(scan.bval) == _stem(scan.path))):
        return ""
    from smallvessel.interfaces.io.dwi_runs import DwiRun, read_header
    from smallvessel.interfaces.io.images import open_image

    with suppress(InputError):
        bval, bvec = (str(path) if path else None for path in (scan.bval, scan.bvec))
        header = read_header(DwiRun(str(scan.path), bval, bvec))
        if not said or not header.gradients.is_b0.all():
            return ""
    if said:
        return f"it is a map that the scanner derived ({said}), not a diffusion series"
    with suppress(InputError):  # any other fault is named when the series is checked
        if open_image(scan.path, series=True).shape[3:] in ((), (1,)):
            return "it is a single volume with no b-value of its own. A reversed b0 belongs in fmap/"
    return ""


def _map_word(scan: Scan) -> str | None:
    labels = [scan.entities.get(key, "") for key in ("acq", "rec", "desc")]
    words = [*re.findall(r"\w+", str(scan.metadata.get("ImageType", ""))), *labels]
    words += re.findall(r"[A-Z]{2,}|[A-Z][a-z]+", " ".join(labels))
    return next((word for word in words if re.fullmatch(_MAPS, word, re.IGNORECASE)), None)


def fieldmaps_for(dwi: Sequence[Scan], paths: Sequence[Path], bids_dir: Path, notes: list[str]) -> list[Scan]:
    """Those that are meant for the DWI. One that is not fetched matters only if no other will serve."""
    scans = []
    for path in sorted(paths):
        try:
            scans.append(described(path, bids_dir, "raw"))
        except MissingInputError as error:
            notes.append(f"{path.name} was not used, since its sidecar cannot be read: {error.cause}.")
    meant = meant_for(dwi, scans)
    if not meant:
        keys = "IntendedFor or B0FieldIdentifier"
        notes += [
            f"{one[-1].path.name} was not used: its {keys} gives it to other scans."
            for one in acquisitions(scans)
        ]
    encodings = {_encoding(scan) for scan in dwi}
    served, kept = len(encodings) > 1, list[Scan]()
    # In the order in which they are tried.
    for acquisition in sorted(meant, key=lambda one: (not is_epi(one), not _is_fetched(one))):
        serves = not is_epi(acquisition) or _encoding(acquisition[0]) not in encodings
        if _is_fetched(acquisition) or (serves and not served):
            kept += map(fetched, _needed(acquisition))
            served |= serves
        else:
            notes.append(f"{acquisition[-1].path.name} is not fetched, and was not needed.")
    return kept


def _encoding(scan: Scan) -> tuple[str, str | None]:
    return str(scan.metadata.get("PhaseEncodingDirection")), scan.entities.get("dir")


def _needed(acquisition: Acquisition) -> list[Scan]:
    """One magnitude image is enough, and an EPI's b-vectors are never read."""
    has_first = any(scan.suffix == "magnitude1" for scan in acquisition)
    return [
        replace(scan, bvec=None) for scan in acquisition if not (has_first and scan.suffix == "magnitude2")
    ]


def _is_fetched(acquisition: Acquisition) -> bool:
    return all(scan.path.is_file() for scan in _needed(acquisition))


def standing_for(preprocessed: Sequence[Path], chosen: Sequence[Path], bids_dir: Path) -> list[Path]:
    """The preprocessed scans that hold no run which the filters left out of `chosen`.

    A tool that joins runs drops the entities in which they differ, so the filters cannot be put to its names.
    """
    folder = chosen[0].parent
    place = folder.relative_to(bids_dir).as_posix()
    left_out = [
        name for name in listing(folder) if place_of(f"{place}/{name}") and folder / name not in chosen
    ]
    names = [path.name for path in chosen]
    kept: dict[tuple[str | None, ...], Path] = {}
    for path in preprocessed:
        mine = _source_entities(path.name)
        # Where a raw run has just this name, the scan is of that run alone.
        sources = [name for name in (*names, *left_out) if _source_entities(name) == mine] or [
            name
            for name in (*names, *left_out)
            if all(own in (None, raw) for own, raw in zip(mine, _source_entities(name), strict=True))
        ]
        if left_out and (not sources or set(sources) & set(left_out)):
            continue
        if kept.setdefault(mine, path) != path:
            cause = f"it and {kept[mine]} are preprocessed from the same runs, which would count twice"
            raise InputError(cause, "Keep one of them in --derivatives", path)
    return list(kept.values())


def _source_entities(name: str) -> tuple[str | None, ...]:
    entities = entities_of(name)
    return tuple(entities[key].lstrip("0") if key in entities else None for key in _SOURCE_ENTITIES)


def preprocessed_scan(path: Path, root: Path, dataset: str, notes: list[str]) -> Scan:
    """QSIPrep's .bvec follows the image's axes, where FSL's may mirror x. Its .b is in world axes."""
    scan, table = described(path, root, dataset), path.with_name(f"{_stem(path)}.b")
    if table.is_file() or (table.is_symlink() and not scan.bvec):
        return fetched(replace(scan, bval=table, bvec=table))
    if by_qsiprep := _is_qsipreps(scan, root):
        notes.append(
            f"{path.name} has no .b file, so its .bvec was read as QSIPrep writes it, not as FSL does."
        )
    return fetched(replace(scan, bvec_along_image=by_qsiprep))


def _is_qsipreps(scan: Scan, root: Path) -> bool:
    try:
        description = read_json(root / "dataset_description.json")
    except MissingInputError:
        return scan.entities.get("space") == "ACPC"
    makers = (
        description.get("GeneratedBy") or description.get("PipelineDescription") or description.get("Name")
    )
    # The first of GeneratedBy is the one that wrote the files.
    return "qsiprep" in str(makers[0] if isinstance(makers, list) else makers).lower()


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]
