"""The user's formulas, fitted to markers and to their own columns."""

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.formula import Formula, parse_formula
from smallvessel.algorithms.stats.model_tables import model_tables
from smallvessel.algorithms.stats.models import LINEAR
from smallvessel.algorithms.stats.study import Row
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.cohort import Cohort, outcomes_of
from smallvessel.interfaces.group.markers import REPEATS, list_gaps

_FAMILIES = {
    LINEAR: "linear",
    "logistic": "logistic",
    "ordinal": "proportional odds",
    "survival": "Cox proportional hazards",
}
_MIXED = "Linear mixed models were fitted by REML, with Satterthwaite's degrees of freedom."
_QUADRATURE = "Logistic models with a random intercept were fitted by adaptive Gauss-Hermite quadrature."
_CLUSTERED = "Where people had several outcomes, the standard errors of log odds were clustered by person."
_TIES = "Tied times were handled by Efron's method."


class MarkerModels(Analysis):
    """`settings` is a ModelSettings."""

    title = "models of markers"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        if not self.inputs.settings.formulas:
            raise InputError("No model was given", "Add one, such as --model 'psmd ~ group + age + sex'")
        methods = []
        for formula in map(parse_formula, self.inputs.settings.formulas):
            fitted = []
            for harmonized, table, own in cohort.variants():
                outcomes = outcomes_of(formula, cohort, harmonized, own)
                title = f"model {formula}" + ", harmonized" * harmonized
                found = model_tables(table, formula, outcomes, cohort.study, results.omissions, title)
                if found.coefficients:
                    # A gap in a covariate is the same in both variants, and is said once.
                    columns = [name for name in formula.columns if not harmonized or name in own]
                    list_gaps(table, columns, title, results.omissions)
                leading = {"model": str(formula), "harmonized": harmonized}
                results.add("statistics/model_markers", found.coefficients, **leading)
                results.add("statistics/model_anova", found.tests, **leading)
                results.add("statistics/model_points", found.points, **leading)
                results.add("statistics/model_random", found.spreads, **leading)
                fitted += found.coefficients
            if fitted:
                results.methods.append(_description(formula, fitted))
                methods += [_estimation(formula, row) for row in fitted]
        results.methods += filter(None, dict.fromkeys(methods))


def _description(formula: Formula, rows: list[Row]) -> str:
    families = " and ".join(dict.fromkeys(_FAMILIES[row["family"]] for row in rows))
    return (
        f"The {families} model {formula} was fitted, with p corrected over its outcomes by Bonferroni's "
        "method and by the false discovery rate (Benjamini and Hochberg, 1995)."
    )


def _estimation(formula: Formula, row: Row) -> str | None:
    if row["family"] == "survival":
        return _TIES
    if formula.random:
        return _MIXED if row["family"] == LINEAR else _QUADRATURE
    if row["sessions"] > row["people"]:
        return REPEATS if row["family"] == LINEAR else _CLUSTERED
    return None
