"""Our transforms under ANTs itself, for headers that ITK reads otherwise than we do."""

import ants
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.image.resample import regrid, sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io.images import (
    load_volume,
    load_warp,
    save_beside,
    save_like,
    save_volume,
    save_warp,
)
from smallvessel.interfaces.io.rigid import load_rigid, save_rigid

QFORM = nib.affines.from_matvec(np.diag([-2.0, 2, 3]), [40, -40, -36])
TURN = nib.affines.from_matvec(Rotation.from_rotvec([0.14, 0, 0.05]).as_matrix(), [0, 15, 10])
SHEAR = nib.affines.from_matvec(np.array([[1, 0, 0], [0, 1, 0.08], [0, 0, 1]]))
HEADERS = {  # the sform, its code and the qform's
    "plain": (QFORM, 1, 1),
    "aligned sform": (TURN @ QFORM, 2, 1),
    "template sform": (TURN @ QFORM, 4, 1),
    "two scanner forms": (TURN @ QFORM, 1, 1),
    "shear": (SHEAR @ QFORM, 1, 1),
    "shear alone": (SHEAR @ QFORM, 2, 0),
}
TEMPLATE = Grid((40, 40, 36), nib.affines.from_matvec(2 * np.eye(3), [-40, -35, -30]))
POSE = nib.affines.from_matvec(Rotation.from_rotvec([0, 0.1, 0]).as_matrix(), [3, 2, -2])


def blob(points):
    return np.exp(-np.square(points - (5, 8, 6)).sum(-1) / 128).astype(np.float32)


@pytest.fixture(params=HEADERS)
def scan(request, tmp_path):
    """As we publish an image of that scan."""
    sform, sform_code, qform_code = HEADERS[request.param]
    image = nib.Nifti1Image(blob(Grid((40, 40, 24), sform).points()), None)
    image.header.set_qform(QFORM, qform_code)
    image.header.set_sform(sform, sform_code)
    nib.save(image, raw := tmp_path / "raw.nii")
    return save_like(load_volume(raw).data, raw, tmp_path / "scan.nii")


@pytest.fixture
def other(tmp_path):
    """The same blob, in a space whose points POSE takes to the scan's."""
    data = blob(transform_points(POSE, TEMPLATE.points()))
    return save_volume(Volume(data, TEMPLATE.affine), tmp_path / "other.nii")


def misfit(moving, fixed, *transforms):
    """A miss of 1 mm gives 0.075."""
    fixed, moving = (ants.image_read(str(path)) for path in (fixed, moving))
    if transforms:
        moved = ants.apply_transforms(fixed, moving, [str(path) for path in transforms])
    else:
        moved = ants.resample_image_to_target(moving, fixed)
    return abs(moved.numpy() - fixed.numpy()).max()


def test_warps_work_both_ways_and_read_back_as_they_were(scan, other, tmp_path):
    grid = load_volume(scan).grid
    there, back = Warp.from_affine(POSE, TEMPLATE), Warp.from_affine(np.linalg.inv(POSE), regrid(grid, 2))
    paths = (
        save_warp(there, tmp_path / "there.nii.gz", source=scan),
        save_warp(back, tmp_path / "back.nii.gz", target=scan),
    )
    assert misfit(scan, other, paths[0]) < 0.05
    assert misfit(other, scan, paths[1]) < 0.05
    points = np.random.default_rng(0).uniform(-15, 15, (50, 3))
    for warp, path in zip((there, back), paths, strict=True):
        np.testing.assert_allclose(load_warp(path).map_points(points), warp.map_points(points), atol=0.01)


def test_a_rigid_move_works_and_reads_back(scan, other, tmp_path):
    path = save_rigid(np.linalg.inv(POSE), tmp_path / "rigid.txt", other, scan)
    assert misfit(other, scan, path) < 0.05
    np.testing.assert_allclose(load_rigid(path, other, scan), np.linalg.inv(POSE), atol=1e-3)


def test_an_aligned_image_lies_on_the_scan_in_both_readings(scan, other, tmp_path):
    path = save_beside(Volume(load_volume(other).data, POSE @ TEMPLATE.affine), scan, tmp_path / "beside.nii")
    assert misfit(path, scan) < 0.05
    ours = load_volume(scan)
    assert abs(sample(load_volume(path), ours.grid.points()) - ours.data).max() < 0.05
