"""The filter of order 0, on a phantom of tissue with pools of CSF, scanned at known resolutions and noise."""

import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.harmonization.mean_signal import MeanFilter
from smallvessel.algorithms.harmonization.sharpness import diffuse
from smallvessel.algorithms.harmonization.shells import ShellScan, site_quality
from smallvessel.algorithms.image.volume import Volume

SHAPE = (32, 32, 32)
MASK = np.ones(SHAPE, bool)
RNG = np.random.default_rng(0)
FLUID = ndimage.gaussian_filter(RNG.normal(size=SHAPE), 2.5) > 0.055
TENSORS = ndimage.gaussian_filter(RNG.normal(size=(*SHAPE, 3, 3)), 1.0, axes=(0, 1, 2))
TENSORS -= np.trace(TENSORS, axis1=3, axis2=4)[..., None, None] * np.eye(3) / 3
DISTANCE = ndimage.distance_transform_edt(~FLUID)
POINTS = np.argwhere(DISTANCE > 1.9).T + RNG.uniform(-0.5, 0.5, (3, np.count_nonzero(DISTANCE > 1.9)))


def scanned(blur, noise, b=1000, b0s=3, seed=1, lesion=0.0, true_b=None, coil=0.0):
    axes, rng = hemisphere(24), np.random.default_rng(seed)
    rate = 0.8 + 0.8 * np.einsum("ni,...ij,nj->...n", axes, TENSORS, axes)
    rate[10:18, 10:18, 10:18] += lesion
    weighted = np.exp(-(true_b or b) / 1000 * np.where(FLUID[..., None], 3, rate))
    signal = (1 + FLUID[..., None]) * np.concatenate([np.ones((*SHAPE, b0s)), weighted], -1)
    for weight in (0.15, blur):
        for axis in range(3):
            signal = ndimage.correlate1d(signal, [weight, 1 - 2 * weight, weight], axis, mode="nearest")
    signal *= np.exp(coil * np.linspace(-1, 1, SHAPE[0]))[:, None, None, None]
    dwi = Volume((signal + noise * rng.normal(size=signal.shape)).astype(np.float32), np.diag([2, 2, 2, 1]))
    table = Gradients(np.repeat([0.0, b], [b0s, 24]), np.vstack([np.zeros((b0s, 3)), axes]))
    return ShellScan(dwi, table, MASK, 4)


def md_of(dwi, gradients):
    return -np.log(dwi.data[..., ~gradients.is_b0].mean(-1) / dwi.data[..., gradients.is_b0].mean(-1))


def width(dwi, gradients):
    values = ndimage.map_coordinates(md_of(dwi, gradients), POINTS, order=1, mode="nearest")
    return np.ptp(np.percentile(values, [5, 95]))


def harmonized(scan, mean_filter):
    return scan.scaled(np.ones((MASK.sum(), 3)), 0, mean_filter), scan.gradients


@pytest.mark.parametrize(
    ("reference", "site"),
    [((0, 0.03), (0.18, 0.04)), ((0.18, 0.03), (0, 0.02)), ((0, 0.03), (0, 0.07)), ((0, 0.07), (0, 0.02))],
    ids=["blurred", "sharper", "noisier", "quieter"],
)
def test_a_site_s_width_of_md_becomes_the_reference_s(reference, site):
    goal, scan = scanned(*reference), scanned(*site, seed=2)
    quality = site_quality([scan.measure()[0]], site_quality([goal.measure()[0]], None))
    assert quality.mean_filter.weight == pytest.approx(reference[0] - site[0], abs=0.025)
    wanted = width(goal.dwi, goal.gradients)
    before, after = (
        abs(width(*one) - wanted)
        for one in ((scan.dwi, scan.gradients), harmonized(scan, quality.mean_filter))
    )
    assert after < 0.25 * before and before > 0.2 * wanted


@pytest.mark.parametrize("true_b", [920, 1100])
def test_stronger_or_weaker_gradients_leave_a_lesion_s_contrast_as_at_the_reference(true_b):
    goal, scan = scanned(0, 0.01, lesion=0.5), scanned(0, 0.01, lesion=0.5, seed=2, true_b=true_b)
    quality = site_quality([scan.measure()[0]], site_quality([goal.measure()[0]], None))
    assert quality.mean_filter.power == pytest.approx(1000 / true_b, rel=0.01)
    wanted, found = md_of(goal.dwi, goal.gradients), md_of(*harmonized(scan, quality.mean_filter))
    lesion, around = (np.s_[11:17, 11:17, 11:17], np.s_[20:])
    for part in (lesion, around):
        assert np.median((found / wanted)[part][DISTANCE[part] > 2]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("b", "b0s"), [(1000, 1), (1400, 6), (700, 3)])
def test_the_noise_level_is_that_between_two_scans(b, b0s):
    first, second = (scanned(0, 0.02, b, b0s, seed) for seed in (1, 2))
    difference = md_of(first.dwi, first.gradients) - md_of(second.dwi, second.gradients)
    seen = diffuse(difference, MASK, 1 / 12)[DISTANCE > 3].std() / np.sqrt(2)
    assert first.measure()[0].mean_noise == pytest.approx(seen, rel=0.08)


def test_noise_that_grows_away_from_the_coil_becomes_as_even_as_the_reference_s():
    def one_side_over_the_other(images):
        difference = md_of(*images[0]) - md_of(*images[1])
        noise = np.where(DISTANCE > 3, diffuse(difference, MASK, 1 / 12), np.nan)
        return np.nanstd(noise[:10]) / np.nanstd(noise[-10:])

    scans = [scanned(0, 0.04, seed=seed, coil=0.5) for seed in (2, 3)]
    quality = site_quality([scans[0].measure()[0]], site_quality([scanned(0, 0.03).measure()[0]], None))
    assert one_side_over_the_other([(scan.dwi, scan.gradients) for scan in scans]) > 1.8
    assert one_side_over_the_other([harmonized(scan, quality.mean_filter) for scan in scans]) < 1.3


def test_a_scan_like_the_reference_is_left_alone_and_a_lesion_keeps_its_md():
    scan = scanned(0, 0.04, lesion=0.3)
    detail, before = scan.measure()[0], md_of(scan.dwi, scan.gradients)
    own = detail.mean_noise
    assert (
        np.abs(md_of(*harmonized(scan, MeanFilter(0, own, 1, detail.unevenness))) - before).max() < 0.1 * own
    )
    core = np.zeros(SHAPE, bool)
    core[11:17, 11:17, 11:17] = True
    after = md_of(*harmonized(scan, MeanFilter(0, own / 2)))
    assert after[core & ~FLUID].mean() == pytest.approx(before[core & ~FLUID].mean(), rel=0.01)
