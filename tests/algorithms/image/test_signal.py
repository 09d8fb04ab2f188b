import numpy as np
import pytest

from smallvessel.algorithms.anatomy.quality import clipping_flags
from smallvessel.algorithms.image.signal import remove_offset, stored_levels

LEVELS = np.array([0, 8, 100, 145])  # outside, CSF, white matter, lesion
RADIUS = np.linalg.norm(np.indices((50, 50, 50)).T - 24.5, axis=-1)
BRAIN = RADIUS < 22
NOISE = np.random.default_rng(1).normal(0, 5, BRAIN.shape)


def brain(fluid_share):
    labels = np.random.default_rng(0).choice(
        [1, 2, 3], BRAIN.shape, p=[fluid_share, 0.95 - fluid_share, 0.05]
    )
    return labels * BRAIN, np.abs(LEVELS[labels] + NOISE) * BRAIN


def z_scores(scan):
    return (scan - scan[BRAIN].mean()) / scan[BRAIN].std()


STORED = {
    "plain": lambda scan: scan,
    "offset": lambda scan: scan + 100,
    "z-scored": z_scores,
    "z-scored in the brain": lambda scan: z_scores(scan) * BRAIN,
    "the same in whole numbers": lambda scan: np.rint(30 * z_scores(scan)) * BRAIN,
    "offset in the brain": lambda scan: (scan + 60) * BRAIN,
    "from -1 to 1 in the brain": lambda scan: (2 * scan / scan.max() - 1) * BRAIN,
    "fill": lambda scan: np.where(BRAIN, scan, -100),
    "deep fill": lambda scan: np.where(BRAIN, scan, -1024),
}


@pytest.mark.parametrize("fluid_share", [0.2, 0.003], ids=["ordinary", "hardly any fluid"])
@pytest.mark.parametrize("form", STORED)
def test_contrast_survives_however_the_scan_was_scaled(form, fluid_share):
    labels, scan = brain(fluid_share)
    signal = remove_offset(STORED[form](scan).astype(np.float32))
    assert signal[labels == 3].mean() / signal[labels == 2].mean() == pytest.approx(1.45, abs=0.02)
    assert signal[~BRAIN].max() < 1e-4


def test_zeros_that_a_z_score_passed_over_stay_dark():
    _, scan = brain(0.2)
    head = np.rint(scan + abs(NOISE) * 4 * ~BRAIN)
    stored = np.where(head == 0, 0, (head - head.mean()) / head.std())
    assert not remove_offset(stored.astype(np.float32))[head == 0].any()


@pytest.mark.parametrize(("percentile", "flags"), [(100, set()), (99, {"clipped_intensities"})])
def test_a_window_that_cuts_off_the_lesions_is_flagged(percentile, flags):
    _, scan = brain(0.2)
    stored = np.minimum(scan, np.percentile(scan[BRAIN], percentile))
    assert set(clipping_flags(stored[BRAIN], stored_levels(stored))) == flags
