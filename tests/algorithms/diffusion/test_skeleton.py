import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.normalization import normalize
from smallvessel.algorithms.diffusion.skeleton import project, ridge
from smallvessel.algorithms.diffusion.tissue_means import region_means, white_matter_regions
from smallvessel.algorithms.image.resample import downsample, sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io.diffusion_template import load_skeleton, load_target
from smallvessel.resources.template import template_array

GRID = Grid((40, 21, 12), np.eye(4))
X, Y, _ = np.moveaxis(GRID.points(), -1, 0)
EVERYWHERE, IDENTITY = np.ones(GRID.shape, bool), Warp.from_affine(np.eye(4), GRID)


def volume(data):
    return Volume(data, GRID.affine)


def sheet(at, height):
    return height * np.exp(-((X - at) ** 2) / 4)


def test_the_ridge_is_the_middle_of_a_sheet():
    np.testing.assert_array_equal(ridge(volume(sheet(15, 0.6)), 0.2), X == 15)


def test_a_displaced_tract_is_found_and_md_comes_from_the_same_point():
    md = np.where(X == 17, 6e-4 + 1e-5 * Y, 9e-4)
    markers = project(volume(sheet(17, 0.6)), volume(md), EVERYWHERE, IDENTITY, volume(X == 15)).markers()
    assert markers == pytest.approx({"skeleton_fa": 0.6, "skeleton_md": 7e-4, "psmd": 1.8e-4}, rel=1e-3)


def test_the_search_stops_halfway_to_a_brighter_tract():
    fa, skeleton = np.maximum(sheet(15, 0.4), sheet(20, 0.9)), np.isin(X, (15, 20))
    found = project(volume(fa), volume(7e-4 + 0 * X), EVERYWHERE, IDENTITY, volume(skeleton)).fa.data
    np.testing.assert_allclose(found[15], 0.4, rtol=1e-4)


def test_csf_and_missing_brain_are_left_out_but_lesions_are_not():
    md = np.select([Y < 3, Y < 6], [3e-3, 1.6e-3], 7e-4)
    projection = project(volume(sheet(15, 0.6)), volume(md), Y < 18, IDENTITY, volume(X == 15))
    assert projection.measured_share == pytest.approx(15 / 21)
    assert projection.markers()["psmd"] == pytest.approx(9e-4, rel=1e-3)


def test_other_maps_are_read_where_fa_peaks_and_each_side_has_its_own_markers():
    centred = np.eye(4)
    centred[0, 3] = -20
    fa, md = sheet(9, 0.6) + sheet(31, 0.4), np.where(X < 20, 6e-4 + 1e-5 * Y, 9e-4)
    water = np.select([Y == 0, X == 9, X == 31], [np.nan, 0.1, 0.3], 0.9)
    fa, md, water, skeleton = (Volume(data, centred) for data in (fa, md, water, np.isin(X, (11, 30))))
    projection = project(fa, md, EVERYWHERE, IDENTITY, skeleton)
    assert projection.markers({"free_water": water})["skeleton_free_water"] == pytest.approx(0.2)
    left = {"psmd": 1.8e-4, "skeleton_fa": 0.6, "skeleton_md": 7e-4, "skeleton_free_water": 0.1}
    right = {"psmd": 0, "skeleton_fa": 0.4, "skeleton_md": 9e-4, "skeleton_free_water": 0.3}
    expected = {f"{k}_left": v for k, v in left.items()} | {f"{k}_right": v for k, v in right.items()}
    assert projection.markers_by_side({"free_water": water}) == pytest.approx(expected, rel=1e-3, abs=1e-9)


def test_the_search_neither_ends_in_an_excluded_lesion_nor_escapes_from_one():
    excluded = ((X == 15) & (Y < 4)) | ((X == 17) & (Y > 17))
    maps = volume(sheet(17, 0.6)), volume(7e-4 + 0 * X)
    measured = project(*maps, EVERYWHERE, IDENTITY, volume(X == 15), excluded).md.data > 0
    np.testing.assert_array_equal(measured, (X == 15) & (Y >= 4) & (Y <= 17))


def test_tissue_means_keep_lesions_apart():
    md = volume(np.select([X < 5, X < 12, X < 13], [3e-3, 1.3e-3, 1e-3], 7e-4))
    means = region_means({"md": md}, white_matter_regions(md, EVERYWHERE, 1.0 * (X < 30), 1.0 * (X < 12)))
    assert means == pytest.approx(
        {"wm_md": (7 * 1.3 + 1 + 17 * 0.7) / 25e3, "wmh_md": 1.3e-3, "nawm_md": 7e-4}
    )
    assert region_means({"md": md}, white_matter_regions(md, EVERYWHERE, 1.0 + X, 0 * X))["wmh_md"] is None


def test_the_shipped_skeleton_lies_in_white_matter():
    skeleton = load_skeleton().data
    assert skeleton.sum() > 80_000
    assert template_array("WM")[0][skeleton].mean() > 0.9


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.slow
def test_a_turned_half_brain_is_placed_and_not_stretched(padded):
    target, pose = load_target(), np.eye(4)
    pose[:3, :3], pose[:3, 3] = (
        0.9 * Rotation.from_euler("xz", [25, -50], degrees=True).as_matrix(),
        (90, -40, 60),
    )
    small = downsample(target.channels, 3.0)
    upper = small.grid.points()[..., 2] > 5
    fa, tissue = np.moveaxis(small.data, -1, 0)
    mask = (sample(target.channels.with_data(target.brain), small.grid.points(), order=0)) & upper
    maps = [Volume(data * mask, pose @ small.affine) for data in (fa, 7e-4 * (3 - 2 * tissue))]
    result = normalize(*maps, mask, upper | padded, target, sloppy=True)
    points = target.channels.grid.points()[target.cerebrum]
    seen = points[points[:, 2] > 12]
    there = result.to_template.map_points(seen)
    assert np.linalg.norm(there - transform_points(pose, seen), axis=1).mean() < 1.5
    assert np.linalg.norm(result.from_template.map_points(there) - seen, axis=1).mean() < 0.3
    assert result.coverage == pytest.approx((points[:, 2] > 5).mean(), abs=0.06)


def test_masks_of_zeros_and_ones_serve_as_booleans():
    fa, md = volume(sheet(13, 0.6)), volume(np.where(X == 13, 6e-4, 9e-4))
    markers = project(fa, md, EVERYWHERE.astype(np.uint8), IDENTITY, volume(np.uint8(X == 15))).markers()
    assert (markers["skeleton_fa"], markers["skeleton_md"]) == pytest.approx((0.6, 6e-4), rel=1e-3)
