"""Annual change by group and site, and the size of a trial that is to slow it."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from smallvessel.algorithms.stats.derived import YEARS
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.regression import add_corrections
from smallvessel.algorithms.stats.repeated import paired_test
from smallvessel.algorithms.stats.study import POOLED, Row, Study, first_sessions, levels

RATE = "change_per_year"
SLOWING_PERCENT = (20, 30, 50)
POWER, ALPHA = 0.8, 0.05
MIN_FOR_SAMPLE_SIZE = 5
_RESAMPLES = 2000
_UNTREATED = ("placebo", "sham", "untreated", "usual care", "standard care")


def change_by_group(table: pd.DataFrame, rates: Mapping[str, pd.DataFrame], study: Study) -> list[Row]:
    """Each marker's mean annual change, and each group's difference from the reference by Welch's test.

    `rates` has for each marker a table by person with `change_per_year`, `years` and `baseline`. A person
    counts in the group and at the site of their first session.
    """
    people, rows = first_sessions(table).set_index(PERSON), []
    names = levels(people, study.group)
    untreated = (name for name in names if name.lower() in _UNTREATED)
    reference = next(untreated, study.control or next(iter(names), None))
    for marker, changes in rates.items():
        changes = changes[changes[RATE].notna()]
        for site, here in study.by_site(people):
            groups = dict(_by_group(changes, here, study))
            for group, members in groups.items():
                rate = members[RATE].to_numpy()
                test = paired_test(np.zeros(len(rate)), rate)
                row: Row = {"marker": marker, "group": group, "site": site, "people": test.pop("people")}
                row |= {YEARS: members[YEARS].mean(), "baseline": members["baseline"].mean()}
                row |= {RATE: test.pop("difference"), **test}
                compared = reference in groups and group not in (POOLED, reference)
                row["reference"] = reference if compared else None
                rows.append(row | _difference(rate, groups[str(reference)][RATE] if compared else []))
    return add_corrections(rows, ["group", "site"])


def _by_group(
    changes: pd.DataFrame, people: pd.DataFrame, study: Study
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Everyone, then each group, as far as they have a rate."""
    groups = {name: people[people[study.group] == name] for name in levels(people, study.group)}
    for name, members in {POOLED: people, **groups}.items():
        if len(found := changes[changes.index.isin(members.index)]):
            yield name, found


def _difference(rates: NDArray, reference: pd.Series | list) -> Row:
    found = [rates.mean() - np.mean(reference) if len(reference) else np.nan, np.nan, np.nan, np.nan]
    if min(len(rates), len(reference)) > 1 and np.ptp(rates) and np.ptp(reference):
        test = stats.ttest_ind(rates, reference, equal_var=False)
        found[1:] = *test.confidence_interval(), test.pvalue
    return dict(
        zip(("difference", "difference_ci_low", "difference_ci_high", "difference_p"), found, strict=True)
    )


def per_arm(mean: NDArray | float, sd: NDArray | float, slowing: float) -> NDArray[np.float64]:
    """People in each of two arms, for a t test to find that a share `slowing` of the mean change is gone.

    The last term makes up for the test's being a t test (Guenther, The American Statistician 1981).
    """
    critical = stats.norm.isf(ALPHA / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        normal = 2 * np.square((critical + stats.norm.ppf(POWER)) * np.divide(sd, slowing * mean))
    return np.maximum(np.ceil(normal + critical**2 / 4), 2)


def sample_sizes(
    table: pd.DataFrame, rates: Mapping[str, pd.DataFrame], study: Study, seed: int
) -> list[Row]:
    """For each group and slowing, the markers from the best endpoint to the worst."""
    people = first_sessions(table).set_index(PERSON)
    found: dict[tuple[str, int], list[Row]] = {}
    for marker, changes in rates.items():
        groups = dict(_by_group(changes[changes[RATE].notna()], people, study))
        for group, members in groups.items():
            # A mixture of patients and controls is nobody's trial.
            if group != POOLED or len(groups) == 1:
                for percent, row in _sizes(members, seed):
                    found.setdefault((group, percent), []).append({"marker": marker, **row})
    rows = []
    for (group, percent), markers in sorted(found.items()):
        markers.sort(key=lambda row: (row["per_arm"] is None, row["per_arm"] or 0))
        for rank, row in enumerate(markers, start=1):
            rows.append({"group": group, "slowing_percent": percent, "rank": row["per_arm"] and rank, **row})
    return rows


def _sizes(members: pd.DataFrame, seed: int) -> Iterator[tuple[int, Row]]:
    # The rates of those who left early are far noisier than a completed trial's.
    members = members[members[YEARS] >= members[YEARS].median() / 2]
    if (count := len(members)) < MIN_FOR_SAMPLE_SIZE:
        return
    rates, rng = members[RATE].to_numpy(), np.random.default_rng(seed)
    test = paired_test(np.zeros(count), rates)
    resampled = (rates[rng.integers(count, size=count)] for _ in range(_RESAMPLES))
    means, sds = np.transpose([(sample.mean(), sample.std(ddof=1)) for sample in resampled])
    # A resample that changes the other way calls for an endless trial.
    means = np.where(means * test["difference"] > 0, means, 0)
    warning = None if test["p"] < ALPHA else "No change was shown, so no trial can be sized to slow it."
    row = {"people": count, YEARS: members[YEARS].mean(), RATE: test["difference"], "sd": test["sd"]}
    for percent in SLOWING_PERCENT:
        interval = np.quantile(
            np.nan_to_num(per_arm(means, sds, percent / 100), nan=np.inf, posinf=np.inf),
            [0.025, 0.975],
            method="inverted_cdf",
        )
        sizes = [per_arm(test["difference"], test["sd"], percent / 100), *interval]
        whole = [int(size) if not warning and np.isfinite(size) else None for size in sizes]
        named = dict(zip(("per_arm", "per_arm_ci_low", "per_arm_ci_high"), whole, strict=True))
        yield percent, {**row, **named, "warning": warning}
