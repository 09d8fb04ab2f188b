import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import ndimage, stats

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.lesion_inference import smoothed_lesions
from smallvessel.algorithms.stats.lesion_masks import LesionMasks
from smallvessel.algorithms.stats.lesion_simulation import simulate_masks
from smallvessel.algorithms.stats.mass_univariate import edgewise_tests, map_design, permutation_test
from smallvessel.algorithms.stats.settings import PermutationSettings
from smallvessel.algorithms.stats.tfce import Tfce

PEOPLE = 30
SVD = np.arange(PEOPLE) >= 18
# Patients are older, so a test that mishandled the covariate would fail.
AGE = np.random.default_rng(0).uniform(55, 75, PEOPLE) + 6 * SVD
TABLE = pd.DataFrame({"participant_id": range(PEOPLE), "group": np.where(SVD, "svd", "control"), "age": AGE})
PLAN = map_design(TABLE, parse_formula("~ group + age").terms)
VISITS = pd.concat([TABLE.assign(visit="1"), TABLE.assign(visit="2")]).sort_index(kind="stable")
SHEET = np.ones((14, 14, 2), dtype=bool)
SPOT = np.zeros((10, 10, 10), dtype=bool)
SPOT[1:4, 1:4, 1:4] = True


def skeleton_p(rng, effect=0.0, permutations=100):
    noise = ndimage.gaussian_filter(rng.normal(size=(PEOPLE, *SHEET.shape)), (0, 1, 1, 1))
    noise[SVD, :4, :4] += effect
    values = noise.reshape(PEOPLE, -1) + 0.05 * AGE[:, None]
    settings = PermutationSettings(permutations, int(rng.integers(2**31)))
    return permutation_test(PLAN, 1, values, settings, Tfce(SHEET)).p_fwe.reshape(SHEET.shape)


def lesion_p(rng, effect=0.0, permutations=100):
    maps = (0.02 + (age - 55) / 150 + effect * sick * SPOT for age, sick in zip(AGE, SVD, strict=True))
    masks = LesionMasks.from_volumes(
        Volume(mask, np.diag([2, 2, 2, 1])) for mask in simulate_masks(maps, rng)
    )
    tested, values = smoothed_lesions(masks)
    p = np.ones(SPOT.shape)
    p[tested] = permutation_test(
        PLAN, 1, values, PermutationSettings(permutations, int(rng.integers(2**31)))
    ).p_fwe
    return p


def paired_p(rng):
    values = np.repeat(5 * rng.normal(size=(PEOPLE, 50)), 2, axis=0) + rng.normal(size=(2 * PEOPLE, 50))
    plan = map_design(VISITS, parse_formula("~ visit + group").terms)
    return permutation_test(plan, 1, values, PermutationSettings(100, int(rng.integers(2**31)))).p_fwe


@pytest.mark.parametrize("test", [skeleton_p, lesion_p, paired_p])
@pytest.mark.slow
def test_family_wise_error_on_200_null_datasets(test):
    rng = np.random.default_rng(0)
    rate = np.mean([test(rng).min() <= 0.05 + 1e-9 for _ in range(200)])
    print(f"{test.__name__}: family-wise error {rate}")
    assert 0.02 <= rate <= 0.08


def test_a_planted_effect_is_found_where_it_was_put():
    found = skeleton_p(np.random.default_rng(1), effect=0.6, permutations=500) <= 0.05
    assert found[:4, :4].mean() > 0.9
    assert not found[7:].any() and not found[:, 7:].any()
    found = lesion_p(np.random.default_rng(1), effect=0.75, permutations=500) <= 0.05
    assert found[SPOT].mean() > 0.5
    assert not found[~ndimage.binary_dilation(SPOT, iterations=2)].any()


def test_t_maps_and_edges_with_gaps_equal_statsmodels():
    rng = np.random.default_rng(2)
    values = rng.normal(0.4, 0.05, (PEOPLE, 4))
    t = permutation_test(PLAN, 1, values, PermutationSettings(20)).t
    values[rng.random(PEOPLE) < 0.3, 1] = np.nan
    values[19:, 3] = np.nan
    edges = edgewise_tests(PLAN, values)
    for edge in range(3):
        theirs = smf.ols("y ~ group + age", TABLE.assign(y=values[:, edge])).fit()
        assert edges["p"][0, edge] == pytest.approx(theirs.pvalues["group[T.svd]"])
        assert edges["effect_size"][0, edge] == pytest.approx(
            theirs.params["group[T.svd]"] / theirs.scale**0.5
        )
    assert t[[0, 2]] == pytest.approx(edges["t"][0, [0, 2]], rel=1e-4)
    assert np.isnan(edges["p"][0, 3]), "one patient is no group"


def test_a_gap_is_no_evidence():
    values = np.random.default_rng(4).normal(size=PEOPLE) + 0.5 * AGE
    fitted = np.polyval(np.polyfit(AGE[:-1], values[:-1], 1), AGE[-1])
    both = np.column_stack([np.append(values[:-1], last) for last in (np.nan, fitted)])
    with_gap, predicted = permutation_test(PLAN, 1, both, PermutationSettings(20)).t
    assert with_gap == pytest.approx(predicted, rel=1e-4)


def test_nobody_counts_twice():
    between = map_design(VISITS, parse_formula("~ group + age").terms)
    assert between.design.rows.tolist() == list(range(0, 2 * PEOPLE, 2))
    within = map_design(VISITS, parse_formula("~ visit + age").terms)
    values = np.random.default_rng(3).normal(size=(2 * PEOPLE, 3))
    expected = stats.ttest_rel(values[1::2], values[::2])
    assert edgewise_tests(within, values)["p"][0] == pytest.approx(expected.pvalue)
    t = permutation_test(within, 1, values, PermutationSettings(20)).t
    assert t == pytest.approx(expected.statistic, rel=1e-4)


def test_two_against_two_can_never_be_significant():
    plan = map_design(TABLE.iloc[16:20], parse_formula("~ group").terms)
    values = np.array([[0.0, 1], [0.01, 1], [5, 1], [5.02, 1]])
    p = permutation_test(plan, 1, values, PermutationSettings(2000)).p_fwe
    assert p == pytest.approx([1 / 3, 1], abs=0.04)


@pytest.mark.parametrize(("terms", "term"), [("group * sex", 1), ("group:sex + group + sex", 3)])
def test_edges_beside_an_interaction_equal_sum_coding(terms, term):
    table = TABLE.assign(sex=np.resize(list("FMF"), PEOPLE), y=np.random.default_rng(1).normal(size=PEOPLE))
    plan = map_design(table, parse_formula(f"~ {terms}").terms)
    theirs = smf.ols("y ~ C(group, Sum) * C(sex, Sum)", table).fit().pvalues.iloc[term]
    assert edgewise_tests(plan, table[["y"]].to_numpy())["p"].item() == pytest.approx(theirs)


def test_a_difference_in_change_is_tested_within_the_few_who_came_back():
    back = [0, 1, 2, 27, 28, 29]
    table = pd.concat([TABLE.assign(visit="1"), TABLE.iloc[back].assign(visit="2")])
    values = np.random.default_rng(5).normal(size=(len(table), 3))
    plan = map_design(table, parse_formula("~ group:visit + group + visit").terms)
    change = values[PEOPLE:] - values[back]
    expected = stats.ttest_ind(change[3:], change[:3]).pvalue
    assert edgewise_tests(plan, values[plan.design.rows])["p"][0] == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_a_voxel_that_nobody_has_hides_no_other():
    values = np.random.default_rng(6).normal(size=(PEOPLE, 3)) + 3 * SVD[:, None]
    expected = permutation_test(PLAN, 1, values, PermutationSettings(100)).p_fwe
    found = permutation_test(PLAN, 1, np.insert(values, 3, np.nan, axis=1), PermutationSettings(100)).p_fwe
    assert found == pytest.approx([*expected, 1])
