"""A session's chapter of the subject's report."""

from collections.abc import Mapping, Sequence

from smallvessel.reports import anatomy, diffusion, harmonization_session, wmh
from smallvessel.reports.page import Published, Section, Table
from smallvessel.resources.marker_definitions import describe, headlines, in_defined_order


def session_sections(
    plain: Published,
    harmonized: Published | None,
    flags: Mapping[str, str],
    notes: Sequence[str],
    methods: Sequence[str],
) -> list[Section]:
    summary = Section(
        "Summary",
        tiles={label: plain.markers[name] for name, label in headlines().items() if name in plain.markers},
        warnings=[f"{reason} ({code})" for code, reason in flags.items()],
        notes=notes,
        paragraphs=[] if flags else ["No automatic check raised a flag. Look at the pictures all the same."],
    )
    sections = [summary, *wmh.sections(plain), *anatomy.sections(plain), *diffusion.sections(plain)]
    if harmonized:
        sections += harmonization_session.sections(harmonized)
    return [*sections, _markers(plain, harmonized), Section("Methods", [" ".join(methods)])]


def _markers(plain: Published, harmonized: Published | None) -> Section:
    versions = {"Value": plain.markers} | ({"Harmonized": harmonized.markers} if harmonized else {})
    rows = []
    for name in in_defined_order({name for markers in versions.values() for name in markers}):
        entry = describe(name)
        values = [markers.get(name) for markers in versions.values()]
        rows.append([name, *values, entry.get("Units", ""), entry["Description"]])
    return Section("Markers", tables=[Table(["Marker", *versions, "Units", "Meaning"], rows)])
