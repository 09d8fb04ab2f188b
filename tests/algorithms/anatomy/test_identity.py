"""Telling people apart, on brains whose folds are seeded noise."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.identity import LOWEST_LIKENESS, Visit, likeness, strangers
from smallvessel.algorithms.image.resample import sample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

CORNER = (-84, -116, -20)


def grid_of(spacing):
    affine = np.diag([*spacing, 1.0])
    affine[:3, 3] = CORNER
    return Grid(tuple(int(n) for n in np.array([168, 200, 112]) // spacing), affine)


def visit(person, degrees=0.0, spacing=(2, 2, 2), top=100):
    """Its warp misses the true pose by 2 mm, as a registration to the template may."""
    fine, grid = grid_of((2, 2, 2)), grid_of(spacing)
    folds = smooth(Volume(np.random.default_rng(person).normal(size=fine.shape), fine.affine), 3)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    points = transform_points(pose, grid.points())
    brain = (np.square((points - (0, -15, 10)) / (70, 88, 68)).sum(-1) < 1) & (points[..., 2] < top)
    noise = np.random.default_rng(9).normal(0, 0.03, grid.shape)
    scan = brain * (np.where(sample(folds, points) > 0, 1.1, 0.6) + noise)
    pose[1, 3] += 2
    warp = Warp.from_affine(np.linalg.inv(pose), grid_of((8, 8, 8)))
    return Visit(Volume(scan.astype(np.float32), grid.affine), Volume(brain, grid.affine), warp)


@pytest.fixture(scope="module")
def first():
    return visit(1)


def test_one_person_is_known_through_another_pose_and_protocol(first):
    assert likeness(first, visit(1, 8, (2, 2, 4))) > LOWEST_LIKENESS


def test_a_t1w_need_not_lie_on_the_grid_of_the_brain_mask(first):
    assert likeness(first, Visit(first.scan, visit(1, 0, (4, 4, 7)).brain, first.to_template)) > 0.95


def test_another_person_with_the_same_outline_is_not(first):
    assert likeness(first, visit(2)) < LOWEST_LIKENESS / 2


def test_scans_that_share_no_cerebrum_give_no_verdict(first):
    assert np.isnan(likeness(first, visit(1, top=5)))


@pytest.mark.parametrize(
    ("people", "expected"),
    [("aaa", {}), ("ab", {0: [1], 1: [0]}), ("aba", {1: [0, 2]}), ("baa", {0: [1, 2]}), ("a?a", {})],
)
def test_the_odd_visit_out_is_named(people, expected):
    def compare(first, second):
        return np.nan if "?" in people[first] + people[second] else float(people[first] == people[second])

    assert strangers(len(people), compare) == expected
