"""The evaluation of Gibson et al. (2024) beyond whole-brain scores: regions, thresholds and contrast."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import ALL_WHITE_MATTER, VENTRICLES, Region
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.scores import dice, score, split_reference

SWEEP_THRESHOLDS = (0.01, *(n / 20 for n in range(1, 20)))
_GREY_AND_WHITE = (Region.CORTEX, Region.HIPPOCAMPUS, Region.DEEP_GREY, *ALL_WHITE_MATTER)


def seven_regions(regions: Volume) -> dict[str, NDArray[np.bool_]]:
    """Everything, and what lies within 1, 2 and 3 mm of the ventricles and of the cortex.

    The paper counts voxels of about 1 mm. Millimetres give the same on its grids, and mean the
    same on thick slices. A voxel beside the structure in the slice always counts.
    """
    zones = {"all": np.ones(regions.shape, bool)}
    spacing = regions.spacing / max(1, np.median(regions.spacing))
    for name, labels in (("ventricles", VENTRICLES), ("cortex", (Region.CORTEX,))):
        structure = np.isin(regions.data, labels)
        zones |= {f"{name}_{mm}mm": dilate(structure, mm, spacing) for mm in (1, 2, 3)}
    return zones


def scores_by_region(predicted: NDArray, reference: Volume, regions: Volume) -> list[dict]:
    """Dice and both volumes in each of the seven regions."""
    truth, counted = split_reference(reference.data)
    found = predicted & counted
    return [
        {
            "region": name,
            "dice": dice(found & zone, truth & zone),
            "volume_ml": np.count_nonzero(found & zone) * reference.voxel_ml,
            "reference_volume_ml": np.count_nonzero(truth & zone) * reference.voxel_ml,
        }
        for name, zone in seven_regions(regions).items()
    ]


def threshold_sweep(probability: NDArray, reference: Volume) -> list[dict]:
    """Every score at each of twenty thresholds."""
    return [{"threshold": level, **score(probability >= level, reference)} for level in SWEEP_THRESHOLDS]


def contrast_ratio(flair: NDArray, reference: NDArray, regions: NDArray) -> float:
    """(WMH − tissue) / tissue, of mean intensities; tissue is normal cerebral grey and white matter."""
    lesion, _ = split_reference(reference)
    tissue = np.isin(regions, _GREY_AND_WHITE) & (reference == 0)
    if not lesion.any() or not tissue.any():
        return np.nan
    return float(flair[lesion].mean() / flair[tissue].mean() - 1)
