"""Site-adjusted markers for the cohort, and the table of what the adjustment did."""

from collections.abc import Iterator, Sequence

import pandas as pd

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats import combat
from smallvessel.algorithms.stats.formula import Formula, Term, parse_formula, term_name
from smallvessel.algorithms.stats.study import without_singletons
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.cohort import Cohort, main_markers, session_name


def add_adjusted_markers(cohort: Cohort, formulas: Sequence[Formula]) -> None:
    """Give the rows `<marker>_combat`, of the main markers and of any other that a formula names so."""
    if not (site := cohort.study.site):
        raise InputError("--combat needs sites, and there is no site column", "Name one with --site-column")
    faults, adjusted = [], {}
    for table, marker, terms in _adjustments(cohort, formulas):
        try:
            combat.refuse_confounding(table, site, cohort.study.group, terms)
            values = combat.adjust_marker(table, marker, site, terms)
        except InputError as error:
            faults.append((marker, error))
            continue
        adjusted[marker] = marker + combat.SUFFIX
        for at, value in values.items():
            cohort.rows[at][adjusted[marker]] = value
    if faults and not adjusted:
        raise InputError(f"--combat: {faults[0][1].cause}", faults[0][1].remedy)
    if taken := set(adjusted.values()) & set(cohort.covariates):
        raise InputError(f"--combat would replace your column {min(taken)}", "Rename it")
    cohort.notes += [f"ComBat leaves out {marker}. {error}" for marker, error in faults]
    _copy_to_harmonized(cohort, adjusted)
    cohort.markers = [name for marker in cohort.markers for name in (marker, adjusted.get(marker)) if name]


def _adjustments(
    cohort: Cohort, formulas: Sequence[Formula]
) -> Iterator[tuple[pd.DataFrame, str, list[Term]]]:
    """For each marker in each variant: the sessions that have it, and the terms to protect."""
    named = {column for formula in formulas for column in formula.columns}
    # Another marker would bring its own site effect into what is protected.
    allowed = {*cohort.covariates, "session_id", "years"} - {cohort.study.site}
    asked = [
        term
        for formula in formulas
        for term in formula.terms
        if all(variable.column in allowed for variable in term)
    ]
    factors = [name for name in (cohort.study.group, "sex") if name in cohort.covariates]
    for _, table, own in cohort.variants():
        for marker in own:
            if main_markers([marker]) or marker + combat.SUFFIX in named:
                measured = table[table[marker].notna()].copy()
                for name in factors:  # a level of one person would cost everyone the term's protection
                    measured[name] = without_singletons(measured, name)[name]
                yield measured, marker, combat.protected_terms(measured, cohort.study.group, asked)


def _copy_to_harmonized(cohort: Cohort, adjusted: dict[str, str]) -> None:
    """A harmonized row repeats the markers that RISH does not touch, and so their adjusted values."""
    plain = {row["_session"]: row for row in cohort.rows if not row["harmonized"]}
    for harmonized, table, own in cohort.variants():
        for row in (cohort.rows[at] for at in table.index if harmonized):
            for marker in (marker for marker in adjusted if marker not in own):
                if row.get(marker) is not None:
                    row[adjusted[marker]] = plain[row["_session"]].get(adjusted[marker])


class CombatEffects(Analysis):
    """Effect sizes before and after ComBat; `settings` is a ModelSettings."""

    title = "ComBat"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        site, formulas = str(cohort.study.site), list(map(parse_formula, self.inputs.settings.formulas))
        method = (
            "Markers named _combat were adjusted for site by ComBat without empirical Bayes shrinkage "
            "(Fortin et al., 2017), with a random intercept for people who had several sessions (Beer et "
            "al., 2020). Volumes and PSMD were adjusted as logarithms."
        )
        for table, marker, terms in _adjustments(cohort, formulas):
            if (name := marker + combat.SUFFIX) not in table or table[name].isna().all():
                continue
            reason = (
                "These sessions lack a site or a protected term, or their site has under "
                f"{combat.MIN_PEOPLE_A_SITE} people."
            )
            if lacking := [session_name(row) for _, row in table[table[name].isna()].iterrows()]:
                results.omissions.add(self.title, reason, *lacking)
            with results.omissions.attempt("effect sizes before and after ComBat", marker):
                protected = {"protected": ", ".join(map(term_name, terms))}
                rows = [row | protected for row in combat.before_and_after(table, marker, site, terms)]
                results.add("statistics/combat", rows, method, harmonized=bool(table["harmonized"].iloc[0]))
