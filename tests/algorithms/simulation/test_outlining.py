import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.simulation.lesions import Disease
from smallvessel.algorithms.simulation.outlining import outline, without_lining


def on_clean_scan(excess, signal, *how):
    return outline(excess, signal, signal, *how)


def disc(radius, level):
    return level * (np.hypot(*(np.indices((64, 64)) - 32)) <= radius)[None]


@pytest.mark.parametrize("disease", Disease)
@pytest.mark.parametrize("thickness_mm", [1, 7])
def test_a_bright_lesion_is_outlined_whole_and_bright_normal_tissue_is_not(disease, thickness_mm):
    lesion = disc(12, 0.6)
    assert np.array_equal(on_clean_scan(lesion, 1 + lesion, 0.6, disease, thickness_mm), lesion > 0)
    assert not on_clean_scan(0 * lesion, 1 + lesion, 0.6, disease, thickness_mm).any()


def test_a_faint_sheet_counts_only_in_vascular_disease():
    sheet = disc(20, 0.26)
    assert np.array_equal(on_clean_scan(sheet, 1 + sheet, 0.5, Disease.VASCULAR, 6), sheet > 0)
    assert not on_clean_scan(sheet, 1 + sheet, 0.5, Disease.FOCAL, 6).any()


def test_noise_moves_a_soft_edge_and_makes_no_lesion_elsewhere():
    lesion = ndimage.gaussian_filter(disc(12, 0.6), (0, 3, 3))
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.25, lesion.shape), (0, 1, 1))
    clean = on_clean_scan(lesion, 1 + lesion, 0.6, Disease.VASCULAR, 6)
    noisy = outline(lesion, 1 + lesion, 1 + lesion + noise, 0.6, Disease.VASCULAR, 6)
    assert noise[noisy & ~clean].mean() > 0.03
    assert noise[clean & ~noisy].mean() < -0.03
    assert not noisy[lesion < 0.01].any()


@pytest.mark.parametrize("pixel_mm", [0.5, 1.0])
def test_a_pencil_thin_lining_is_left_out_but_not_a_band_or_a_thin_lesion_elsewhere(pixel_mm):
    x, y = np.indices((round(60 / pixel_mm),) * 2) * pixel_mm
    lining, band = (x >= 10) & (x < 12) & (y < 20), (x >= 10) & (x < 14) & (y >= 30)
    streak = (x >= 30) & (x < 31)
    (kept,) = without_lining((lining | band | streak)[None], (x < 10)[None], pixel_mm)
    assert np.array_equal(kept, band | streak)
