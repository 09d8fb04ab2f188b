"""Which of a session's field maps are meant for its DWI."""

from collections.abc import Sequence

from smallvessel.workflows.common.inputs import Scan

Acquisition = tuple[Scan, ...]  # one EPI, or the phase and magnitude images of one gradient-echo scan


def acquisitions(scans: Sequence[Scan]) -> list[Acquisition]:
    found: dict[str, list[Scan]] = {}
    for scan in scans:
        name = scan.path.name
        found.setdefault(name if scan.suffix == "epi" else name.rpartition("_")[0], []).append(scan)
    return [tuple(files) for files in found.values()]


def is_epi(acquisition: Acquisition) -> bool:
    return acquisition[0].suffix == "epi"


def meant_for(dwi: Sequence[Scan], fieldmaps: Sequence[Scan]) -> list[Acquisition]:
    """The EPIs, then the others. Of each kind, those given to the DWI, or else those given to nothing."""
    found = acquisitions(fieldmaps)
    return [
        acquisition
        for epi in (True, False)
        for acquisition in _assigned(dwi, [one for one in found if is_epi(one) == epi])
    ]


def _assigned(dwi: Sequence[Scan], candidates: list[Acquisition]) -> list[Acquisition]:
    names = {scan.path.name.partition(".")[0] for scan in dwi}
    sources, own = _listed(dwi, "B0FieldSource"), _listed(dwi, "B0FieldIdentifier")
    assigned, partners, free = [], [], []
    for candidate in candidates:
        paths = (path.replace("\\", "/") for path in _listed(candidate, "IntendedFor"))
        targets = {path.rpartition("/")[2].partition(".")[0] for path in paths}
        identifiers = _listed(candidate, "B0FieldIdentifier")
        if targets & names or identifiers & sources:
            assigned.append(candidate)
        elif identifiers & own:  # the DWI's own b0 is the other half of the pair
            partners.append(candidate)
        elif not targets and not identifiers:
            free.append(candidate)
    free.sort(key=lambda candidate: "dwi" not in candidate[0].entities.get("acq", "").lower())
    return assigned or partners or free


def _listed(scans: Sequence[Scan], key: str) -> set[str]:
    """The sidecars' values of a key that BIDS allows as one string or as a list."""
    values = [scan.metadata.get(key) or [] for scan in scans]
    return {str(item) for value in values for item in (value if isinstance(value, list) else [value])}
