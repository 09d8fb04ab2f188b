"""Painting over WMH in a T1w, where they are dark enough to pass for grey matter or CSF."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.morphology import components_touching, dilate, erode
from smallvessel.algorithms.image.resample import downsample, resample, smooth
from smallvessel.algorithms.image.signal import stored_levels
from smallvessel.algorithms.image.volume import Volume, bounding_box

_RIM_MM = 1.5  # the partial volume around a lesion
_DEPTH_MM = 2.0  # of the white matter that is copied, to be clear of the cortex's partial volume
_REACHES_MM = (20.0, 8.0, 4.0)  # Gaussian SDs; each takes over from the last where it finds enough
_FLUID = 0.45  # of white matter's signal
_FEWEST_DONORS = 100


def fill_lesions(t1w: Volume, wmh: NDArray, white: NDArray, seed: int = 0) -> Volume:
    """Give WMH the level and the noise of the normal white matter around them. All else keeps its value.

    The masks lie on the T1w's grid, and `white` holds the WMH too. A mask from thick slices spills into the
    ventricles, so fluid that runs on outside it is spared.
    """
    if not wmh.any():
        return t1w
    box = bounding_box(wmh, _REACHES_MM[0] / t1w.spacing)
    scan, wmh, white = t1w.cropped(box), wmh[box], white[box] | wmh[box]
    near = dilate(wmh, _RIM_MM, scan.spacing)
    donors = erode(white, max(_DEPTH_MM, scan.spacing.min()), scan.spacing) & ~near
    if np.count_nonzero(donors) < _FEWEST_DONORS:
        return t1w
    # Labels from the FLAIR take in some cortex, which is darker.
    level = _local_mean(scan, donors)
    residuals = scan.data - level
    upper = np.diff(np.percentile(residuals[donors], (50, 84)))[0]
    donors &= abs(residuals - np.median(residuals[donors])) <= 2.5 * upper
    level = _local_mean(scan, donors)

    zero = stored_levels(t1w.data).zero
    dark = scan.data - zero < _FLUID * (level - zero)
    fluid = components_touching(dark, dark & ~near)
    painted = (wmh | (near & white & (scan.data < level - upper))) & ~fluid
    noise = np.random.default_rng(seed).normal(0, _noise(scan, donors), np.count_nonzero(painted))
    filled = t1w.data.copy()
    filled[box][painted] = level[painted] + noise
    return t1w.with_data(filled)


def _local_mean(scan: Volume, donors: NDArray) -> NDArray:
    sums = downsample(scan.with_data(np.stack([scan.data * donors, donors], -1)), np.maximum(scan.spacing, 3))
    level = np.full(sums.shape[:3], np.median(scan.data[donors]))
    for sigma in _REACHES_MM:
        total, weight = np.moveaxis(smooth(sums, sigma).data, -1, 0)
        level = (total + 0.01 * level) / (weight + 0.01)
    return resample(sums.with_data(level), scan.grid, extend=True).data


def _noise(scan: Volume, donors: NDArray) -> float:
    axis = int(np.argmin(scan.spacing))
    steps = np.diff(scan.data, axis=axis)[np.delete(donors, 0, axis) & np.delete(donors, -1, axis)]
    return float(steps.std()) / np.sqrt(2) if steps.size else 0.0
