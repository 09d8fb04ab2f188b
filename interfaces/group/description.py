"""Who was studied: Table 1, and the flow from the dataset to the analyses."""

from collections.abc import Iterable

from smallvessel.algorithms.stats.characteristics import characteristics
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.cohort import DONE, STATUS, Cohort, Row, main_markers
from smallvessel.interfaces.group.protocols import protocol_table
from smallvessel.resources.marker_definitions import pipeline_of

# In the order in which sessions drop out. Any other cause, such as an exclusion, follows.
_CAUSES = {
    **dict.fromkeys(("missing", "queued", "running"), "not processed"),
    "failed": "processing failed",
    "stale": "results out of date",
}
_MEASURES = {"wmh": "WMH", "diffusion": "diffusion", "connectome": "networks"}


class DescribeCohort(Analysis):
    title = "description of the cohort"
    lists_unscanned = True

    def analyse(self, cohort: Cohort, results: Results) -> None:
        steps = flow(cohort)
        results.add("flow", steps, _sentence(steps))
        results.add("protocols", protocol_table(cohort.rows, cohort.study))
        results.add("statistics/rater_agreement", cohort.agreement)
        _, table, own = next(cohort.variants())
        covariates = [name for name in cohort.covariates if name != "acq_time"]
        covariates.sort(key=lambda name: (name != "age", name != "sex"))
        results.add("table1", characteristics(table, covariates, main_markers(own), cohort.study))


def flow(cohort: Cohort) -> list[Row]:
    """A person is left out at the step that takes their last session, so people and sessions both add up."""
    sessions = [row for row in cohort.rows if not row["harmonized"]]
    usable = [row for row in sessions if row[STATUS] == DONE]
    unscanned = len(cohort.unscanned.get(PERSON, ()))
    steps = [_step("cohort", None, len(_people(sessions)) + unscanned, len(sessions))]
    if unscanned:
        steps.append(_step("left out", "no folder in the dataset", unscanned, 0))
    causes: dict[str, list[Row]] = {cause: [] for cause in _CAUSES.values()}
    for row in (row for row in sessions if row[STATUS] != DONE):
        causes.setdefault(row.get("_cause") or _CAUSES.get(row[STATUS]) or str(row[STATUS]), []).append(row)
    last = {row[PERSON]: cause for cause, rows in causes.items() for row in rows}
    gone = _people(sessions) - _people(usable)
    for cause, rows in causes.items():
        if rows:
            people = sum(last[person] == cause for person in _people(rows) & gone)
            steps.append(_step("left out", cause, people, len(rows)))

    def count(stage: str, parts: dict[str | None, list[Row]]) -> None:
        steps.extend(_step(stage, part, len(_people(own)), len(own)) for part, own in parts.items() if own)

    count("analysed", {None: usable})
    if column := cohort.study.group:
        names = sorted({row[column] for row in usable} - {None}, key=lambda n: (n != cohort.study.control, n))
        count("analysed", {name: [row for row in usable if row[column] == name] for name in names})
    partly: dict[str | None, list[Row]] = {}
    for row in usable:
        for cause in row.get("_withheld", ()):
            partly.setdefault(cause, []).append(row)
    count("left out in part", partly)
    count("measured", {name: _measured(usable, cohort, pipeline) for pipeline, name in _MEASURES.items()})
    return steps


def _sentence(steps: list[Row]) -> str:
    used = next(step for step in steps if step["stage"] == "analysed")
    counts = f"{used['sessions']} of {steps[0]['sessions']}"
    causes = [
        f"{at['part']}, {at['sessions']}" for at in steps if at["stage"] == "left out" and at["sessions"]
    ]
    whose = f"{used['people']} {'person' if used['people'] == 1 else 'people'}"
    return (
        f"Results were usable for {counts} sessions, from {whose}"
        + f" (left out: {'; '.join(causes)})" * bool(causes)
        + "."
    )


def _step(stage: str, part: str | None, people: int, sessions: int) -> Row:
    return {"stage": stage, "part": part, "people": people, "sessions": sessions}


def _people(rows: Iterable[Row]) -> set[str]:
    return {row[PERSON] for row in rows}


def _measured(rows: list[Row], cohort: Cohort, pipeline: str) -> list[Row]:
    markers = [name for name in main_markers(cohort.markers) if pipeline_of(name) == pipeline]
    return [
        row
        for row in rows
        if any(row.get(name) is not None and name not in row.get("_unused", ()) for name in markers)
    ]
