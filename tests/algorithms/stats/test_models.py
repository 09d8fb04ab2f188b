from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.derived import with_derived, with_years
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.models import fit_model
from smallvessel.algorithms.stats.trial_simulation import Trial

# Simulated tables and R's fits of them, all written by fit.R.
PEOPLE, VISITS, EXPECTED = (
    pd.read_csv(Path(__file__).with_name("r_fits") / f"{name}.tsv", sep="\t")
    for name in ("people", "visits", "expected")
)


def fit(table, text):
    formula = parse_formula(text)
    return fit_model(table, formula.outcomes[0], formula)


def rows(table, text):
    return pd.DataFrame(fit(table, text).coefficients())


@pytest.mark.parametrize("model", EXPECTED["model"].unique())
def test_equals_r(model):
    expected = EXPECTED[EXPECTED["model"] == model]
    found = rows(PEOPLE if expected["table"].iloc[0] == "people" else VISITS, model)
    assert found["estimate"].tolist() == pytest.approx(expected["estimate"].tolist(), abs=1e-4)
    assert found["se"].tolist() == pytest.approx(expected["se"].tolist(), rel=2e-3)
    if expected["df"].notna().all():
        assert found["df"].tolist() == pytest.approx(expected["df"].tolist(), rel=0.01)


def test_a_ratio_says_what_it_is_of_and_equals_the_cross_product():
    (row,) = fit(PEOPLE, "dementia ~ arm").coefficients()
    counts = pd.crosstab(PEOPLE["arm"], PEOPLE["dementia"]).to_numpy()
    ratio, error = counts[0, 0] * counts[1, 1] / (counts[0, 1] * counts[1, 0]), np.sqrt(np.sum(1 / counts))
    assert (row["family"], row["effect_kind"], row["event"]) == ("logistic", "odds_ratio", "dementia = yes")
    assert row["events"] == counts[:, 1].sum()
    assert [row["effect_size"], row["effect_ci_high"]] == pytest.approx(ratio * np.exp([0, 1.959964 * error]))
    assert fit(PEOPLE, "dementia ~ arm").tests()[0]["p"] == pytest.approx(row["p"])


@pytest.mark.parametrize(
    ("absent", "present"), [("control", "AD"), ("nondemented", "demented"), ("False", "True"), (2.0, 10.0)]
)
def test_the_event_is_found_however_it_is_spelled(absent, present):
    table = PEOPLE.assign(status=PEOPLE["dementia"].map({"no": absent, "yes": present}))
    assert (
        rows(table, "logistic(status) ~ age")["estimate"][0] == rows(table, "dementia ~ age")["estimate"][0]
    )


def test_an_event_that_only_the_order_of_codes_chose_is_warned_of():
    table = PEOPLE.assign(coded=PEOPLE["stroke"] + 1)
    assert "odds are of coded = 2" in rows(table, "logistic(coded) ~ age")["warning"][0]
    assert rows(table, "logistic(coded, 2) ~ age")["warning"][0] is None


@pytest.mark.parametrize("codes", [[0.0, 1.0], ["0", "1"]])
def test_zero_and_one_stay_linear_with_a_warning(codes):
    (row,) = fit(PEOPLE.assign(stroke=np.take(codes, PEOPLE["stroke"])), "stroke ~ age").coefficients()
    assert row["estimate"] == pytest.approx(stats.linregress(PEOPLE["age"], PEOPLE["stroke"]).slope)
    assert row["family"] == "linear" and "logistic(stroke)" in row["warning"]


def test_grades_in_words_take_the_order_that_is_given():
    table = PEOPLE.assign(grade=np.take(["none", "mild", "fair", "bad", "worst"], PEOPLE["mrs"]))
    named = rows(table, "ordinal(grade, none, mild, fair, bad, worst) ~ age")
    assert named["estimate"][0] == rows(table, "ordinal(mrs) ~ age")["estimate"][0]


@pytest.mark.parametrize("outcome", ["logistic(dementia)", "ordinal(mrs)", "survival(months, stroke)"])
def test_a_person_s_outcome_counts_once_and_a_marker_s_unit_changes_no_test(outcome):
    twice = pd.concat([PEOPLE, PEOPLE.assign(wmh=1.0)]).sort_values("participant_id", kind="stable")
    once, again = (
        rows(PEOPLE, f"{outcome} ~ wmh"),
        rows(twice.assign(wmh=twice["wmh"] / 1e5), f"{outcome} ~ wmh"),
    )
    assert again["sessions"][0] == 150 and again["p"][0] == pytest.approx(once["p"][0], rel=1e-3)
    assert "zscore()" in again["warning"][0] and once["warning"][0] is None


ODD = PEOPLE.assign(
    old=np.where(PEOPLE["age"] > 70, "yes", "no"),
    mixed=(PEOPLE["age"] + PEOPLE["wmh"] > 80).astype(float),
    spared=PEOPLE["stroke"].where(PEOPLE["site"] != "s2", 0),
    band=PEOPLE["age"] // 10,
    rare=(np.arange(150) < 3).astype(float),
    eight=(np.arange(150) < 8).astype(float),
    never=0.0,
    coded=PEOPLE["stroke"] + 1,
    negative=PEOPLE["months"] - 5,
    by_site=PEOPLE["site"].isin(["s1", "s3"]).astype(float),
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("old ~ arm + age + wmh", "separation: age predicts old"),
        ("logistic(mixed) ~ arm + age + wmh", "separation: age with wmh predicts"),
        ("logistic(spared) ~ age + site", r"separation: site\[s2 - s1\] predicts"),
        ("survival(months, spared) ~ age + site", r"separation: site\[s2 - s1\] predicts"),
        ("survival(age, stroke) ~ arm + zscore(age)", r"separation: zscore\(age\) predicts"),
        ("ordinal(band) ~ arm + age", "separation: age predicts band"),
        ("logistic(rare) ~ age", "too few events: 3 people"),
        ("survival(months, rare) ~ age", "too few events: 3 people"),
        ("ordinal(rare) ~ age", "too few events: 3 people"),
        ("logistic(eight) ~ age + site", "too few events: 8 people .* needs 10"),
        ("survival(months, never) ~ age", "too few events: never is 0 in everyone"),
        ("logistic(by_site) ~ age + (1 | site)", "did not converge"),
        ("by_site ~ age + (1 | site)", "did not converge"),
        ("logistic(mrs) ~ age", r"5 values .* ordinal\(mrs\)"),
        ("logistic(dementia, maybe) ~ age", "no level 'maybe'"),
        ("ordinal(site) ~ age", "order is not known"),
        ("ordinal(site, s1, s2) ~ age", "does not place the value 's3'"),
        ("ordinal(age) ~ wmh", "may have 30"),
        ("survival(months, coded) ~ age", r"Name it, as in survival\(months, coded, 2\)"),
        ("survival(stroke, dementia) ~ age", "time first"),
        ("survival(negative, stroke) ~ age", "negative is -"),
        ("survival(months, stroke) ~ age + (1 | site)", "no random term"),
        ("score ~ site + (1 | site)", "not as both"),
        ("score ~ age + (1 | participant_id)", "each has one"),
        ("score ~ age + (1 | never)", "never has one value"),
        ("score ~ age + (by_site | site)", "never varies within"),
        ("score ~ years", "no years"),
        ("change(score) ~ age", "Nobody has score from two sessions"),
    ],
)
def test_what_the_data_cannot_give_is_refused_with_the_reason(text, cause):
    with pytest.raises(InputError, match=cause):
        fit(ODD, text)


def test_the_random_terms_recover_the_truth():
    table = Trial(people=1500).draw(np.random.default_rng(0))
    level, slope, residual = fit(table, "y ~ years + (years | participant_id)").fit.spreads
    found = [level["sd"], slope["sd"], slope["correlation"], residual["sd"]]
    assert found == pytest.approx([3, 0.7, 0.6, 0.5], rel=0.08)


def test_two_visits_a_year_apart_give_the_t_test_of_change():
    table = Trial(visits=2, dropout=0, effect=0.4).draw(np.random.default_rng(0))
    table["years"] = (table["session_id"] == "ses-2").astype(float)
    change = table.groupby(["arm", "participant_id"])["y"].agg(lambda pair: np.diff(pair)[0])
    expected, found = (
        stats.ttest_ind(change["treated"], change["placebo"]),
        fit(table, "y ~ years * arm + (years | participant_id)"),
    )
    row = found.coefficients()[2]
    assert [row["t"], row["df"]] == pytest.approx([expected.statistic, 58], rel=2e-3)
    assert not found.fit.spreads


@pytest.mark.slow
def test_null_trials_need_the_random_slope_and_say_so():
    rng, models = np.random.default_rng(0), ("y ~ years * arm + (years | participant_id)", "y ~ years * arm")
    tables = [Trial(people=40).draw(rng) for _ in range(80)]
    sloped, plain = (pd.DataFrame(fit(table, text).coefficients()[2] for table in tables) for text in models)
    assert stats.kstest(sloped["p"], "uniform").pvalue > 0.05
    assert plain["t"].std() > 1.25 * sloped["t"].std()
    assert sloped["warning"].isna().all() and "(years | participant_id)" in plain["warning"][0]


SESSIONS = pd.DataFrame(
    {
        "participant_id": list("aaabbccd"),
        "_years": [20, 21, 23, 60, 60, np.nan, 4, np.nan],
        "x": [1.0, 2, 4, 5, 10, np.nan, 3, 7],
    }
)


def test_years_count_from_the_first_visit_unless_the_user_has_them():
    np.testing.assert_array_equal(with_years(SESSIONS)["years"], [0, 1, 3, 0, np.nan, 0, np.nan, 0])
    assert with_years(SESSIONS.assign(years=9))["years"].eq(9).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("baseline(x)", [1, 5, 3, 7]),
        ("change(x)", [3, 5, np.nan, np.nan]),
        ("percent_change(x)", [300, 100, np.nan, np.nan]),
        ("change_per_year(x)", [1, np.nan, np.nan, np.nan]),
        ("change(log(x))", np.log([4, 2, np.nan, np.nan])),
    ],
)
def test_summaries_of_a_person_s_sessions(text, expected):
    table = with_derived(SESSIONS, parse_formula(f"~ {text}").variables)
    np.testing.assert_allclose(table.drop_duplicates("participant_id")[text], expected)


def test_change_adjusted_for_baseline_is_the_analysis_of_covariance():
    table = Trial(visits=2, effect=-0.4).draw(np.random.default_rng(1))
    wide = table.pivot(index=["participant_id", "arm"], columns="session_id", values="y")
    theirs = smf.ols("Q('ses-2') ~ arm + Q('ses-1')", wide.reset_index()).fit()
    row = fit(table, "change(y) ~ arm + baseline(y)").coefficients()[0]
    assert [row["estimate"], row["p"]] == pytest.approx([theirs.params.iloc[1], theirs.pvalues.iloc[1]])
    assert row["people"] == row["sessions"] == theirs.nobs
