"""Masks with gaps, held against the same masks whole."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from smallvessel.algorithms.image.volume import Grid
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.lesion_inference import smoothed_lesions
from smallvessel.algorithms.stats.lesion_masks import Blocks, LesionMasks
from smallvessel.algorithms.stats.lesion_model import LesionModel, fit_atlas
from smallvessel.algorithms.stats.lesion_penalised import Smoothing
from smallvessel.algorithms.stats.mass_univariate import map_design, permutation_test
from smallvessel.algorithms.stats.settings import LesionModelSettings, PermutationSettings

SHAPE, PEOPLE = (12, 8, 8), 120
AGES = np.linspace(50, 90, PEOPLE)
LEFT = np.s_[..., :6, :, :]


def masks_of(lesions, gaps=None):
    rows = [
        None if one is None else sparse.csr_array(one.reshape(PEOPLE, -1), dtype=np.float32)
        for one in (lesions, gaps)
    ]
    return LesionMasks(Blocks(Grid(SHAPE, np.diag([2.0, 2, 2, 1])), (1, 1, 1)), *rows)


def cohort(with_infarct):
    lesions = np.random.default_rng(0).random((PEOPLE, *SHAPE)) < ((AGES - 30) / 100)[:, None, None, None]
    gaps = np.zeros_like(lesions)
    gaps[with_infarct, :6] = True
    return lesions, gaps


@pytest.mark.parametrize("fit", ["penalised", "paper"])
def test_infarcts_in_the_old_do_not_lower_the_probability_of_wmh(fit):
    lesions, gaps = cohort(slice(60, None, 2))

    def at_80(masks):
        return (
            fit_atlas(masks, AGES, LesionModelSettings(fit, bins=8), Smoothing()).probability(80)[LEFT].mean()
        )

    assert at_80(masks_of(lesions & ~gaps)) < 0.35
    assert at_80(masks_of(lesions & ~gaps, gaps)) == pytest.approx(0.5, abs=0.015)


def test_a_person_is_scored_on_what_was_seen():
    lesions, gaps = cohort([80])
    whole, holed = masks_of(lesions), masks_of(lesions & ~gaps, gaps)
    atlas = fit_atlas(whole, AGES, LesionModelSettings(bins=8), Smoothing())
    model = LesionModel(None, "age", "penalised", whole.blocks, {"all": atlas})
    full = model.score(whole.shares[[80]], AGES[80])
    half = model.score(holed.shares[[80]], AGES[80], missing=holed.gaps[[80]])
    assert half["expected_volume_ml"] == pytest.approx(full["expected_volume_ml"] / 2, rel=0.02)
    assert model.score(holed.shares[[80]], AGES[80])["centile"] <= 5 < half["centile"]


def test_patients_infarcts_do_not_pass_for_fewer_wmh():
    lesions, gaps = cohort(slice(1, None, 6))
    table = pd.DataFrame({"participant_id": range(PEOPLE), "group": ["a", "b"] * 60, "age": AGES})
    plan = map_design(table, parse_formula("y ~ group + age").terms)

    def least_p(masks):
        tested, values = smoothed_lesions(masks)
        assert tested.all()
        return permutation_test(plan, 1, values, PermutationSettings(100)).p_fwe.min()

    assert least_p(masks_of(lesions & ~gaps)) <= 0.05 < least_p(masks_of(lesions & ~gaps, gaps))


def test_smoothing_takes_nothing_from_a_gap_and_voxels_that_many_lack_are_not_tested():
    _, gaps = cohort([0])
    gaps[:30, 0] = True
    tested, values = smoothed_lesions(masks_of(~gaps, gaps))
    assert not tested[0].any() and tested[1:].all()
    first = values[0].reshape(11, 8, 8)
    assert np.isnan(first[:5]).all() and first[5, 4, 4] == pytest.approx(1, abs=1e-3)
