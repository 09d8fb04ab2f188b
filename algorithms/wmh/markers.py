"""WMH volumes, in all and by place."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.anatomy.labels import Lobe, Structure, Tissue
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, distances_at, nearest_label
from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box

PERIVENTRICULAR_MM = 10.0
LAYERS = 4
_LOWEST_CONTRAST = 1.1
_MOST_OUTSIDE = 0.05
_BRIGHT = 1.35  # times normal white matter
_MOST_MISSED_ML = 3.0
_MOST_MISSED_SHARE = 0.75


def volume_markers(wmh: Volume, tissues: NDArray, structures: NDArray, lobes: NDArray) -> dict[str, float]:
    """Volumes in ml and the count of lesions. Each way of dividing the WMH adds up to its total."""
    box = bounding_box((tissues > 0) | wmh.data)
    lesion, tissues, structures, lobes = wmh.data[box], tissues[box], structures[box], lobes[box]
    if (lesion & (lobes == 0)).any():  # a mask may stray outside the skull
        lobes = nearest_label(lobes, wmh.spacing)
    cortex = (tissues == Tissue.GREY_MATTER) & (structures == 0) & ~lesion
    from_ventricles = distances_at(lesion, structures == Structure.LATERAL_VENTRICLES, wmh.spacing)
    from_cortex = distances_at(lesion, cortex, wmh.spacing)
    near = from_ventricles <= PERIVENTRICULAR_MM + 1e-3
    with np.errstate(invalid="ignore"):
        depth = from_ventricles / (from_ventricles + from_cortex)
    layer = np.minimum(np.floor(depth * LAYERS), LAYERS - 1)
    by_distance = {"periventricular": near, "deep": ~near}
    by_distance |= {f"layer{number + 1}": layer == number for number in range(LAYERS)}
    parts = by_distance | {lobe.name.lower(): lobes[lesion] == lobe for lobe in Lobe}
    markers = {f"wmh_{name}_ml": float(part.sum()) * wmh.voxel_ml for name, part in parts.items()}
    if not np.isfinite(depth).all():  # no ventricle or no cortex to measure from
        markers |= {f"wmh_{name}_ml": np.nan for name in by_distance}
    return {
        "wmh_volume_ml": np.count_nonzero(lesion) * wmh.voxel_ml,
        "wmh_count": ndimage.label(lesion, FULLY_CONNECTED)[1],
        **markers,
    }


def bright_white_matter(flair: Volume, priors: NDArray, structures: NDArray) -> NDArray[np.bool_]:
    """What outshines both white matter and cortex, deep in the template's white matter (priors to 255).

    It asks neither network nor mixture, so it holds where they fail.
    """
    cerebrum = (structures == 0) & (flair.data > 0)
    white, grey = (cerebrum & (priors[..., tissue] > 0.85 * 255) for tissue in (2, 1))
    if not white.any() or not grey.any():
        return np.zeros(white.shape, bool)
    image = smooth(flair, 0.8).data
    # The lower quartile, since half of the deep white matter can be lesion.
    floor = max(_BRIGHT * np.percentile(image[white], 25), 1.05 * np.percentile(image[grey], 75))
    return white & (image > floor)


def missed_lesions(bright: Volume, wmh: NDArray) -> dict[str, str]:
    """A flag where a mask holds little of the bright white matter."""
    total, missed = (mask.sum() * bright.voxel_ml for mask in (bright.data, bright.data & ~wmh))
    if missed < _MOST_MISSED_ML or missed < _MOST_MISSED_SHARE * total:
        return {}
    reason = f"Of {total:.1f} ml of bright white matter, {missed:.1f} ml are not in the WMH mask. Check it."
    return {"missed_wmh": reason}


def lesion_quality(wmh: NDArray, flair: NDArray, tissues: NDArray) -> tuple[dict[str, float], dict[str, str]]:
    """The lesions' contrast with normal white matter, and the reasons to doubt the mask."""
    normal = (tissues == Tissue.WHITE_MATTER) & ~wmh
    ratio = float(flair[wmh].mean() / flair[normal].mean()) if wmh.any() and normal.any() else np.nan
    outside = np.mean(tissues[wmh] == 0) if wmh.any() else 0
    flags = {}
    if ratio < _LOWEST_CONTRAST:
        flags["faint_wmh"] = f"The WMH are only {ratio:.2f} times as bright as normal white matter."
    if outside > _MOST_OUTSIDE:
        flags["wmh_outside_brain"] = f"{outside:.0%} of the WMH mask lies outside the skull. Check its space."
    return {"wmh_contrast_ratio": ratio}, flags
