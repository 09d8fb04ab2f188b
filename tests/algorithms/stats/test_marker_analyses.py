import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from smallvessel.algorithms.stats import marker_analyses as analyses
from smallvessel.algorithms.stats.study import Omissions, Study

STUDY = Study("group", "site", "control")


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "participant_id": [f"p{number}" for number in range(60)],
            "group": ["control", "svd"] * 30,
            "site": np.repeat(list("abc"), 20),
            "age": rng.uniform(55, 85, 60),
            "sex": ["O", *rng.choice(["F", "M"], 59)],
            "wmh_volume_ml": rng.lognormal(1.5, 1, 60),
            "md": rng.normal(size=60),
        }
    )
    return rows.assign(fa=rng.normal(0.5, 0.02, 60) - 0.01 * np.log(rows["wmh_volume_ml"]))


def test_patients_against_other_sites_controls(table):
    rows = pd.DataFrame(analyses.disease_effects(table, ["fa", "md"], STUDY, Omissions()))
    row = rows.query("site == 'b' and controls == 'other sites' and marker == 'fa'").iloc[0]
    people = table.query("(site == 'b' and group == 'svd') or (site != 'b' and group == 'control')")
    theirs = smf.ols("fa ~ group + age + sex", people).fit()
    assert row["adjusted_for"] == "age, sex"
    assert row["effect_size"] == pytest.approx(theirs.params["group[T.svd]"] / theirs.scale**0.5)
    assert row["p_bonferroni"] == pytest.approx(min(1, 2 * theirs.pvalues["group[T.svd]"]))


def test_regression_on_box_cox_wmh_volume_in_patients(table):
    row = analyses.wmh_associations(table, ["fa"], STUDY, Omissions())[0]
    patients = table.query("group == 'svd'")
    scored = patients.assign(load=stats.zscore(stats.boxcox(patients["wmh_volume_ml"])[0]))
    theirs = smf.ols("z ~ load + age + sex", scored.assign(z=stats.zscore(patients["fa"]))).fit()
    assert [row["effect_size"], row["r_squared"]] == pytest.approx(
        [theirs.params["load"], theirs.rsquared], rel=1e-5
    )


def test_sites_are_compared_in_controls(table):
    row = analyses.site_effects(table, ["fa"], STUDY, Omissions())[0]
    theirs = stats.f_oneway(*(part for _, part in table.query("group == 'control'").groupby("site")["fa"]))
    assert [row["f"], row["p"]] == pytest.approx(list(theirs))


def test_a_large_load_is_no_outlier_but_a_wrong_fa_is(table):
    table.loc[3, "wmh_volume_ml"], table.loc[4, "fa"] = 60, 0.2
    found = analyses.outliers(table, ["wmh_volume_ml", "fa"], STUDY)
    assert found[found != ""].to_dict() == {4: "fa"}


def test_a_rescanned_control_counts_once_in_the_mean_of_a_site(table):
    means = table.query("group == 'control'").groupby("site")["fa"].mean()
    again = pd.concat([table, table.iloc[[0, 0, 0, 22]]], ignore_index=True)
    row = analyses.site_effects(again, ["fa"], STUDY, Omissions())[0]
    assert row["range_of_means_percent"] == pytest.approx(100 * np.ptp(means) / means.mean())
