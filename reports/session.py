"""The chapters of a subject's report. A pipeline's own sections come from the module of its name."""

from collections.abc import Collection, Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from smallvessel.reports import harmonization_session
from smallvessel.reports.page import Published, Section, Table
from smallvessel.resources.marker_definitions import describe, headlines, in_defined_order, pipelines_in_order


def session_sections(
    pipelines: Collection[str],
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
    sections = [summary, *(found for name in pipelines_in_order(pipelines) for found in _own(name, plain))]
    if harmonized:
        sections += harmonization_session.sections(harmonized)
    return [*sections, _markers(plain, harmonized), Section("Methods", [" ".join(methods)])]


def visits_sections(
    pipeline: str,
    subject: Published,
    visits: Mapping[Any, Published],
    flags: Mapping[str, str],
    notes: Sequence[str],
    methods: Sequence[str],
) -> list[Section]:
    """Of a pipeline that runs on a subject. `visits` is by session label, in order of time."""
    warnings = [f"{reason} ({code})" for code, reason in flags.items()]
    summary = [Section("Summary", warnings=warnings, notes=notes)] if warnings or notes else []
    own = _own(pipeline, subject, visits)
    return [*summary, *own, Section("Methods", [" ".join(methods)])] if own else summary


def sections_module(pipeline: str) -> ModuleType | None:
    module = f"{__package__}.{pipeline}"
    return import_module(module) if find_spec(module) else None


def _own(pipeline: str, *published: Any) -> list[Section]:
    return module.sections(*published) if (module := sections_module(pipeline)) else []


def _markers(plain: Published, harmonized: Published | None) -> Section:
    versions = {"Value": plain.markers} | ({"Harmonized": harmonized.markers} if harmonized else {})
    rows = []
    for name in in_defined_order({name for markers in versions.values() for name in markers}):
        entry = describe(name)
        values = [markers.get(name) for markers in versions.values()]
        rows.append([name, *values, entry.get("Units", ""), entry["Description"]])
    return Section("Markers", tables=[Table(["Marker", *versions, "Units", "Meaning"], rows)])
