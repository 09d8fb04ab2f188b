import numpy as np
import pytest

from smallvessel.algorithms.image.signal import remove_offset

LEVELS = np.array([0, 8, 100, 145])  # outside, CSF, white matter, lesion
LABELS = np.random.default_rng(0).choice(4, (40, 40, 40), p=[0.6, 0.08, 0.3, 0.02])
BRAIN = LABELS > 0
SCAN = np.abs(LEVELS[LABELS] + np.random.default_rng(1).normal(0, 5, LABELS.shape)) * BRAIN


@pytest.mark.parametrize(
    "stored",
    [
        SCAN,
        SCAN + 100,
        (SCAN - SCAN.mean()) / SCAN.std(),
        np.where(BRAIN, (SCAN - SCAN[BRAIN].mean()) / SCAN[BRAIN].std(), 0),
        np.where(BRAIN, SCAN, -100),
        np.where(BRAIN, SCAN, -1024),
    ],
    ids=["plain", "offset", "z-scored", "z-scored in the brain", "fill", "deep fill"],
)
def test_contrast_survives_however_the_scan_was_scaled(stored):
    signal = remove_offset(stored.astype(np.float32))
    assert signal[LABELS == 3].mean() / signal[LABELS == 2].mean() == pytest.approx(1.45, abs=0.02)
    assert signal[~BRAIN].max() < 1e-4
