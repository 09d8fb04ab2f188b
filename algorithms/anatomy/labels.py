"""The numbers in our label images."""

from enum import IntEnum


class Tissue(IntEnum):
    CSF = 1
    GREY_MATTER = 2
    WHITE_MATTER = 3


class Structure(IntEnum):
    LATERAL_VENTRICLES = 1
    THIRD_AND_FOURTH_VENTRICLES = 2
    THALAMUS = 3
    CAUDATE = 4
    PUTAMEN = 5
    PALLIDUM = 6
    HIPPOCAMPUS = 7
    AMYGDALA = 8
    ACCUMBENS = 9
    BRAINSTEM = 10
    CEREBELLUM = 11


class Lobe(IntEnum):
    FRONTAL = 1
    PARIETAL = 2
    TEMPORAL = 3
    OCCIPITAL = 4
    BASAL_GANGLIA = 5  # with the thalamus and the capsules between them
    INFRATENTORIAL = 6


class Territory(IntEnum):
    """Of the cerebral arteries: anterior, middle and posterior, each with its perforators."""

    ACA = 1
    MCA = 2
    PCA = 3
    VERTEBROBASILAR = 4


VENTRICLES = (Structure.LATERAL_VENTRICLES, Structure.THIRD_AND_FOURTH_VENTRICLES)
DEEP_GREY = (
    Structure.THALAMUS,
    Structure.CAUDATE,
    Structure.PUTAMEN,
    Structure.PALLIDUM,
    Structure.ACCUMBENS,
)
