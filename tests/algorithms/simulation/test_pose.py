import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.simulation.pose import fit_to_mni
from smallvessel.algorithms.simulation.tissues import Tissue, tissues_from_labels


@pytest.mark.parametrize("angles", [(0, 0, 0), (15, 0, 8), (-10, 7, -6)])
def test_the_midplane_is_found_though_one_hippocampus_has_wasted(toy_label_map, angles):
    tissue = np.pad(tissues_from_labels(toy_label_map), 10)
    left = tissue[: len(tissue) // 2]
    left[left == Tissue.HIPPOCAMPUS] = Tissue.CORTEX
    turn, centre = Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), np.array(tissue.shape) / 2
    right = fit_to_mni(ndimage.affine_transform(tissue, turn, centre - turn @ centre, order=0))[0, :3]
    assert np.degrees(np.arccos(min(right @ turn[0] / np.linalg.norm(right), 1))) < 3
