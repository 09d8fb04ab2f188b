import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage, optimize, special

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.stats.centiles import fit_centiles, quantile_regression
from smallvessel.algorithms.stats.lesion_masks import BinnedLesions, LesionMasks
from smallvessel.algorithms.stats.lesion_model import assess, fit_lesion_model
from smallvessel.algorithms.stats.lesion_paper import fit_paper_spline
from smallvessel.algorithms.stats.lesion_penalised import PenalisedSpline, Smoothing
from smallvessel.algorithms.stats.lesion_simulation import simulate_masks
from smallvessel.algorithms.stats.lesion_trend import fit_trend
from smallvessel.algorithms.stats.settings import LesionModelSettings
from smallvessel.algorithms.stats.splines import Basis, SpatialSpline

AFFINE = np.diag([2.0, 2, 2, 1])
X, Y, Z = np.indices((22, 14, 12))


def blob(x):
    return np.exp(-((X - x) ** 2 + (Y - 7) ** 2 + (Z - 6) ** 2) / 10)


def truth(age):
    """One focus grows with age, and another peaks in the middle: no shared trend fits both."""
    return 0.6 * blob(5) * ((age - 45) / 35) ** 2 + 0.4 * blob(16) * np.exp(-(((age - 65) / 7) ** 2))


def simulate(ages, seed=0, theta=truth):
    drawn = simulate_masks(map(theta, ages), np.random.default_rng(seed))
    return LesionMasks.from_volumes(Volume(mask, AFFINE) for mask in drawn)


@pytest.fixture(scope="module")
def cohort():
    ages = np.repeat(np.arange(50.0, 80), np.random.default_rng(0).integers(1, 24, 30))
    masks = simulate(ages)
    return ages, masks, fit_lesion_model(masks, ages, LesionModelSettings(), space="MNI")


def test_simulated_masks_have_the_probability_asked_for():
    assert simulate([0] * 100, theta=lambda _: np.full(X.shape, 0.2)).shares.mean() == pytest.approx(
        0.2, abs=0.005
    )


@pytest.mark.slow
def test_default_beats_the_best_smoothing_and_the_papers_fit(cohort):
    ages, masks, model = cohort
    years = np.unique(ages)
    expected = np.array([truth(age) for age in years])

    def error(fitted):
        return np.mean((np.array([fitted.atlases["all"].probability(age) for age in years]) - expected) ** 2)

    counts = BinnedLesions.count(masks.shares, ages, 30)
    raw = (counts.lesions.toarray() / counts.people[:, None]).reshape(expected.shape)
    smoothing = min(
        np.mean((ndimage.gaussian_filter(raw, s) - expected) ** 2) for s in np.arange(0.6, 2, 0.1)
    )
    paper = error(fit_lesion_model(masks, ages, LesionModelSettings(fit="paper")))
    assert error(model) < 0.6 * min(smoothing, paper)
    assert paper < np.mean((raw - expected) ** 2) / 4


@pytest.fixture(scope="module")
def tiny():
    ages = np.repeat(np.arange(6.0), 8)
    masks = simulate(ages, theta=lambda age: np.full((5, 4, 4), 0.1 + 0.08 * age))
    return ages, masks, BinnedLesions.count(masks.shares, ages, 6), np.ones((5, 4, 4), dtype=bool)


def dense_design(space, basis_at_bins):
    count = np.prod(space.shape)
    return np.kron(basis_at_bins, space.evaluate(np.eye(count).reshape(count, *space.shape)).T)


def test_the_papers_fit_reaches_the_likelihoods_maximum(tiny):
    _, _, data, mask = tiny
    basis, space, lesions = Basis(0, 5, 2), SpatialSpline(mask, [2] * 3), data.lesions.toarray().ravel()
    design = dense_design(space, basis.design(data.positions)) * np.tile(space.knots_in_mask().ravel(), 5)
    design /= design.sum(axis=1, keepdims=True)

    def loss(theta):
        return -np.sum(lesions * np.log(theta) + (8 - lesions) * np.log1p(-theta))

    best = optimize.minimize(
        lambda c: loss(design @ c),
        np.full(design.shape[1], 0.3),
        jac=lambda c: design.T @ ((8 - lesions) / (1 - design @ c) - lesions / (design @ c)),
        bounds=[(1e-7, 1 - 1e-7)] * design.shape[1],
    )
    ours = basis.design(data.positions) @ fit_paper_spline(mask, data, basis)
    assert loss(ours.ravel()) == pytest.approx(best.fun, rel=5e-4)


def test_the_penalised_fit_is_stationary(tiny):
    ages, masks, data, mask = tiny
    spline = PenalisedSpline(mask, np.full(3, 2.0), (0, 5), Smoothing())
    trend = fit_trend(ages, masks.volumes_ml, (0, 5))
    coefficients = spline.fit(data, trend)
    design = dense_design(spline.space, spline.basis.design(data.positions) @ spline.modes)
    theta = special.expit(design @ coefficients.ravel() + np.repeat(trend(data.positions), mask.size))
    slope = design.T @ (8 * theta - data.lesions.toarray().ravel())
    assert np.abs(slope + spline._penalise(coefficients).ravel()).max() < 0.01 * np.abs(slope).max()


def test_one_person_against_the_model(cohort):
    *_, model = cohort
    mask = np.zeros(X.shape)
    mask[5, 7, 6] = mask[0, 0, 0] = 1
    found = assess(model, Volume(mask, AFFINE), 78)
    assert np.argwhere(found.unusual.data).tolist() == [[0, 0, 0]]
    assert found.expected.data[5, 7, 6] == pytest.approx(truth(78)[5, 7, 6], abs=0.08)
    assert found.figures["expected_volume_ml"] == pytest.approx(truth(78).sum() * 0.008, rel=0.1)
    assert found.figures["unusual_volume_ml"] == pytest.approx(0.008)
    assert found.figures["centile"] == 1


def test_another_grid_space_or_age_is_refused(cohort):
    *_, model = cohort
    with pytest.raises(InputError, match="different grid"):
        assess(model, Volume(np.zeros(X.shape), np.diag([2.0, 2, 2.5, 1])), 60)
    with pytest.raises(InputError, match="outside the lesion model's range, 50 to 79"):
        assess(model, Volume(np.zeros(X.shape), AFFINE), 95)
    with pytest.raises(InputError, match="Talairach space"):
        model.check_space("Talairach")


@pytest.mark.parametrize(
    ("ages", "groups", "cause"),
    [([60] * 6, None, "has one value"), (range(60, 66), list("aaaaab"), "has 1 in group 'b'")],
)
def test_a_cohort_that_cannot_carry_a_model_is_refused(ages, groups, cause):
    with pytest.raises(InputError, match=cause):
        fit_lesion_model(simulate(ages), list(ages), LesionModelSettings(), groups=groups)


@pytest.mark.parametrize("fit", ["penalised", "paper"])
@pytest.mark.slow
def test_five_people_of_whom_one_has_lesions(fit):
    masks = simulate(range(5), theta=lambda age: 0.5 * blob(5) * (age == 4))
    atlas = fit_lesion_model(masks, [50, 51, 52, 70, 80], LesionModelSettings(fit)).atlases["all"]
    maps = atlas.at_support(np.linspace(50, 80, 31))
    assert np.isfinite(maps).all() and 0.05 < maps.max() <= 1


def test_blocks_keep_the_volume_and_the_place():
    mask = np.zeros((9, 8, 7))
    mask[8, 3, 2:5] = 1
    masks = LesionMasks.from_volumes([Volume(mask, np.eye(4))])
    assert masks.volumes_ml == pytest.approx([0.003])
    shares = masks.shares.toarray().reshape(masks.blocks.grid.shape)
    assert (masks.blocks.grid.affine @ [*np.argwhere(shares)[0], 1]).tolist() == [8.5, 2.5, 2.5, 1]
    assert (masks.blocks.expand(shares).data[mask > 0] > 0).all()


def loads(rng, people):
    ages = rng.uniform(50, 90, people)
    spread = 0.5 + (ages - 50) / 80
    return ages, np.exp(0.06 * (ages - 50) + 0.0005 * (ages - 70) ** 2 + spread * rng.normal(size=people))


@pytest.mark.parametrize("people", [30, 100, 600])
def test_the_90_percent_interval_covers_held_out_people(people):
    rng, covered = np.random.default_rng(0), []
    for _ in range(12):
        curves = fit_centiles(*loads(rng, people))
        centiles = np.array([curves.centile(*person) for person in zip(*loads(rng, 150), strict=True)])
        covered.append(np.mean((centiles > 5) & (centiles < 95)))
    print(f"{people} people: coverage {np.mean(covered):.3f}")
    assert 0.85 <= np.mean(covered) <= 0.95


def test_quantile_regression_equals_statsmodels():
    ages, volumes = loads(np.random.default_rng(1), 201)
    design = sm.add_constant(ages)
    theirs = sm.QuantReg(np.log(volumes), design).fit(0.9).params
    assert quantile_regression(design, np.log(volumes), 0.9) == pytest.approx(theirs, rel=1e-3)


@pytest.mark.parametrize(("ages", "groups"), [(9, None), (8, ["a"] * 6)])
def test_values_or_groups_of_other_people_than_the_masks_are_refused(ages, groups):
    with pytest.raises(InputError, match="8 masks"):
        fit_lesion_model(simulate([70] * 8), 60 + np.arange(ages), LesionModelSettings(), groups=groups)
