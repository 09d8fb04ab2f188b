import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

from smallvessel.algorithms.stats.agreement import icc
from smallvessel.algorithms.stats.design import build_design, numeric_values
from smallvessel.algorithms.stats.formula import Variable, parse_formula
from smallvessel.algorithms.stats.regression import false_discovery, fit_marker
from smallvessel.algorithms.stats.repeated import mixed_anova, paired_test


def cohort(seed=0, people=45):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "participant_id": [f"p{number}" for number in range(people)],
            "group": rng.permutation(np.resize(["control", "svd", "svd"], people)),
            "site": rng.permutation(np.resize(list("abc"), people)),
            "age": rng.uniform(55, 85, people),
        }
    )
    signal = 0.8 * (table["group"] == "svd") + 0.03 * table["age"]
    return table.assign(y=1e-4 * (signal + rng.normal(size=people)))


def fit(table, text):
    formula = parse_formula(text)
    return fit_marker(table, formula.outcomes[0], formula.terms)


def test_glm_and_anova_equal_statsmodels():
    table = cohort()
    ours, theirs = fit(table, "y ~ group + age + site"), smf.ols("y ~ group + age + site", table).fit()
    for column, name in ((1, "group[T.svd]"), (2, "age"), (4, "site[T.c]")):
        row = ours.coefficient(column)
        expected = [theirs.params[name], *theirs.conf_int().loc[name], theirs.pvalues[name]]
        assert [row[key] for key in ("estimate", "ci_low", "ci_high", "p")] == pytest.approx(
            expected, rel=1e-8
        )
    site = anova_lm(theirs, typ=2).loc["site"]
    assert [ours.anova("site")[key] for key in "fp"] == pytest.approx([site["F"], site["PR(>F)"]], rel=1e-8)
    assert ours.r_squared == pytest.approx(theirs.rsquared)


@pytest.mark.parametrize("terms", ["group * site", "age * site", "group * site * age"])
def test_terms_beside_an_interaction_equal_type_three_with_sum_coding(terms):
    table = cohort(people=90).iloc[7:]
    ours = fit(table, f"y ~ {terms}")
    coded = terms.replace("group", "C(group,Sum)").replace("site", "C(site,Sum)")
    theirs = anova_lm(smf.ols(f"y ~ {coded.replace('age', 'center(age)')}", table).fit(), typ=3)["F"]
    found = [ours.anova(term)["f"] for term in set(ours.design.terms[1:])]
    assert sorted(found) == pytest.approx(sorted(theirs.drop(["Intercept", "Residual"])))


def test_a_group_difference_is_the_mean_of_those_at_each_site():
    table = cohort(people=90)
    means = table.groupby(["group", "site"])["y"].mean()
    expected = (means["svd"] - means["control"]).mean()
    assert fit(table, "y ~ group * site").estimates[1] == pytest.approx(expected)


def test_cohens_d_equals_pingouin_and_its_interval_is_the_noncentral_t():
    table = cohort()
    row = fit(table, "y ~ group").coefficient(1)
    svd, control = (table["y"][table["group"] == name] for name in ("svd", "control"))
    assert row["effect_size"] == pytest.approx(pingouin.compute_effsize(svd, control, eftype="cohen"))
    centres = np.array([row["effect_ci_low"], row["effect_ci_high"]]) / np.sqrt(1 / 30 + 1 / 15)
    assert stats.nct.cdf(row["t"], 43, centres) == pytest.approx([0.975, 0.025], abs=1e-6)


def test_repeated_sessions_equal_a_mixed_model():
    rng = np.random.default_rng(1)
    table = cohort().loc[np.repeat(np.arange(45), rng.integers(1, 4, 45))].reset_index(drop=True)
    table["y"] = 1e4 * table["y"] + rng.normal(0, 0.5, len(table))
    ours = fit(table, "y ~ group + age")
    theirs = smf.mixedlm("y ~ group + age", table, groups="participant_id").fit()
    assert ours.estimates[1:] == pytest.approx(theirs.fe_params.to_numpy()[1:], rel=1e-3)
    assert np.sqrt(np.diag(ours.covariance))[1:] == pytest.approx(theirs.bse_fe.to_numpy()[1:], rel=1e-2)
    assert ours.coefficient(1)["df"] == 42


def test_scanning_everyone_five_times_adds_no_people():
    table = cohort()
    copies = table.loc[np.repeat(np.arange(45), 5)].reset_index(drop=True)
    once = fit(table, "y ~ group + age").coefficient(1)
    assert fit(copies, "y ~ group + age").coefficient(1)["p"] == pytest.approx(once["p"], rel=0.05)
    copies["y"] += np.tile([-1, 1, 0, -2, 2], 45) * 1e-6
    five = fit(copies, "y ~ group + age").coefficient(1)
    assert five["p"] == pytest.approx(once["p"], rel=1e-3)


def test_a_term_within_people_is_a_paired_test():
    table = cohort()
    later = table["y"] + np.random.default_rng(2).normal(1e-5, 3e-5, 45)
    both = pd.concat([table.assign(visit="1"), table.assign(visit="2", y=later)], ignore_index=True)
    expected = stats.ttest_rel(later, table["y"])
    assert fit(both, "y ~ visit").coefficient(1)["p"] == pytest.approx(expected.pvalue, rel=1e-3)
    ours = paired_test(table["y"].to_numpy(), later.to_numpy())
    assert [ours["p"], ours["ci_low"]] == pytest.approx([expected.pvalue, expected.confidence_interval().low])


@pytest.mark.parametrize("conditions", [2, 5])
def test_mixed_anova_equals_pingouin(conditions):
    table = cohort()
    values = np.random.default_rng(3).normal(0.2, 1, (45, conditions)).cumsum(axis=1)
    ours = mixed_anova(build_design(table, [(Variable("group"),)]), "group", values)
    long = pd.concat([table.assign(time=at, y=values[:, at]) for at in range(conditions)])
    theirs = pingouin.mixed_anova(long, "y", "time", "participant_id", "group", correction=False)
    assert [test["f"] for test in ours.values()] == pytest.approx(theirs["F"].tolist())
    residuals = pd.DataFrame(values).groupby(table["group"]).transform(lambda column: column - column.mean())
    assert ours["interaction"]["epsilon"] == pytest.approx(pingouin.epsilon(residuals, correction="gg"))


def test_icc_equals_pingouin():
    scans = np.random.default_rng(4).normal(size=(30, 1)) + np.random.default_rng(5).normal(size=(30, 2))
    long = pd.DataFrame(scans).reset_index().melt("index")
    theirs = pingouin.intraclass_corr(long, "index", "variable", "value")["ICC"].iloc[0]
    assert icc(*scans.T) == pytest.approx(theirs, abs=1e-12)


def test_fdr_equals_statsmodels_and_ignores_tests_not_made():
    p = np.random.default_rng(6).random(50) ** 3
    adjusted = false_discovery(np.append(p, np.nan))
    assert adjusted[:-1] == pytest.approx(multipletests(p, method="fdr_bh")[1])
    assert np.isnan(adjusted[-1])


def test_box_cox_is_scipys_up_to_scale():
    table = cohort().assign(load=np.random.default_rng(7).lognormal(1, 1, 45))
    ours = numeric_values(Variable("load", "boxcox"), table)
    assert np.corrcoef(ours, stats.boxcox(table["load"])[0])[0, 1] == pytest.approx(1)


def test_a_difference_in_change_is_judged_on_the_few_who_came_back():
    rng, table = np.random.default_rng(8), cohort(people=90)
    back = table.groupby("group").head(4)
    change = rng.normal(0, 1e-6, 8)
    later = back.assign(visit="2", y=back["y"] + change)
    both = pd.concat([table.assign(visit="1"), later], ignore_index=True)
    svd = (back["group"] == "svd").to_numpy()
    expected = stats.ttest_ind(change[svd], change[~svd])
    ours = fit(both, "y ~ group * visit")
    assert ours.freedom[1:].tolist() == [88, expected.df, expected.df]
    assert ours.coefficient(3)["p"] == pytest.approx(expected.pvalue, rel=0.05)
