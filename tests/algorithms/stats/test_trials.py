import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower

from smallvessel.algorithms.stats.derived import person_changes, with_years
from smallvessel.algorithms.stats.study import Study
from smallvessel.algorithms.stats.trial_simulation import Trial
from smallvessel.algorithms.stats.trials import change_by_group, per_arm, sample_sizes

STUDY = Study("arm", "site")


def rates(table, *markers):
    return {marker: person_changes(table, table[marker]) for marker in markers}


def test_change_by_group_is_the_mean_of_people_s_slopes():
    table = with_years(Trial(effect=-0.5).draw(np.random.default_rng(0)))
    slopes = pd.Series(
        {
            key: np.polyfit(own["years"], own["y"], 1)[0]
            for key, own in table.groupby(["arm", "site", "participant_id"])
            if len(own) > 1
        }
    )
    found = pd.DataFrame(change_by_group(table, rates(table, "y"), STUDY)).set_index(["group", "site"])
    assert found.loc[("all", "all"), "people"] == len(slopes)
    assert found.loc[("placebo", "site1"), "change_per_year"] == pytest.approx(
        slopes["placebo"]["site1"].mean()
    )
    row, welch = (
        found.loc["treated", "all"],
        stats.ttest_ind(slopes["treated"], slopes["placebo"], equal_var=False),
    )
    assert row["reference"] == "placebo"
    assert row["p"] == pytest.approx(stats.ttest_1samp(slopes["treated"], 0).pvalue)
    assert row["difference"] == pytest.approx(slopes["treated"].mean() - slopes["placebo"].mean())
    assert [row["difference_p"], row["difference_ci_low"]] == pytest.approx(
        [welch.pvalue, welch.confidence_interval().low]
    )


@pytest.mark.parametrize("sd", [0.15, 0.4, 1, 3])
def test_the_size_is_the_noncentral_t_s(sd):
    assert per_arm(-1, sd, 0.3) == pytest.approx(
        TTestIndPower().solve_power(0.3 / sd, alpha=0.05, power=0.8), abs=1
    )


def test_endpoints_are_ranked_and_one_without_change_gets_no_size():
    rng = np.random.default_rng(0)
    table = with_years(Trial(people=200).draw(rng))
    table["noisy"] = -table["y"] + rng.normal(0, 2, len(table))
    table["flat"] = table["y"].groupby(table["participant_id"]).transform("first")
    found = pd.DataFrame(sample_sizes(table, rates(table, "flat", "noisy", "y"), Study(), seed=0))
    best, second, none = found[found["slowing_percent"] == 30].to_dict("records")
    assert [(row["marker"], row["rank"]) for row in (best, second)] == [("y", 1), ("noisy", 2)]
    assert best["per_arm_ci_low"] < best["per_arm"] < best["per_arm_ci_high"] < second["per_arm"]
    assert np.isnan(none["per_arm"]) and "No change" in none["warning"]


def test_trials_of_the_size_given_have_the_power():
    rng, design = np.random.default_rng(0), {"visits": 3, "dropout": 0}
    pilot = with_years(Trial(people=3000, **design).draw(rng))
    size = sample_sizes(pilot, rates(pilot, "y"), Study(), seed=0)[-1]["per_arm"]
    table = with_years(Trial(people=2 * size * 600, effect=-0.5, **design).draw(rng))
    order = table["participant_id"].unique()
    slopes = rates(table, "y")["y"]["change_per_year"][order].to_numpy().reshape(600, size, 2)
    assert 0.75 < np.mean(stats.ttest_ind(slopes[..., 0], slopes[..., 1], axis=1).pvalue < 0.05) < 0.85
