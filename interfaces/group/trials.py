"""Annual change by group and site, and the trials that it would take to slow it."""

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats import trials
from smallvessel.algorithms.stats.combat import SUFFIX
from smallvessel.algorithms.stats.derived import NO_TIMES, person_changes
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.cohort import Cohort
from smallvessel.interfaces.group.over_time import pair_measures, pair_rates
from smallvessel.resources.group_definitions import endpoints
from smallvessel.resources.marker_definitions import is_main

_CHANGE = (
    "A person's annual change was the least-squares slope over their sessions or, for the measures of "
    "aligned visits, the change from first to last over the time between. Groups were compared by "
    "Welch's test."
)
_SIZES = (
    f"Sample sizes are for a two-sided t test of annual change between two equal arms, at α = {trials.ALPHA} "
    f"with {trials.POWER:.0%} power, with bootstrap intervals."
)


class AnnualChange(Analysis):
    """change_by_group.tsv and sample_sizes.tsv."""

    title = "annual change and sample sizes"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        for harmonized, table, own in cohort.variants():
            markers = [name for name in own if is_main(name.removesuffix(SUFFIX))]
            rates = {marker: person_changes(table, table[marker]) for marker in markers}
            pairs = [row for row in cohort.pairs if bool(row.get("harmonized")) == harmonized]
            rates |= {
                name: pair_rates(table, pairs, name) for name in pair_measures(pairs) if name in endpoints()
            }
            rows = trials.change_by_group(table, rates, cohort.study)
            results.add("statistics/change_by_group", rows, _CHANGE, harmonized=harmonized)
            sizes = trials.sample_sizes(table, rates, cohort.study, self.inputs.seed)
            results.add("statistics/sample_sizes", sizes, _SIZES, harmonized=harmonized)
        if not results.tables:
            repeated = cohort.table().drop_duplicates("_session")[PERSON].duplicated().any()
            cause = "Nobody has a marker from two sessions" + " known to be a month or more apart" * int(
                repeated
            )
            raise InputError(cause, NO_TIMES if repeated else "Add the later visits")
        if "statistics/sample_sizes" not in results.tables:
            reason = f"No group has an annual change in {trials.MIN_FOR_SAMPLE_SIZE} or more people."
            results.omissions.add("sample sizes", reason)
