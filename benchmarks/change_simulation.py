"""Visits with known change, made from one real 1 mm FLAIR and its labels."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.labels import Structure, Tissue
from smallvessel.algorithms.image.morphology import distance_to
from smallvessel.algorithms.image.resample import regrid, sample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points

PAINTED_CONTRAST = 1.55  # against white matter
NOISE = 0.04
GROWTHS = {
    "edge": "what is gained looks like the lesion's edge, and the tissue around stays as it is",
    "halo": "the whole fall in brightness moves, with the faint tissue around the lesion",
    "core": "what is gained is as bright as a lesion's core",
}


@dataclass(frozen=True)
class Head:
    flair: Volume  # white matter is 1
    lesions: NDArray  # shares, from 0 to 1
    white: NDArray  # cerebral white matter, with the lesions
    labels: NDArray  # tissues, structures and lobes on a fourth axis
    new_lesions: tuple[tuple[NDArray, float], ...] = ()  # centre, and mm³

    @property
    def ventricles(self) -> NDArray:
        return self.labels[..., 1] == Structure.LATERAL_VENTRICLES

    @property
    def brain(self) -> NDArray:
        return self.labels[..., 0] > Tissue.CSF

    @property
    def load_ml(self) -> float:
        return float(self.lesions.sum()) * self.flair.voxel_ml


def _noise(head: Head, rng: np.random.Generator, sigma_mm: float) -> NDArray:
    field = smooth(head.flair.with_data(rng.standard_normal(head.flair.shape, np.float32)), sigma_mm).data
    return field / field[head.white].std()


def _signed_distance(head: Head, mask: NDArray) -> NDArray:
    """Millimetres outside the mask, and negative inside it."""
    signed = distance_to(mask, head.flair.spacing)
    box = bounding_box(mask, 1)
    signed[box] -= distance_to(~mask[box], head.flair.spacing)
    return signed


def _paint(head: Head, share: NDArray, level: NDArray | float) -> Head:
    flair = head.flair.data + share * np.maximum(level - head.flair.data, 0)
    return replace(head, flair=head.flair.with_data(flair), lesions=np.maximum(head.lesions, share))


def paint_lesions(head: Head, ml: float, seed: int) -> Head:
    """Patches that favour the ventricles' walls, with uneven brightness and soft edges."""
    rng = np.random.default_rng(seed)
    deep = smooth(head.flair.with_data(head.white | head.ventricles), 2).data > 0.9
    nearness = np.exp(-distance_to(head.ventricles, head.flair.spacing) / 8)
    risk = (_noise(head, rng, 3) + 3 * nearness + 9) * (head.white & deep)
    chosen = risk > np.sort(risk[head.white])[-round(ml / head.flair.voxel_ml)]
    share = smooth(head.flair.with_data(chosen), 0.6).data
    return _paint(head, share, PAINTED_CONTRAST + 0.07 * _noise(head, rng, 2))


def grow(head: Head, ml: float, seed: int, new_count: int, clear_mm: float = 10, how: str = "edge") -> Head:
    """Add `new_count` round lesions of 50 to 150 mm³. For the rest, edges move outward, unevenly.

    `how` is one of `GROWTHS`.
    """
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(50, 150, new_count)
    inside = head.lesions >= 0.5
    signed = _signed_distance(head, inside)
    level = float(np.median(head.flair.data[signed < -1.5]))
    signed = smooth(head.flair.with_data(signed), 1).data
    band = head.white & (signed > -3) & (signed < 7)
    normals = np.stack([slope[band] for slope in np.gradient(signed)], -1)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 0.3)
    pace = np.maximum(_noise(head, rng, 5)[band] - 0.5, 0)  # a third of the edges move
    voxels, before = np.argwhere(band), head.lesions[band]

    def moved(image: NDArray, scale: float) -> NDArray:
        sources = voxels - np.minimum(scale * pace, 4)[:, None] * normals
        return np.maximum(ndimage.map_coordinates(image, sources.T, order=1), image[band])

    low, high = 0.0, 20.0
    for _ in range(14):
        scale = (low + high) / 2
        gained = (moved(head.lesions, scale) - before).sum() * head.flair.voxel_ml + sizes.sum() / 1000
        low, high = (scale, high) if gained < ml else (low, scale)
    flair, lesions = head.flair.data.copy(), head.lesions.copy()
    lesions[band] = moved(head.lesions, scale)
    if how == "core":
        filled = (lesions[band] - before) / np.maximum(1 - before, 1e-3)
        flair[band] += filled * np.maximum(level - flair[band], 0)
    else:
        changes = (lesions[band] > before + 0.01) | (how == "halo")
        flair[band] = np.where(changes, moved(head.flair.data, scale), flair[band])
    head = replace(head, flair=head.flair.with_data(flair), lesions=lesions)

    points, new = head.flair.grid.points(), []
    free = (smooth(head.flair.with_data(head.white), 2).data > 0.95) & (signed > clear_mm)
    places, share = rng.permutation(points[free]), np.zeros_like(lesions)
    for size in sizes:
        centre = places[0] + rng.uniform(-0.5, 0.5, 3)
        places = places[np.linalg.norm(places - centre, axis=1) > 14]
        radius = (0.75 * size / np.pi) ** (1 / 3)
        ball = np.clip(radius + 0.5 - np.linalg.norm(points[head.white] - centre, axis=-1), 0, 1)
        share[head.white] += ball
        new.append((centre, float(ball.sum()) * head.flair.voxel_ml * 1000))
    return replace(_paint(head, share, level), new_lesions=tuple(new))


def _displaced(head: Head, shift_mm: NDArray) -> Head:
    moved = abs(shift_mm).max(-1) > 0.02
    sources = (head.flair.grid.points() - shift_mm.astype(np.float32))[moved]
    flair, lesions, labels = head.flair.data.copy(), head.lesions.copy(), head.labels.copy()
    labels[moved] = sample(head.flair.with_data(head.labels), sources, 0)
    flair[moved] = sample(head.flair, sources)
    lesions[moved] = sample(head.flair.with_data(head.lesions), sources)
    return replace(head, flair=head.flair.with_data(flair), lesions=lesions, labels=labels)


def _world_gradient(head: Head, field: NDArray) -> NDArray:
    return np.stack(np.gradient(field), -1) @ np.linalg.inv(head.flair.affine[:3, :3])


def widen_ventricles(head: Head, mm: float) -> Head:
    """Their walls move outward by `mm`, and carry the tissue along, less and less over 15 mm."""
    signed = _signed_distance(head, head.ventricles)
    outward = _world_gradient(head, smooth(head.flair.with_data(signed), 1.5).data)
    outward /= np.maximum(np.linalg.norm(outward, axis=-1, keepdims=True), 0.7)
    return _displaced(head, mm * outward * np.exp(-np.square(np.maximum(signed, 0) / 15))[..., None])


def fluid_gained_ml(head: Head, mm: float) -> float:
    """By `widen_ventricles`. A voxel in or beside them is fluid by as much as it is dark."""
    darkest = np.median(head.flair.data[ndimage.binary_erosion(head.ventricles, iterations=2)])
    fluid = np.clip((1 - head.flair.data) / (1 - darkest), 0, 1)
    head = replace(head, lesions=fluid * ndimage.binary_dilation(head.ventricles, iterations=2))
    return widen_ventricles(head, mm).load_ml - head.load_ml


def shrink_brain(head: Head, share: float) -> Head:
    """The brain shrinks evenly inside a skull that stays as it is."""
    points = head.flair.grid.points()
    hold = np.clip((4 - distance_to(head.brain, head.flair.spacing)) / 3, 0, 1)
    inward = (points - points[head.brain].mean(0)) * (1 - (1 - share) ** (-1 / 3))
    return _displaced(head, inward * hold[..., None])


def thin_cortex(head: Head, share: float) -> Head:
    """The brain's surface recedes, in the sulci too, until this share of its volume is gone."""
    solid = head.flair.with_data((head.flair.data > 0.6) & (head.labels[..., 0] > 0))
    inward = _world_gradient(head, smooth(solid, 1).data)
    inward /= np.maximum(np.linalg.norm(inward, axis=-1, keepdims=True), 0.1)
    inward *= (distance_to(head.ventricles, head.flair.spacing) > 3)[..., None]
    inward *= np.clip(2 - distance_to(solid.data, head.flair.spacing) / 1.5, 0, 1)[..., None]
    probe_mm, points = 0.1, head.flair.grid.points()
    left = sample(solid, points - np.float32(probe_mm * inward)).sum(dtype=float) / solid.data.sum()
    return _displaced(head, inward * probe_mm * share / (1 - left))


def cut(
    head: Head,
    thickness_mm: float,
    seed: int,
    degrees: float,
    offset_mm: float = 0,
    scale: float = 1,
    contrast: float = 1,
) -> tuple[Volume, NDArray, NDArray]:
    """Axial slices with new bias and noise, each voxel's share of lesion, and the map from head to scan.

    The header does not tell how the head was turned. `scale` is the scanner's error in every length, and
    `contrast` the factor on all that is brighter than white matter.
    """
    rng, grid = np.random.default_rng(seed), regrid(head.flair.grid, (1, 1, thickness_mm))
    centre = transform_points(grid.affine, (np.array(grid.shape) - 1) / 2)
    pose = np.eye(4)
    pose[:3, :3] = scale * Rotation.from_rotvec(degrees * np.array([0.9, 0.3, 0.32]), True).as_matrix()
    pose[:3, 3] = centre - pose[:3, :3] @ centre + np.array([0.13, 0.17, 1]) * offset_mm
    both = Volume(np.stack([head.flair.data, head.lesions], -1, dtype=np.float32), pose @ head.flair.affine)
    points, count = grid.points(), round(thickness_mm)
    steps = ((np.arange(count) + 0.5) / count - 0.5)[:, None] * grid.affine[:3, 2]
    signal, share = np.moveaxis(sum(sample(both, points + np.float32(step)) for step in steps) / count, -1, 0)
    signal = signal + (contrast - 1) * np.maximum(signal - 1, 0)
    signal = signal * np.exp((points - centre) @ rng.normal(0, 8e-4, 3))
    noise = rng.standard_normal((2, *grid.shape), np.float32) * NOISE
    scan = np.hypot(signal + noise[0], noise[1]) * (signal > 0.01)  # a stripped scan stays blank outside
    return Volume(scan.astype(np.float32), grid.affine), share, pose
