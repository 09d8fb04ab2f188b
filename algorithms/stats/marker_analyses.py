"""The standard analyses of a cohort's markers (de Brito Robalo et al., NeuroImage: Clinical 2021)."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.agreement import icc, robust_z
from smallvessel.algorithms.stats.confounding import warning_about
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.formula import Term, Variable, term_name
from smallvessel.algorithms.stats.partial import adjusted_points, rows_of
from smallvessel.algorithms.stats.regression import LinearFit, add_corrections, fit_marker
from smallvessel.algorithms.stats.repeated import paired_test
from smallvessel.algorithms.stats.settings import MIN_YEARS_FOR_RATE
from smallvessel.algorithms.stats.study import POOLED, Omissions, Row, Study, adjusted, levels

WMH_VOLUME = "wmh_volume_template_ml"  # free of head size
OUTLIER_Z = 3.5
MIN_FOR_OUTLIERS = 10


def outliers(table: pd.DataFrame, markers: Sequence[str], study: Study) -> pd.Series:
    """For each row, the markers that lie over 3.5 robust SDs from its group's median.

    Volumes are compared as logarithms, or every large lesion load would stand out. A group of
    under 10 sessions is held against the whole cohort, and a cohort of under 10 against nothing.
    """
    flagged = pd.DataFrame(False, table.index, markers)
    groups = [table[study.group] == name for name in levels(table, study.group)]
    for marker in markers:
        values = table[marker].to_numpy(float)
        if marker.endswith(("_ml", "_percent_icv")):
            values = np.log(values.clip(0) + 0.1 * max(np.nanmedian(values), 0.1))
        far = np.zeros(len(table), dtype=bool)
        for members in (np.ones(len(table), dtype=bool), *groups):
            if (members := np.asarray(members) & np.isfinite(values)).sum() >= MIN_FOR_OUTLIERS:
                far[members] = np.abs(robust_z(values[members])) > OUTLIER_Z
        flagged[marker] = far
    return pd.Series([",".join(np.array(markers)[row]) for row in flagged.to_numpy(bool)], table.index)


def distributions(table: pd.DataFrame, markers: Sequence[str], study: Study) -> list[Row]:
    """Each marker's summary by site and group, a person counting once at a site."""
    cells: dict[tuple, list[Row]] = {}
    for row in table.to_dict("records"):
        labels = (row.get(study.site), row.get(study.group))
        cells.setdefault(tuple(name if isinstance(name, str) else None for name in labels), []).append(row)
    names, rows = ("minimum", "lower_quartile", "median", "upper_quartile", "maximum"), []
    for marker in markers:
        for (site, group), visits in cells.items():
            first = {visit[PERSON]: visit[marker] for visit in visits[::-1] if np.isfinite(visit[marker])}
            if values := list(first.values()):
                row = {"marker": marker, "site": site, "group": group, "people": len(values)}
                row |= dict(zip(names, np.percentile(values, (0, 25, 50, 75, 100)), strict=True))
                rows.append({**row, "mean": np.mean(values), "sd": pd.Series(values).std()})
    return rows


def visit_changes(table: pd.DataFrame, markers: Sequence[str]) -> list[Row]:
    """Each marker's change from a person's first session that has it to each later one."""
    rows = []
    repeated = table[table[PERSON].duplicated(keep=False)].to_dict("records")
    for marker in markers:
        firsts: dict[str, Row] = {}
        for visit in (visit for visit in repeated if np.isfinite(visit[marker])):
            first = firsts.setdefault(visit[PERSON], visit)
            if first is visit:
                continue
            change, years = visit[marker] - first[marker], visit["_years"] - first["_years"]
            rows.append(
                {
                    PERSON: visit[PERSON],
                    "marker": marker,
                    "from_session": first["session_id"],
                    "to_session": visit["session_id"],
                    "years": years or np.nan,  # one age for all sessions tells nothing
                    "before": first[marker],
                    "after": visit[marker],
                    "change": change,
                    "percent_change": 100 * change / abs(first[marker]) if first[marker] else np.nan,
                    "change_per_year": change / years if years >= MIN_YEARS_FOR_RATE else np.nan,
                }
            )
    return rows


def change_summary(changes: list[Row]) -> list[Row]:
    """For each marker, the paired test and the ICC of people's first and last sessions."""
    last: dict[str, dict[str, tuple[float, float]]] = {}
    for change in changes:
        last.setdefault(change["marker"], {})[change[PERSON]] = change["before"], change["after"]
    rows = []
    for marker, pairs in last.items():
        before, after = np.transpose(list(pairs.values()))
        rows.append({"marker": marker, **paired_test(before, after), "icc": icc(before, after)})
    return add_corrections(rows, by=())


def fit_adjusted(table: pd.DataFrame, marker: str, *terms: Term) -> tuple[LinearFit, pd.DataFrame, str]:
    """The fit, the rows that it used, and the covariates that were added."""

    def fit(rows: pd.DataFrame, model: list[Term]) -> tuple[LinearFit, pd.DataFrame]:
        found = fit_marker(rows, Variable(marker), model)
        return found, rows_of(found, rows, marker, model)

    measured = table[table[marker].notna()]
    if measured[PERSON].nunique() < 3:
        raise InputError("Fewer than three of the people concerned have the measure", "Add people")
    (found, used), covariates = adjusted(fit, measured, *terms)
    return found, used, covariates


def disease_effects(
    table: pd.DataFrame, markers: Sequence[str], study: Study, omissions: Omissions
) -> list[Row]:
    """Each patient group against the controls: pooled, within each site, and against other sites'."""
    rows = []
    for group, both in study.patient_groups(table):
        for site, controls, people, extra in _comparisons(both, study):
            for marker in markers:
                with omissions.attempt(
                    "patients against controls", f"{group} at {site}, controls: {controls}"
                ):
                    fit, used, covariates = fit_adjusted(people, marker, study.contrast, *extra)
                    warning = None if extra else warning_about(used, study.contrast, study.site)
                    covariates = ", ".join(filter(None, [covariates, *map(term_name, extra)]))
                    labels = {"group": group, "site": site, "controls": controls, "marker": marker}
                    rows.append(
                        {**labels, "adjusted_for": covariates, **fit.coefficient(1), "warning": warning}
                    )
    return add_corrections(rows, ["group", "site", "controls"])


def _comparisons(table: pd.DataFrame, study: Study) -> Iterator[tuple[str, str, pd.DataFrame, list[Term]]]:
    yield POOLED, "pooled", table, []
    if study.site and len(levels(table, study.site)) > 1:
        yield POOLED, "same site", table, [(Variable(study.site, "C"),)]
        is_control = table[study.group] == study.control
        for site in levels(study.patients(table), study.site):
            here = table[study.site] == site
            yield site, "same site", table[here], []
            yield site, "other sites", table[(here != is_control) & table[study.site].notna()], []


def wmh_associations(
    table: pd.DataFrame, markers: Sequence[str], study: Study, omissions: Omissions
) -> tuple[list[Row], list[Row]]:
    """In patients, each marker's regression on Box-Cox WMH volume, pooled and within each site.

    The second list has the adjusted points of the pooled regressions.
    """
    if WMH_VOLUME not in table or table[WMH_VOLUME].isna().all() or not markers:
        raise InputError("No session has both a WMH volume and diffusion markers", "Run both pipelines")
    rows, points, load = [], [], (Variable(WMH_VOLUME, "boxcox"),)
    for site, people in study.by_site(study.patients(table)):
        for marker in markers:
            with omissions.attempt("markers against WMH volume", f"site {site}"):
                fit, used, covariates = fit_adjusted(people, marker, load)
                labels = {"site": site, "marker": marker, "adjusted_for": covariates}
                end = {"r_squared": fit.r_squared, "warning": warning_about(used, load, study.site)}
                rows.append(labels | fit.coefficient(1) | end)
                if site == POOLED:
                    points += [{"marker": marker} | row for row in adjusted_points(fit, used, load, study)]
    return add_corrections(rows, ["site"]), points


def site_effects(
    table: pd.DataFrame, markers: Sequence[str], study: Study, omissions: Omissions
) -> list[Row]:
    """One-way ANOVA of each marker across sites, in controls."""
    study.comparable_sites(table)
    rows = []
    for marker in markers:
        with omissions.attempt("site against site", marker):
            people = study.comparable_sites(table[table[marker].notna()])
            site = Variable(str(study.site), "C")
            each = people.groupby([study.site, PERSON], observed=True)[marker].mean()
            means = each.groupby(level=0, observed=True).mean()
            spread = 100 * np.ptp(means) / abs(means.mean()) if means.mean() else np.nan
            test = fit_marker(people, Variable(marker), [(site,)]).anova(str(site))
            rows.append({"marker": marker, **test, "range_of_means_percent": spread})
    return add_corrections(rows, by=())
