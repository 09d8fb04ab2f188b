"""WMH volumes, in all and by place."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.anatomy.labels import Lobe, Structure, Tissue
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, distance_to, nearest_label
from smallvessel.algorithms.image.volume import Volume, bounding_box

PERIVENTRICULAR_MM = 10.0
LAYERS = 4
_LOWEST_CONTRAST = 1.1
_MOST_OUTSIDE = 0.05


def volume_markers(wmh: Volume, tissues: NDArray, structures: NDArray, lobes: NDArray) -> dict[str, float]:
    """Volumes in ml and the count of lesions. Each way of dividing the WMH adds up to its total."""
    box = bounding_box((tissues > 0) | wmh.data)
    lesion, tissues, structures, lobes = wmh.data[box], tissues[box], structures[box], lobes[box]
    if (lesion & (lobes == 0)).any():  # a mask may stray outside the skull
        lobes = nearest_label(lobes, wmh.spacing)
    cortex = (tissues == Tissue.GREY_MATTER) & (structures == 0) & ~lesion
    from_ventricles = distance_to(structures == Structure.LATERAL_VENTRICLES, wmh.spacing)[lesion]
    from_cortex = distance_to(cortex, wmh.spacing)[lesion]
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
