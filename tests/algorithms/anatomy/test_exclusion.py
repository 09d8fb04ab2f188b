import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.exclusion import exclusion_flags, mask_on_grid, require_plausible
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Grid, Volume

FINE = Grid((60, 60, 60), np.eye(4))


def ball(centre, radius):
    return np.linalg.norm(FINE.points() - centre, axis=-1) < radius


@pytest.mark.parametrize("seed", range(6))
def test_each_lesion_keeps_its_volume_and_place_on_thick_oblique_slices(seed):
    rng = np.random.default_rng(seed)
    axes = Rotation.from_rotvec(rng.normal(0, 0.15, 3)).as_matrix() * [0.9, 0.9, 7]
    grid = Grid((90, 90, 12), nib.affines.from_matvec(axes, rng.uniform(27, 33, 3) - axes @ [45, 45, 6]))
    lesions = {(18, 20, 30): ball((18, 20, 30), 10), (46, 44, 30): ball((46, 44, 30), 2.5)}
    moved = mask_on_grid(Volume(np.any(list(lesions.values()), 0), FINE.affine), grid)
    for centre, lesion in lesions.items():
        points = grid.points()[moved & (np.linalg.norm(grid.points() - centre, axis=-1) < 18)]
        assert len(points) * grid.voxel_ml == pytest.approx(lesion.sum() / 1000, rel=0.05, abs=0.02)
        assert np.linalg.norm(points.mean(0) - centre) < 3.6  # half a slice


def test_a_whole_territory_may_be_excluded_but_not_the_brain():
    brain = ball((30, 30, 30), 25)
    require_plausible(brain & (FINE.points()[..., 0] < 27), brain)
    with pytest.raises(InputError, match=r"covers 9\d% of the brain"):
        require_plausible(~ball((30, 30, 30), 8), brain)


def test_a_mask_that_misses_the_brain_is_flagged():
    brain = ball((30, 30, 30), 20)
    assert not exclusion_flags(ball((30, 30, 46), 6), brain)
    assert set(exclusion_flags(ball((6, 6, 6), 6), brain)) == {"lesion_outside_brain"}
