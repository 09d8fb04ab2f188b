"""The one interpolation that applies every correction, and joins the series of a session."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.field_solver import JACOBIAN_RANGE
from smallvessel.algorithms.diffusion.gradients import Gradients, concatenate
from smallvessel.algorithms.diffusion.interpolation import inside, linear
from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.series import Series, contrast_volumes
from smallvessel.algorithms.diffusion.susceptibility import align_alike, corrected
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.kernels import in_order

MARGIN_MM = 12.0
# A voxel counts as scanned if this share of the volumes of every series holds it.
COVERING_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Corrected:
    """The signal on its final grid, with gradients in that grid's world axes."""

    dwi: Volume
    gradients: Gradients
    mask: NDArray[np.bool_]
    scanned: NDArray[np.bool_]
    """The voxels within the field of view."""


def output_grid(mask: Volume, voxel_mm: float) -> Grid:
    """A box around the brain, along the world's axes, whatever the slice angle and the stored order."""
    points = transform_points(mask.affine, np.argwhere(mask.data).astype(float))
    # A scan that already lies on such a grid keeps its voxels.
    origin = mask.affine[:3, 3] * np.allclose(mask.affine[:3, :3], voxel_mm * np.eye(3), atol=1e-3)
    points -= origin
    # The offset keeps round coordinates away from where rounding errors would change the box.
    low = np.floor((points.min(axis=0) - MARGIN_MM) / voxel_mm + 0.0123)
    high = np.ceil((points.max(axis=0) + MARGIN_MM) / voxel_mm + 0.0123)
    affine = np.diag([voxel_mm] * 3 + [1.0])
    affine[:3, 3] = origin + low * voxel_mm
    return Grid(tuple(int(n) for n in high - low + 1), affine)


def resample_series(
    all_series: list[Series],
    voxel_mm: float,
    *,
    field: Volume | None = None,
    poses: dict[int, NDArray] | None = None,
    threads: int = 1,
) -> Corrected:
    """Bring all volumes to the undistorted head of the first series, on an isotropic grid.

    `field` is that series' distortion. `poses` holds the rigid matrices, from the first series to
    others by position, that are known already; the rest are estimated.
    """
    first = all_series[0]
    reference = first.mean_b0()
    raw_mask = brain_mask(reference, first.mean_weighted())
    grid = output_grid(reference.with_data(raw_mask), voxel_mm)
    if field is not None and first.phase is not None:
        reference = corrected(reference, field, first.phase.direction)
    data = np.empty((*grid.shape, sum(len(series.gradients) for series in all_series)), np.float32)
    tables: list[Gradients] = []
    scanned, parts = np.ones(grid.shape, bool), []
    for number, series in enumerate(all_series):
        shift = series.phase.shift_like(first.phase) if series.phase and first.phase else None
        pose = (poses or {}).get(number, np.eye(4))
        if number and number not in (poses or {}):
            pose = _find_pose(series, reference, raw_mask, field, shift)
        start = sum(len(table) for table in tables)
        parts.append(data[..., start : start + len(series.gradients)])
        scanned &= _fill(parts[-1], series, grid, pose, field, shift, threads)
        turned = series.head_gradients()
        tables.append(Gradients(turned.bvals, turned.directions @ pose[:3, :3]))

    b0s = [table.mean_b0(part) for part, table in zip(parts, tables, strict=True)]
    weighted = parts[0][..., contrast_volumes(tables[0])].mean(axis=3)
    # Still with the edge's values beyond the field of view, so that its cut is no edge of the brain.
    mask = brain_mask(Volume(b0s[0], grid.affine), Volume(weighted, grid.affine)) & scanned
    for part, b0 in zip(parts[1:], b0s[1:], strict=True):
        part *= b0s[0][mask].sum() / b0[mask].sum()
    data[~scanned] = 0
    return Corrected(Volume(data, grid.affine), concatenate(tables), mask, scanned)


def _find_pose(
    series: Series, reference: Volume, mask: NDArray, field: Volume | None, shift: NDArray | None
) -> NDArray:
    b0 = series.mean_b0()
    pose = align_alike(reference, b0, mask)
    if field is None or shift is None:
        return pose
    return align_alike(reference, corrected(b0, Volume(field.data, pose @ field.affine), shift), mask, pose)


def _fill(
    out: NDArray,
    series: Series,
    grid: Grid,
    pose: NDArray,
    field: Volume | None,
    shift: NDArray | None,
    threads: int,
) -> NDArray[np.bool_]:
    """Write the series' volumes into `out`, and return where they have data."""
    here = grid.points().reshape(-1, 3)
    points, jacobian = transform_points(pose, here), np.ones(1, np.float32)
    if field is not None and shift is not None:
        points += sample(field, here, extend=True)[:, None] * shift.astype(np.float32)
        # A difference over one of the field's voxels, as the solver takes it; the exact slope jumps.
        step = pose[:3, :3].T @ shift / np.linalg.norm(shift) * field.spacing.min()
        ahead, behind = (linear(field.data, here + s, np.linalg.inv(field.affine))[0] for s in (step, -step))
        slope = (ahead - behind) / (2 * field.spacing.min()) * np.linalg.norm(shift)
        jacobian = np.clip(1 + slope, *JACOBIAN_RANGE).astype(np.float32)

    def one(index: int) -> NDArray[np.bool_]:
        out[..., index] = np.maximum(series.values(index, points) * jacobian, 0).reshape(grid.shape)
        return inside(
            Grid(series.dwi.grid.shape, np.linalg.inv(series.transform(index)) @ series.dwi.affine), points
        )

    covering = np.zeros(len(points), np.int16)
    for covered in in_order(one, range(out.shape[3]), threads):
        covering += covered
    return covering.reshape(grid.shape) >= COVERING_SHARE * out.shape[3]
