"""The simulator's tissue classes, and how they follow from a whole-head label map."""

from enum import IntEnum, auto

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.simulation.fields import distance_to


class Tissue(IntEnum):
    """Classes that differ on FLAIR. Those from `CORTEX` on are brain."""

    AIR = 0
    SKIN = auto()
    SCALP_FAT = auto()
    ORBIT_FAT = auto()
    SOFT = auto()
    MUSCLE = auto()
    MUCOSA = auto()
    EYE = auto()
    BONE = auto()
    MARROW = auto()
    VEIN = auto()
    DURA = auto()
    CISTERN_VESSEL = auto()
    CSF = auto()
    MIDLINE_VENTRICLE = auto()
    VENTRICLE = auto()
    PLEXUS = auto()
    CORTEX = auto()
    AMYGDALA = auto()
    HIPPOCAMPUS = auto()
    CEREBELLAR_CORTEX = auto()
    SEPTUM = auto()
    CAUDATE = auto()
    PUTAMEN = auto()
    PALLIDUM = auto()
    THALAMUS = auto()
    DIENCEPHALON = auto()
    BRAINSTEM = auto()
    CEREBELLAR_WHITE = auto()
    WHITE = auto()


LESION_LABELS = (25, 57, 77)
_LEFT_VENTRICLE, _RIGHT_VENTRICLE, _ARTERY = 4, 43, 502
# Tissue: its FreeSurfer and SynthSeg numbers, and its region. Other numbers are soft tissue.
_TABLE: dict[Tissue, tuple[tuple[int, ...], Region]] = {
    Tissue.AIR: ((0,), Region.OUTSIDE),
    Tissue.SKIN: ((511,), Region.OUTSIDE),
    Tissue.MUSCLE: ((508, 530), Region.OUTSIDE),
    Tissue.MUCOSA: ((509,), Region.OUTSIDE),
    Tissue.EYE: ((506,), Region.OUTSIDE),
    Tissue.BONE: ((515,), Region.OUTSIDE),
    Tissue.MARROW: ((516,), Region.OUTSIDE),
    Tissue.VEIN: ((514, _ARTERY), Region.OUTSIDE),
    Tissue.DURA: ((), Region.SULCAL_CSF),
    Tissue.CISTERN_VESSEL: ((), Region.SULCAL_CSF),
    Tissue.CSF: ((24, 72), Region.SULCAL_CSF),
    Tissue.MIDLINE_VENTRICLE: ((14, 15), Region.OTHER_VENTRICLE),
    Tissue.VENTRICLE: ((_LEFT_VENTRICLE, _RIGHT_VENTRICLE, 5, 44), Region.LATERAL_VENTRICLE),
    Tissue.PLEXUS: ((31, 63, 136, 137, 163, 164), Region.LATERAL_VENTRICLE),
    Tissue.CORTEX: ((3, 42), Region.CORTEX),
    Tissue.AMYGDALA: ((18, 54), Region.CORTEX),
    Tissue.HIPPOCAMPUS: ((17, 53), Region.HIPPOCAMPUS),
    Tissue.CEREBELLAR_CORTEX: ((8, 47), Region.CEREBELLUM),
    Tissue.SEPTUM: ((), Region.WHITE_MATTER),
    Tissue.CAUDATE: ((11, 50, 26, 58), Region.DEEP_GREY),
    Tissue.PUTAMEN: ((12, 51, 30, 62), Region.DEEP_GREY),
    Tissue.PALLIDUM: ((13, 52), Region.DEEP_GREY),
    Tissue.THALAMUS: ((10, 49), Region.DEEP_GREY),
    Tissue.DIENCEPHALON: ((28, 60, 85), Region.BRAINSTEM),
    Tissue.BRAINSTEM: ((16, 512), Region.BRAINSTEM),
    Tissue.CEREBELLAR_WHITE: ((7, 46), Region.CEREBELLUM),
    Tissue.WHITE: ((2, 41, *LESION_LABELS), Region.WHITE_MATTER),
}
REGION_OF = np.array([_TABLE.get(t, ((), Region.OUTSIDE))[1] for t in Tissue], np.uint8)


def tissues_from_labels(labels: NDArray) -> NDArray[np.uint8]:
    """Tissue classes of a 1 mm label map, with the fat, dura and septum that it does not name."""
    lookup = np.full(max(int(labels.max()), 600) + 1, Tissue.SOFT, np.uint8)
    for kind, (numbers, _) in _TABLE.items():
        lookup[list(numbers)] = kind
    tissue = lookup[labels]

    soft, bone = tissue == Tissue.SOFT, tissue == Tissue.BONE
    from_bone = distance_to(bone, 3)
    under_skin = distance_to(tissue == Tissue.SKIN, 6) < 5
    tissue[soft & under_skin & (from_bone > 1.5)] = Tissue.SCALP_FAT
    tissue[soft & (distance_to(tissue == Tissue.MUSCLE, 8) < 7)] = Tissue.ORBIT_FAT
    tissue[bone & (distance_to(~bone & (tissue != Tissue.MARROW), 3) > 2.1)] = Tissue.MARROW
    tissue[(tissue == Tissue.CSF) & (from_bone < 1.2)] = Tissue.DURA
    near_brain = distance_to(tissue >= Tissue.CORTEX, 6) < 5
    tissue[(labels == _ARTERY) & near_brain] = Tissue.CISTERN_VESSEL

    gap = distance_to(labels == _LEFT_VENTRICLE, 7) + distance_to(labels == _RIGHT_VENTRICLE, 7)
    # FreeSurfer calls most of the septum plexus.
    between = (gap < 5.5) & np.isin(tissue, (Tissue.WHITE, Tissue.PLEXUS))
    tissue[between | (gap < 1.2)] = Tissue.SEPTUM
    return tissue
