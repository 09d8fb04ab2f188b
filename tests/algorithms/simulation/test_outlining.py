import numpy as np
import pytest

from smallvessel.algorithms.simulation.lesions import Disease
from smallvessel.algorithms.simulation.outlining import outline


def disc(radius, level):
    return level * (np.hypot(*(np.indices((64, 64)) - 32)) <= radius)[None]


@pytest.mark.parametrize("disease", Disease)
@pytest.mark.parametrize("thickness_mm", [1, 7])
def test_a_bright_lesion_is_outlined_whole_and_bright_normal_tissue_is_not(disease, thickness_mm):
    lesion = disc(12, 0.6)
    assert np.array_equal(outline(lesion, 1 + lesion, 0.6, disease, thickness_mm), lesion > 0)
    assert not outline(0 * lesion, 1 + lesion, 0.6, disease, thickness_mm).any()


def test_a_faint_sheet_counts_only_in_vascular_disease():
    sheet = disc(20, 0.26)
    assert np.array_equal(outline(sheet, 1 + sheet, 0.5, Disease.VASCULAR, 6), sheet > 0)
    assert not outline(sheet, 1 + sheet, 0.5, Disease.FOCAL, 6).any()
