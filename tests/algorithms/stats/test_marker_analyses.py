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
    ).eval("wmh_volume_template_ml = wmh_volume_ml * (1 + age / 100)")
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
    (row, *_), points = analyses.wmh_associations(table, ["fa"], STUDY, Omissions())
    patients = table.query("group == 'svd'")
    scored = patients.assign(load=stats.zscore(stats.boxcox(patients["wmh_volume_template_ml"])[0]))
    theirs = smf.ols("z ~ load + age + sex", scored.assign(z=stats.zscore(patients["fa"]))).fit()
    assert [row["effect_size"], row["r_squared"]] == pytest.approx(
        [theirs.params["load"], theirs.rsquared], rel=1e-5
    )
    points = pd.DataFrame(points)
    assert points["participant_id"].tolist() == patients["participant_id"].tolist()
    assert points["adjusted"].mean() == pytest.approx(patients["fa"].mean())
    assert np.polyfit(points["predictor"], points["adjusted"], 1)[0] == pytest.approx(row["estimate"])
    residuals = (points["adjusted"] - points["fitted"]) / patients["fa"].std(ddof=0)
    assert residuals.tolist() == pytest.approx(theirs.resid.tolist(), abs=1e-4)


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


def test_a_long_list_of_omissions_is_cut_into_cells_that_a_spreadsheet_holds():
    omissions, names = Omissions(), [f"sub-{number:07}" for number in range(11_000)]
    for name in names * 2:
        omissions.add("sessions", "No folder.", name)
    assert max(len(row["part"]) for row in omissions.rows) < 32_767
    assert [name for row in omissions.rows for name in row["part"].split("; ")] == names
