"""Visits of a small made-up head, whose FA and MD are known at every point."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.incident_wmh import means_in_regions
from smallvessel.algorithms.diffusion.longitudinal import LOWEST_CORRELATION, project_together, without_tilts
from smallvessel.algorithms.diffusion.normalization import Target
from smallvessel.algorithms.diffusion.person_template import TensorVisit, build_person_template
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

GRID = Grid((44, 48, 40), np.array([[2.0, 0, 0, -44], [0, 2, 0, -48], [0, 0, 2, -40], [0, 0, 0, 1]]))
POINTS = GRID.points()


def depth(points):
    return np.linalg.norm(points / (36, 40, 32), axis=-1)


BRAIN = depth(POINTS) < 1
TARGET = Target(Volume(np.zeros((*GRID.shape, 2)), GRID.affine), BRAIN, BRAIN)
SKELETON = Volume((POINTS[..., 0] % 12 == 0) & (depth(POINTS) < 0.75), GRID.affine)


def pose(degrees, shift):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xz", degrees, degrees=True).as_matrix(), shift
    return matrix


def texture(seed, points):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=GRID.shape), 2)
    return sample(Volume(field / field.std(), GRID.affine), points, extend=True)


def scan(placed=None, bend_mm=0.0, md=lambda values: values, top=np.inf, person=0):
    """Sheets of high FA, 12 mm apart. The visit's warp knows its pose, but not how it is bent."""
    placed = np.eye(4) if placed is None else placed
    at = transform_points(np.linalg.inv(placed), POINTS)
    at[..., 1] += bend_mm * np.exp(-(np.linalg.norm(at - (0, 12, 0), axis=-1) ** 2) / (2 * 22**2))
    scanned = POINTS[..., 2] < top
    mask = (depth(at) < 1) & scanned
    fa = (0.35 + 0.15 * np.cos(at[..., 0] * np.pi / 6)) * (1 + 0.2 * texture(person, at))
    maps = [Volume(values * mask, GRID.affine) for values in (fa, md(7e-4 + 6e-5 * texture(person + 1, at)))]
    return TensorVisit(*maps, mask, scanned, Warp.from_affine(placed, GRID))


def together(*visits, excluded=()):
    return project_together(visits, build_person_template(visits, TARGET), SKELETON, excluded)


@pytest.fixture(scope="module")
def rescans():
    return scan(pose((0, 5), (1, 0, 1))), scan(pose((12, -8), (-1, 3, 0)), bend_mm=3)


def test_a_rescan_is_read_at_the_same_tissue_in_either_order(rescans):
    shared, swapped = together(*rescans), together(*reversed(rescans))
    assert np.corrcoef(shared.values["md"])[0, 1] > 0.99, "MD takes no part in the registration"
    assert shared.markers(0) == pytest.approx(shared.markers(1), rel=0.015)
    for visit in (0, 1):
        assert shared.markers(visit) == pytest.approx(swapped.markers(1 - visit), rel=1e-4)


def test_known_rises_are_recovered_over_three_visits():
    higher = scan(pose((8, 0), (1, 1, 0)), 2, md=lambda values: 1.03 * values)
    wider = scan(pose((0, -9), (0, 1, 1)), -2, md=lambda values: 7e-4 + 1.1 * (values - 7e-4))
    shared = together(scan(pose((-5, 4), (1, 0, 1))), higher, wider)
    first, second, third = map(shared.markers, range(3))
    assert second["skeleton_md"] / first["skeleton_md"] == pytest.approx(1.03, abs=0.002)
    assert third["psmd"] / first["psmd"] == pytest.approx(1.1, abs=0.015)


def test_what_one_visit_lacks_or_excludes_is_measured_at_none():
    damage, infarct, later = POINTS[..., 2] > 12, POINTS[..., 1] < -18, POINTS[..., 0] > 18
    first = scan(md=lambda values: np.where(damage | infarct | later, 1.2e-3, values))
    second = replace(scan(top=11), excluded=infarct, further={"free_water": first.fa})
    shared = together(first, second, excluded=[Volume(later, GRID.affine)])
    assert shared.markers(0) == pytest.approx(shared.markers(1), rel=0.005)
    assert "skeleton_free_water" not in shared.markers(1)
    left = (SKELETON.data & ~(damage | infarct | later)).sum() / SKELETON.data.sum()
    assert 0.8 * left < shared.measured_share <= left


def test_a_tilt_across_the_head_goes_and_a_lesion_on_one_side_stays():
    points = POINTS[BRAIN]
    first = 7e-4 + 6e-5 * texture(1, points)
    second = first * np.where(np.linalg.norm(points - (20, 0, 0), axis=1) < 10, 1.5, 1.03)
    level = without_tilts(np.array([first, second * np.exp(1e-3 * points[:, 1])]), points)
    np.testing.assert_allclose(level[1] / level[0], second / first, rtol=2e-3)


def test_another_person_correlates_poorly(rescans):
    assert together(rescans[0], scan(person=5)).correlation(0, 1) < LOWEST_CORRELATION


def test_means_are_taken_where_the_flair_says_and_away_from_csf():
    flair = Grid((60, 60, 8), np.diag([0.5, 0.5, 4, 1]))
    to_flair = pose((0, 90), (30, 0, 0))  # the FLAIR's y is the DWI's x
    y = flair.points()[..., 1]
    md = np.where(POINTS[..., 0] > 21, 3e-3, 7e-4 + 1e-5 * POINTS[..., 0])
    regions = {"rim": y == 5, "beside_csf": y >= 18, "speck": (y == 5) & (flair.points()[..., 0] == 0)}
    means = means_in_regions(
        Volume(0.4 + 0 * md, GRID.affine),
        Volume(md, GRID.affine),
        np.ones(GRID.shape, bool),
        Warp.from_affine(to_flair, GRID),
        {name: Volume(region, flair.affine) for name, region in regions.items()},
    )
    assert (means["rim_fa"], means["rim_md"], means["beside_csf_md"]) == pytest.approx((0.4, 7.5e-4, 8.9e-4))
    assert means["speck_md"] is None
