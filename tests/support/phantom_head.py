"""Visits of a small head that is a formula, so that a scan in any pose needs no interpolation."""

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.labels import Lobe, Structure, Tissue
from smallvessel.algorithms.change.visit import Visit
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

GROWS, SHRINKS, VANISHES, CAVITATES = (16, 12, 8), (-17, -14, 6), (-15, 14, -6), (15, -14, -8)
LESIONS = {GROWS: 4.5, SHRINKS: 5.5, VANISHES: 3.5, CAVITATES: 5.0}  # the radius, by the centre
_TEMPLATE = Grid((21, 21, 21), from_matvec(5 * np.eye(3), [-50, -50, -50]))
_WAVES = np.random.default_rng(0).normal(0, 0.22, (3, 6)).astype(np.float32)


def _inside(depth_mm):
    return np.clip(depth_mm + 0.5, 0, 1)


def _depth(points, centre, radii):
    offsets = (points - np.float32(centre)) / np.float32(radii)
    return (1 - np.sqrt(np.einsum("...i,...i", offsets, offsets))) * min(radii)


def _matter(points, lesions, cavities, ventricle_mm, brain_scale):
    """The signal, and the shares of the skull's inside, fluid, ventricle, grey matter and lesion."""
    skull = _depth(points, (0, 0, 0), (38, 45, 35))
    points = points / np.float32(brain_scale)
    depth = _depth(points, (0, 0, 0), (35, 42, 32)) - np.sin(points @ _WAVES).sum(-1).clip(0, 5)
    ventricle = _inside(_depth(points, (0, 0, 2), (6, 16, 6)) + ventricle_mm)
    brain, grey = _inside(depth) * (1 - ventricle), _inside(depth) - _inside(depth - 3)
    lesion = np.zeros_like(brain)
    for centre, radius in lesions.items():
        lesion = np.maximum(lesion, _inside(_depth(points, centre, (radius,) * 3)))
    for centre, radius in cavities.items():
        brain *= 1 - _inside(_depth(points, centre, (radius,) * 3))
    scalp = _inside(skull + 8) - _inside(skull + 4)
    signal = 0.15 * _inside(skull) + brain * (0.85 + 0.2 * grey + 0.7 * lesion) + 1.2 * scalp
    return np.stack([signal, _inside(skull), 1 - brain, ventricle, grey, lesion * brain], -1)


def make_visit(
    lesions=LESIONS,
    *,
    cavities=None,
    ventricle_mm=0.0,
    brain_scale=1.0,
    slice_mm=3,
    degrees=0,
    shift_mm=0.0,
    scanner_scale=1.0,
    contrast=1.0,
    heights=(-45, 45),
    seed=0,
):
    rng, pose = np.random.default_rng(seed), np.eye(4)
    pose[:3, :3] = scanner_scale * Rotation.from_rotvec(degrees * np.array([0.9, 0.3, 0.3]), True).as_matrix()
    pose[:3, 3] = shift_mm
    affine = np.diag([1.5, 1.5, slice_mm, 1])
    affine[:3, 3] = -50, -57, heights[0]
    grid = Grid((68, 77, (heights[1] - heights[0]) // slice_mm + 1), affine)
    places = [
        transform_points(np.linalg.inv(pose), grid.points() + np.float32([0, 0, across]))
        for across in np.arange(slice_mm) - (slice_mm - 1) / 2
    ]
    shares = sum(_matter(at, lesions, cavities or {}, ventricle_mm, brain_scale) for at in places)
    signal, icv, fluid, ventricle, grey, lesion = np.moveaxis(shares / slice_mm, -1, 0)
    signal = signal**contrast * np.exp(grid.points() @ rng.normal(0, 1e-3, 3))
    flair = Volume((signal + rng.normal(0, 0.03, grid.shape)).astype(np.float32), affine)
    kinds = [icv < 0.5, fluid > 0.5, grey > 0.5]
    tissues = np.select(kinds, [0, Tissue.CSF, Tissue.GREY_MATTER], Tissue.WHITE_MATTER)
    lobes = np.where(places[0][..., 1] > 0, Lobe.FRONTAL, Lobe.OCCIPITAL) * (tissues > 0)
    # A segmentation's strictness varies from scan to scan, and a registration to the template errs.
    probability = np.clip(lesion * rng.uniform(0.8, 1.6), 0, 1)
    pose[:3, 3] += rng.normal(0, 1, 3)
    warp = Warp.from_affine(pose, _TEMPLATE)
    structures = (ventricle > 0.5) * Structure.LATERAL_VENTRICLES
    labels = (np.uint8(array) for array in (tissues, structures, lobes))
    return Visit(flair, probability >= 0.5, *labels, warp, probability)
