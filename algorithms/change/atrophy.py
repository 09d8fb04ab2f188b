"""How much the brain shrank and the ventricles widened, from the alignment that the lesions use."""

import numpy as np

from smallvessel.algorithms.change.alignment import AlignedPair

_EDGE = (0.45, 0.75)  # the brightness, against white matter, over which fluid turns into brain


def atrophy_markers(pair: AlignedPair, scanner_scaling: float | None) -> dict[str, float]:
    """The warp's Jacobian, summed over each structure, and the shift of its edge that the warp has left.

    That shift is the boundary shift integral (Freeborough and Fox, IEEE TMI 1997). `scanner_scaling` is the
    factor by which the second scan makes every volume look larger.
    """
    half = (scanner_scaling or 1) ** 0.5
    ml = [
        s * (pair.grid.voxel_ml * factor) for s, factor in zip(pair.stretches, (half, 1 / half), strict=True)
    ]
    low, high = _EDGE
    solid = [np.clip((image - low) / (high - low), 0, 1) for image in pair.images]
    first, second = pair.labels
    tissue = (first.white + first.grey + second.white + second.grey) / 2
    around_ventricles = pair.smoothed(np.maximum(first.ventricles, second.ventricles), 1.5) > 0.05
    # No further out: dura and veins are bright too, and stay with the skull.
    around_brain = ((pair.smoothed(tissue, 1) > 0.5) | around_ventricles) & pair.scanned
    around_ventricles &= pair.scanned
    brain = [float((s * v).sum(where=around_brain, dtype=float)) for s, v in zip(solid, ml, strict=True)]
    fluid = [
        float(((1 - s) * v).sum(where=around_ventricles, dtype=float)) for s, v in zip(solid, ml, strict=True)
    ]
    return {
        "brain_change_percent": 100 * (brain[1] / brain[0] - 1),
        "ventricle_change_ml": fluid[1] - fluid[0] if around_ventricles.any() else np.nan,
    }
