import numpy as np
import pytest

from smallvessel.algorithms.harmonization.matching import (
    ADVISED_CONTROLS,
    BALANCED,
    Demographics,
    imbalance,
    match_sites,
    match_to,
    trend_contrasts,
)


def people(rng, count, age, women):
    return np.column_stack([rng.normal(age, 8, count), rng.random(count) < women])


@pytest.mark.parametrize("seed", range(6))
def test_unlike_sites_are_balanced_without_going_under_the_advised_number(seed):
    rng = np.random.default_rng(seed)
    sites = {"A": people(rng, 50, 64, 0.65), "B": people(rng, 50, 72, 0.35), "C": people(rng, 50, 69, 0.5)}
    kept = match_sites(sites, "A")
    groups = {site: Demographics.of(sites[site][kept[site]]) for site in sites}
    assert np.abs(imbalance(Demographics.of(sites["B"]), Demographics.of(sites["A"]))).max() > 0.5
    for group in groups.values():
        assert group.count >= ADVISED_CONTROLS
        assert np.abs(imbalance(group, groups["A"])).max() <= BALANCED


def test_a_small_site_loses_only_those_far_outside():
    site = np.array([[25, 0], [62, 0], [64, 0], [66, 1], [np.nan, np.nan]])
    assert match_to(site, Demographics(20, 70, 6, 0.5)).tolist() == [False, True, True, True, True]
    assert match_to(site[:2], Demographics(20, 70, 6, 0.5)).all()


def test_without_covariates_everyone_is_kept():
    unknown = np.full((20, 2), np.nan)
    assert all(kept.all() for kept in match_sites({"A": unknown, "B": unknown}, "A").values())
    assert not trend_contrasts(unknown).any()


def test_trend_contrasts_give_least_squares_slopes():
    rng = np.random.default_rng(0)
    group, values = people(rng, 20, 70, 0.5), rng.normal(size=20)
    slopes = np.linalg.lstsq(np.column_stack([group, np.ones(20)]), values, rcond=None)[0][:2]
    np.testing.assert_allclose(values @ trend_contrasts(group), slopes)


def test_no_trend_singles_out_a_person():
    group = people(np.random.default_rng(0), 12, 70, 0)
    group[0, 1] = 1
    assert not trend_contrasts(group)[:, 1].any()
    assert not trend_contrasts(group[:5]).any()
