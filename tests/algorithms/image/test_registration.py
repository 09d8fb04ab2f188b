import ants
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.image.ants_bridge import Stage, from_ants, register, to_ants
from smallvessel.algorithms.image.deformable import deform
from smallvessel.algorithms.image.resample import downsample, smooth
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io.images import load_warp, save_warp
from smallvessel.resources.template import template_array


@pytest.fixture(scope="module")
def brain():
    t1w, affine = template_array("T1w")
    return downsample(Volume(t1w * template_array("brain_mask")[0], affine), 4)


@pytest.fixture(scope="module")
def truth(brain):
    noise = np.random.default_rng(0).standard_normal((*brain.shape, 3))
    field = smooth(brain.with_data(noise), 20).data
    return Warp(brain.with_data(2.5 * field / field[10:-10, 10:-10, 10:-10].std()))


@pytest.mark.slow
def test_a_known_warp_is_found_at_least_as_well_as_by_ants_syn(brain, truth, tmp_path):
    fixed = truth.pull(brain, brain.grid)
    points = brain.grid.points()[fixed.data > 0.3]

    def error(found):
        return np.linalg.norm(
            found.to_fixed(brain.grid).map_points(points) - truth.map_points(points), axis=1
        )

    ours = deform(fixed, brain, np.eye(4), ((8, 20), (4, 30)))
    theirs = register(fixed, brain, tmp_path, [Stage("SyN", (2, 1), (20, 10), "MeanSquares")])
    before = np.linalg.norm(truth.map_points(points) - points, axis=1).mean()
    assert error(theirs).mean() < 0.7 * before
    assert error(ours).mean() < min(0.35 * before, error(theirs).mean())
    back = ours.to_moving(brain.grid).map_points(ours.to_fixed(brain.grid).map_points(points))
    assert np.percentile(np.linalg.norm(back - points, axis=1), 99) < 0.3


@pytest.mark.slow
def test_a_rigid_move_is_found_the_same_way_twice_and_leaves_no_files(brain, tmp_path):
    move = np.eye(4)
    move[:3, :3], move[:3, 3] = Rotation.from_rotvec([4, -3, 5], degrees=True).as_matrix(), (3, -5, 2)
    scratch = tmp_path / "a, b [c]"
    scratch.mkdir()
    stages = [Stage("Rigid", (2, 1), (50, 30))]
    first, second = (register(brain, Volume(brain.data, move @ brain.affine), scratch, stages) for _ in "12")
    points = brain.grid.points()[brain.data > 0.3]
    assert abs(transform_points(first.affine, points) - transform_points(move, points)).max() < 1
    assert np.array_equal(first.affine, second.affine)
    assert not any(scratch.iterdir())


def test_ants_applies_a_saved_warp_as_we_do(brain, truth, tmp_path):
    path = save_warp(truth, tmp_path / "warp.nii.gz")
    theirs = from_ants(ants.apply_transforms(to_ants(brain), to_ants(brain), [str(path)]))
    ours = load_warp(path).pull(brain, brain.grid)
    assert abs(ours.data - brain.data).max() > 0.2
    np.testing.assert_allclose(ours.data[2:-2, 2:-2, 2:-2], theirs.data[2:-2, 2:-2, 2:-2], atol=2e-3)


def test_slightly_sheared_axes_reach_ants(brain):
    sheared = brain.affine.copy()
    sheared[0, 1] += 0.004
    np.testing.assert_allclose(from_ants(to_ants(Volume(brain.data, sheared))).affine, sheared, atol=0.004)
