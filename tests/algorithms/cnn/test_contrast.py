import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.cnn.contrast import mottle, with_mottle
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.image.volume import Volume

LESION, STEM = np.s_[40:60, 40:60, 8:12], np.s_[:8]


def head(seed=0, contrast=1.0, noise=0.0):
    """Uneven white matter with a lesion and a brainstem, on 4 mm slices."""
    rng = np.random.default_rng(seed)
    excess = ndimage.gaussian_filter(rng.normal(size=(100, 100, 24)), (4, 4, 1))
    excess *= 0.05 / excess.std()
    regions = np.full(excess.shape, Region.WHITE_MATTER, np.uint8)
    excess[LESION], regions[LESION] = 0.6, Region.LESION
    excess[STEM], regions[STEM] = 0.15, Region.BRAINSTEM
    data = 1 + contrast * excess + rng.normal(0, noise, excess.shape)
    return Volume(data.astype(np.float32), np.diag([1, 1, 4, 1.0])), regions


@pytest.mark.parametrize("seed", range(3))
def test_mottle_is_the_spread_of_the_band_passed_white_matter(seed):
    scan, regions = head(seed)
    white = (regions == Region.WHITE_MATTER).astype(float)
    fine, coarse = (
        ndimage.gaussian_filter(scan.data * white, mm / scan.spacing)[white > 0]
        / ndimage.gaussian_filter(white, mm / scan.spacing)[white > 0]
        for mm in (3, 10)
    )
    assert mottle(scan, regions) == pytest.approx(np.std(fine - coarse), rel=0.1)


def test_noise_bias_and_lesions_hardly_move_it():
    scan, regions = head()
    clean = mottle(scan, regions)
    tilted = scan.with_data(scan.data + np.linspace(-0.03, 0.03, 100, dtype=np.float32)[:, None])
    assert mottle(tilted, regions) == pytest.approx(clean, rel=0.03)
    assert mottle(*head(noise=0.05)) == pytest.approx(clean, rel=0.03)
    assert mottle(scan.with_data(scan.data + (regions == Region.LESION)), regions) == pytest.approx(clean)


@pytest.mark.parametrize("contrast", [0.8, 1.25])
def test_a_lesion_is_as_bright_after_scaling_whatever_the_scans_contrast(contrast):
    scan, regions = head(contrast=contrast)
    scaled = with_mottle(scan, regions, mottle(*head()))
    np.testing.assert_allclose(scaled[LESION], 1.6, rtol=1e-3)
    kept = (scan.data < 1) | (regions == Region.BRAINSTEM)
    assert np.array_equal(scaled[kept], scan.data[kept])


def test_flat_white_matter_gets_no_more_than_the_greatest_gain():
    scan, regions = head()
    flat = scan.with_data(1 + np.float32(0.6) * (regions == Region.LESION))
    assert with_mottle(flat, regions, 0.03).max() == pytest.approx(1 + 0.6 * 1.33)


def test_nothing_is_scaled_for_a_model_without_a_mottle_or_with_too_little_white_matter():
    scan, regions = head()
    assert np.array_equal(with_mottle(scan, regions, 0), scan.data)
    regions[14:] = Region.CORTEX
    regions[:, 20:] = Region.CORTEX
    assert np.isnan(mottle(scan, regions))
    assert np.array_equal(with_mottle(scan, regions, 0.03), scan.data)
