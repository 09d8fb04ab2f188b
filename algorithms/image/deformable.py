"""Greedy diffeomorphic registration by local correlation.

Each step follows the smoothed gradient of the squared local correlation (Avants et al., Med Image Anal 2008)
and is composed with the field so far. ANTs' SyN spends most of its time inverting fields at every step;
here the field is inverted once, at the end.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.resample import downsample, regrid, resample, sample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points
from smallvessel.algorithms.image.voxel_kernels import displaced, filter_axes, gaussian_taps
from smallvessel.algorithms.image.warp import Registration
from smallvessel.algorithms.kernels import kernel

LEVELS = ((6.0, 40), (4.0, 30), (2.0, 15))
_FLAT_VARIANCE = 1e-3  # of intensities that run from 0 to 1; keeps noise in flat regions from pulling


def deform(
    fixed: Volume,
    moving: Volume,
    affine: NDArray,
    levels: Sequence[tuple[float, int]] = LEVELS,
    *,
    moving_mask: Volume | None = None,
    radius: int = 2,
    update_sigma: float = 1.7,
    field_sigma: float = 0.5,
) -> Registration:
    """Refine `affine` (fixed points to moving points) between images of like contrast.

    `levels` holds a voxel size in mm and a number of steps for each level. Channels on a fourth axis pull
    equally. Only what lies inside the moving image's field of view and `moving_mask` pulls. `radius` and
    the sigmas are in voxels of the level. Crop `fixed` to what matters: the time goes with its size.
    """
    fixed, moving = _unit_range(fixed), _unit_range(moving)
    usable = moving_mask or moving.with_data(np.ones(moving.shape[:3], np.float32))
    field = Volume(np.zeros((2, 2, 2, 3), np.float32), fixed.affine)
    filled = np.logical_or.reduce([channel != 0 for channel in np.moveaxis(moving.data, -1, 0)])
    for spacing, steps in levels:
        grid = regrid(fixed.grid, spacing)
        target = downsample(fixed, spacing).data
        points = transform_points(affine, grid.points())
        blur = np.sqrt(np.maximum(spacing**2 - moving.spacing**2, 0)) / 2.355
        weight = sample(usable, points)[..., None]
        source = np.concatenate([sample(_smoothed(moving, filled, blur), points, extend=True), weight], -1)
        axes = grid.affine[:3, :3].astype(np.float32)
        shifts = resample(field, grid, extend=True).data @ np.linalg.inv(axes).T
        shifts = _descend(target, source, shifts, steps, radius, update_sigma, field_sigma)
        field = Volume(shifts @ axes.T, grid.affine)
    return Registration(affine, field, invert(field))


def invert(field: Volume, steps: int = 60, tolerance_mm: float = 0.02) -> Volume:
    """The displacement field v with v(x) + field(x + v(x)) = 0, on the same grid."""
    points = field.grid.points().reshape(-1, 3)
    inverse = -field.data.reshape(-1, 3).astype(np.float32)
    rate, last_error = np.ones(len(points), np.float32), np.full(len(points), np.inf, np.float32)
    active = np.arange(len(points))
    for _ in range(steps):
        residual = inverse[active] + sample(field, points[active] + inverse[active], extend=True)
        error = np.sqrt(np.einsum("ij,ij->i", residual, residual))
        # Where the field stretches more than twofold, a full step overshoots.
        rate[active] = np.clip(rate[active] * np.where(error > 0.98 * last_error[active], 0.5, 1.1), 0.1, 1)
        last_error[active] = error
        inverse[active] -= rate[active, None] * residual
        active = active[error > tolerance_mm]
        if not active.size:
            break
    return field.with_data(inverse.reshape(field.shape))


def _smoothed(volume: Volume, filled: NDArray, sigma_mm: NDArray) -> Volume:
    """As `smooth`, without the time that it spends on the blank around a brain."""
    box = bounding_box(filled, 3 * sigma_mm / volume.spacing + 2)
    data = np.zeros_like(volume.data)
    data[box] = smooth(volume.with_data(volume.data[box]), sigma_mm).data
    return volume.with_data(data)


def _unit_range(volume: Volume) -> Volume:
    data = volume.data.reshape(*volume.shape[:3], -1).astype(np.float32)
    for channel in np.moveaxis(data, -1, 0):
        if (filled := channel[channel > 0.01 * channel.max()]).size:
            channel /= np.percentile(filled[:: filled.size // 100_000 + 1], 95)
    return volume.with_data(data)


def _descend(
    target: NDArray,
    source: NDArray,
    shifts: NDArray,
    steps: int,
    radius: int,
    update_sigma: float,
    field_sigma: float,
) -> NDArray:
    """Improve `shifts`, in voxels. The last channel of `source` is its weight."""
    shape = target.shape[:3]
    window = [np.full(2 * radius + 1, 1 / (2 * radius + 1))] * 3
    channels = np.ascontiguousarray(np.moveaxis(target, -1, 0))
    means = [filter_axes(channel, window) for channel in channels]
    variances = [
        filter_axes(c * c, window) - m * m + _FLAT_VARIANCE for c, m in zip(channels, means, strict=True)
    ]
    for step in range(steps):
        warped, force = displaced(source, shifts), np.zeros((*shape, 3), np.float32)
        weight = np.ascontiguousarray(warped[..., -1])
        for number, (goal, *goal_moments) in enumerate(zip(channels, means, variances, strict=True)):
            image = goal + weight * (warped[..., number] - goal)  # what was not scanned agrees with anything
            sums = [filter_axes(term, window) for term in (image, image * image, image * goal)]
            _add_force(force, image, goal, weight, *goal_moments, *sums)
        update = filter_axes(force, [gaussian_taps(update_sigma)] * 3)
        length = np.sqrt(np.einsum("...i,...i->...", update, update))
        strong = max(float(np.percentile(length.ravel()[::7], 99)), 1e-4)
        # Under half a voxel, so that every step can be inverted; shorter towards the end, to settle.
        reach = 0.45 * min(1, 3 * (steps - step) / steps)
        update *= (np.float32(reach) / np.maximum(length, strong))[..., None]
        shifts = update + displaced(shifts, update)
        shifts = filter_axes(shifts, [gaussian_taps(field_sigma)] * 3)
    return shifts


@kernel
def _add_force(
    force: NDArray,
    image: NDArray,
    goal: NDArray,
    weight: NDArray,
    goal_mean: NDArray,
    goal_variance: NDArray,
    mean: NDArray,
    square: NDArray,
    product: NDArray,
) -> None:
    """The gradient of the local correlation. The last three are the window's means of the image's terms."""
    nx, ny, nz = image.shape
    pull = np.empty(nz, np.float32)
    for i in range(nx):
        left, right = max(i - 1, 0), min(i + 1, nx - 1)
        for j in range(ny):
            back, front = max(j - 1, 0), min(j + 1, ny - 1)
            for k in range(nz):
                own, other = mean[i, j, k], goal_mean[i, j, k]
                variance = square[i, j, k] - own * own + np.float32(_FLAT_VARIANCE)
                # Opposite contrast is a mismatch, never a match to be improved.
                covariance = max(product[i, j, k] - own * other, np.float32(0))
                both = goal_variance[i, j, k] * variance
                scale = weight[i, j, k] * (np.float32(0.1) / np.sqrt(both) + covariance / both)
                pull[k] = scale * (goal[i, j, k] - other - covariance / variance * (image[i, j, k] - own))
            per_x, per_y = np.float32(1 / max(right - left, 1)), np.float32(1 / max(front - back, 1))
            for k in range(nz):
                below, above = max(k - 1, 0), min(k + 1, nz - 1)
                per_z = np.float32(0.5 if above - below == 2 else 1)
                force[i, j, k, 0] += pull[k] * per_x * (image[right, j, k] - image[left, j, k])
                force[i, j, k, 1] += pull[k] * per_y * (image[i, front, k] - image[i, back, k])
                force[i, j, k, 2] += pull[k] * per_z * (image[i, j, above] - image[i, j, below])
