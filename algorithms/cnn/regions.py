"""The classes of the regional map that stage one draws."""

from enum import IntEnum


class Region(IntEnum):
    """Labels of the regional map. The values are part of the model format."""

    OUTSIDE = 0
    SULCAL_CSF = 1
    LATERAL_VENTRICLE = 2  # with its choroid plexus
    OTHER_VENTRICLE = 3  # third and fourth
    CORTEX = 4  # with the amygdala
    HIPPOCAMPUS = 5
    DEEP_GREY = 6
    CEREBELLUM = 7
    BRAINSTEM = 8
    WHITE_MATTER = 9
    LESION = 10  # a first guess, which keeps lesions out of the intensity reference


VENTRICLES = (Region.LATERAL_VENTRICLE, Region.OTHER_VENTRICLE)
ALL_WHITE_MATTER = (Region.WHITE_MATTER, Region.LESION)

# What stage two sees of the map, one input channel each. Cortex is withheld: a lesion that stage
# one took for cortex would otherwise be lost for good.
CONTEXT = ((Region.SULCAL_CSF,), VENTRICLES, (Region.HIPPOCAMPUS,))
