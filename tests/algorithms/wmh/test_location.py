"""Where lesions lie, in a head that is the template, shrunk and moved."""

import nibabel as nib
import numpy as np
import pytest

from smallvessel.algorithms.anatomy.tracts import Tracts
from smallvessel.algorithms.image.resample import regrid
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.algorithms.wmh.location import Specks, regional_volumes, tract_loads
from smallvessel.interfaces.io.template import template_volume

SCALE = 0.8
TO_HEAD = nib.affines.from_matvec(SCALE * np.eye(3), [40, 0, 0])  # all of its middle lies right of x = 0
GRID = Grid((60, 80, 20), nib.affines.from_matvec(np.diag([1.6, 1.6, 4.8]), [-7.2, -79.2, -36]))
PLACES = transform_points(np.linalg.inv(TO_HEAD), GRID.points())
FROM_TEMPLATE = Warp.from_affine(np.linalg.inv(TO_HEAD), GRID)
NOWHERE = np.zeros(GRID.shape, bool)


def ball(centre, radius=4.5):
    return np.linalg.norm(PLACES - centre, axis=-1) < radius


def test_sides_territories_and_the_cerebral_total():
    left_mca, right_aca, right_thalamus, pons = lesions = [
        ball((-40, -10, 27), 8),
        ball((10, 20, 45), 6),
        ball((12, -20, 9)),
        ball((-6, -25, -33)),
    ]
    wmh = Volume(np.any(lesions, 0), GRID.affine)
    atlases = map(template_volume, ("structures", "territories"))
    found = regional_volumes(Specks.of(wmh, FROM_TEMPLATE), wmh.with_data(0 * wmh.data), *atlases)
    expected = {
        "left": left_mca | pons,
        "right": right_aca | right_thalamus,
        "cerebral": left_mca | right_aca,
        "mca_left": left_mca,
        "aca_right": right_aca,
        "pca_right": right_thalamus,
        "vertebrobasilar_left": pons,
    }
    in_ml = {f"wmh_{name}_ml": mask.sum() * GRID.voxel_ml for name, mask in expected.items()}
    assert {name: ml for name, ml in found.items() if ml} == pytest.approx(in_ml)


@pytest.fixture(scope="module")
def loads():
    """Of two bars that cross, each 24 × 24 × 72 mm in the template."""
    grid = Grid((80, 80, 80), nib.affines.from_matvec(np.eye(3), [-39.5] * 3))
    x, y, z = np.moveaxis(abs(grid.points()), -1, 0)
    bars = np.stack([(x < 12) & (y < 12) & (z < 36), (x < 12) & (y < 36) & (z < 12)], -1)
    tracts = Tracts(("upright", "lying"), Volume(np.packbits(bars, axis=-1), grid.affine))
    warps = FROM_TEMPLATE, Warp.from_affine(TO_HEAD, regrid(grid, 4))

    def loads(wmh, icv=~NOWHERE, excluded=NOWHERE):
        return tract_loads(Volume(wmh, GRID.affine), icv, excluded, tracts, *warps)

    return loads


def test_a_tracts_load_is_in_the_heads_own_ml(loads):
    upright, lying = loads(PLACES[..., 2] > 0)
    assert upright["wmh_ml"] == pytest.approx(24 * 24 * 36 * SCALE**3 / 1000, rel=0.01)
    assert (upright["wmh_share"], lying["wmh_share"]) == pytest.approx((0.5, 0.5), abs=0.04)


def test_what_is_excluded_or_unscanned_is_not_healthy(loads):
    upright, lying = loads(PLACES[..., 2] > 12, excluded=PLACES[..., 2] < -12)
    assert upright["wmh_share"] == pytest.approx(0.5, abs=0.04)
    assert upright["excluded_ml"] == pytest.approx(upright["wmh_ml"], rel=0.15)
    assert (lying["wmh_ml"], lying["excluded_ml"]) == (0, 0)
    upright, lying = loads(NOWHERE, icv=PLACES[..., 2] < -6)
    assert np.isnan([upright["wmh_ml"], lying["wmh_share"]]).all()
