"""The cohort table, and the statistics of its markers."""

from collections.abc import Iterable
from itertools import repeat

import pandas as pd

from smallvessel.algorithms.stats import marker_analyses as analyses
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.study import Omissions
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.cohort import DONE, STATUS, Cohort, main_markers, session_name
from smallvessel.interfaces.group.head_size import template_volumes, with_volumes
from smallvessel.interfaces.io.tables import MISSING, format_tsv
from smallvessel.resources.marker_definitions import pipeline_of

_MISSING = "missing"
REPEATS = (
    "Where people had several sessions, models had a random intercept for each person, and degrees of "
    "freedom by the between-within rule."
)


class CohortTable(Analysis):
    """markers.tsv with its outliers, and change between visits."""

    title = "cohort table"
    lists_unscanned = True

    def analyse(self, cohort: Cohort, results: Results) -> None:
        outliers: dict[int, str] = {}
        changes = []
        for harmonized, table, own in cohort.variants():
            outliers |= analyses.outliers(table, main_markers(own), cohort.study).to_dict()
            results.add(
                "distributions", analyses.distributions(table, own, cohort.study), harmonized=harmonized
            )
            changes.append((harmonized, analyses.visit_changes(table, own)))
        leading = [PERSON, "session_id", "harmonized", STATUS, "quality_flags"]
        rows = [
            {
                **{column: row.get(column) for column in leading},
                "outliers": outliers.get(at),
                **{column: row.get(column) for column in cohort.covariates + cohort.markers},
                "left_out_markers": ",".join(row.get("_unused", ())),
                "report": row["_report"],
            }
            for at, row in enumerate(cohort.rows)
        ]
        results.add("markers", rows)
        if absent := cohort.unscanned.get(PERSON):
            results.endings["markers"] = _unscanned_lines(cohort.unscanned, list(rows[0]))
            reason = "They are in participants.tsv, but have no folder in the dataset."
            results.omissions.add(f"sessions: {_MISSING}", reason, *absent)
        for row in cohort.rows:
            if row[STATUS] != DONE and not row["harmonized"]:
                results.omissions.add(f"sessions: {row[STATUS]}", row["_reason"], session_name(row))
            for reason in row.get("_withheld", {}).values() if row[STATUS] == DONE else ():
                results.omissions.add("sessions: in part", reason, session_name(row))
        _list_unharmonized(cohort, results.omissions)
        table = cohort.table()
        for column in filter(None, (cohort.study.group, cohort.study.site)):
            list_gaps(table, [column], f"analyses by {column}", results.omissions)
        for column in ("age", "sex"):
            list_gaps(table, [column], f"analyses adjusted for {column}", results.omissions)
        for harmonized, found in changes:
            results.add("change", found, harmonized=harmonized)
            results.add(
                "statistics/change",
                analyses.change_summary(found),
                "Change from each person's first to their last session was tested by a paired t test.",
                harmonized=harmonized,
            )
        if not any(found for _, found in changes):
            results.omissions.add("change between visits", "Nobody has a marker from two sessions.")


class StandardStatistics(Analysis):
    """Patients against controls, markers against WMH volume, and site against site."""

    title = "statistics of markers"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        study, omissions = cohort.study, results.omissions
        who = "controls" if study.control else "all participants"
        diffusion = [
            marker for marker in main_markers(cohort.numeric_markers) if pipeline_of(marker) != "wmh"
        ]
        volumes = template_volumes(cohort, omissions) if diffusion else pd.Series(dtype=float)
        for harmonized, table, own in cohort.variants():
            markers = main_markers(own)
            with omissions.attempt("patients against controls"):
                results.add(
                    "statistics/disease",
                    analyses.disease_effects(table, markers, study, omissions),
                    "Patients were compared with controls by linear models, adjusted for age and sex where "
                    "these were known, with Cohen's d and Bonferroni's correction over markers.",
                    harmonized=harmonized,
                )
            with omissions.attempt("markers against WMH volume"):
                rows, points = analyses.wmh_associations(
                    with_volumes(table, volumes),
                    [name for name in diffusion if name in own],
                    study,
                    omissions,
                )
                method = (
                    "Diffusion markers were regressed on Box-Cox transformed WMH volume in template space, "
                    "which takes head size out."
                )
                results.add("statistics/wmh_association", rows, method, harmonized=harmonized)
                results.add("statistics/wmh_points", points, harmonized=harmonized)
            with omissions.attempt("site against site"):
                results.add(
                    "statistics/sites",
                    analyses.site_effects(table, markers, study, omissions),
                    f"Sites were compared by one-way ANOVA in {who}.",
                    harmonized=harmonized,
                )
        _mention_repeats(results)


def _unscanned_lines(people: dict[str, list], columns: list[str]) -> str:
    """Column by column, since half a million rows of mostly n/a take a minute cell by cell."""
    constant = {"harmonized": "false", STATUS: _MISSING}
    cells: list[Iterable[str]] = []
    for column in columns:
        if column == PERSON and "".join(people[PERSON]).replace("-", "").isalnum():  # nothing to escape
            cells.append(people[PERSON])
        elif column in people:
            values = list(dict.fromkeys(people[column]))
            texts = format_tsv(({"": value} for value in values), [""]).split("\n")[1:-1]
            cells.append(map(dict(zip(values, texts, strict=True)).__getitem__, people[column]))
        else:
            cells.append(repeat(constant.get(column, MISSING)))
    return "\n".join(map("\t".join, zip(*cells, strict=False))) + "\n"


def list_gaps(table: pd.DataFrame, columns: Iterable[str], analysis: str, omissions: Omissions) -> None:
    for column in (column for column in columns if column in table):
        for row in table.loc[table[column].isna(), [PERSON, "session_id"]].to_dict("records"):
            omissions.add(analysis, f"These sessions have no value of {column}.", session_name(row))


def _list_unharmonized(cohort: Cohort, omissions: Omissions) -> None:
    """In a study that was harmonized, the sessions and markers that the harmonized analyses lack."""
    title = "harmonized analyses"
    harmonized = {row["_session"]: row for row in cohort.rows if row["harmonized"]}
    for row in cohort.rows:
        if not harmonized or row["harmonized"] or row[STATUS] != DONE:
            continue
        if not (other := harmonized.get(row["_session"])):
            reason = "These sessions have no harmonized result. If they have a DWI, use --harmonization."
            omissions.add(title, reason, session_name(row))
        elif other[STATUS] != DONE:
            omissions.add(title, other["_reason"], session_name(row))
    for marker in cohort.unharmonized_markers():
        omissions.add(title, "No harmonized result has these markers.", marker)


def _mention_repeats(results: Results) -> None:
    if any(row.get("sessions", 0) > row.get("people", 0) for rows in results.tables.values() for row in rows):
        results.methods.append(REPEATS)
