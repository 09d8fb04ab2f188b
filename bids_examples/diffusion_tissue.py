"""A brain that gives diffusion signal: the template's tissues, with bundles whose ends are known.

Outside the bundles, white matter has a realistic FA but fibres that wander at random, so that
it forms no strong connection.
"""

from dataclasses import dataclass
from functools import cache

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from smallvessel.algorithms.image.resample import downsample, resample, sample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.resources.fa_template import TARGET_FILE
from smallvessel.resources.template import template_array

# Template points on the left. A commissure carries on in its mirror image; any other bundle has a twin.
_COMMISSURES = {
    "Frontal_Sup": [(21, 60, 12), (19, 48, 9), (14, 34, 7)],
    "Supp_Motor_Area": [(7, 1, 65), (13, -1, 49), (13, -2, 34)],
    "Occipital_Sup": [(20, -86, 26), (23, -68, 24), (17, -49, 21)],
}
_MIDLINE = {"Frontal_Sup": (0, 25, 6), "Supp_Motor_Area": (0, -2, 26), "Occipital_Sup": (0, -38, 16)}
_ASSOCIATIONS = {
    ("Frontal_Inf_Tri", "Angular"): [(46, 28, 18), (34, 8, 26), (35, -22, 30), (38, -46, 31), (47, -62, 37)],
    ("Temporal_Mid", "Occipital_Mid"): [(57, -8, -16), (46, -24, -7), (41, -52, 1), (37, -84, 12)],
}
BUNDLE_RADIUS_MM = 7.5
BUNDLE_FA = 0.7
# The b0 signal and the mean diffusivity (mm²/s) of each tissue.
WHITE, GREY, FLUID, LESION = (1.0, 0.72e-3), (1.25, 1.1e-3), (3.2, 3.0e-3), (1.7, 1.25e-3)


def _bundles() -> dict[tuple[str, str], NDArray]:
    mirror, found = np.array([-1, 1, 1]), {}
    for region, half in _COMMISSURES.items():
        found[f"{region}_L", f"{region}_R"] = np.array(
            [*(half * mirror), _MIDLINE[region], *half[::-1]], float
        )
    for (first, second), path in _ASSOCIATIONS.items():
        found[f"{first}_L", f"{second}_L"] = np.array(path, float) * mirror
        found[f"{first}_R", f"{second}_R"] = np.array(path, float)
    return found


BUNDLES = _bundles()
"""The points that each bundle runs through, by the two AAL regions that it joins."""


@dataclass(frozen=True, eq=False)
class Tissue:
    """For each voxel of `mask`: one tensor for its white matter, and its grey matter and CSF."""

    mask: Volume
    weights: NDArray
    """The b0 signal of white matter, grey matter and CSF."""
    fibres: NDArray
    axial: NDArray
    radial: NDArray

    def signal(self, b: float, direction: NDArray) -> Volume:
        """Noise-free, with the b0 of white matter at 1."""
        along = self.radial + (self.axial - self.radial) * (self.fibres @ direction) ** 2
        data = np.zeros(self.mask.shape, np.float32)
        isotropic = self.weights[:, 1:] @ np.exp(-b * np.array([GREY[1], FLUID[1]]))
        data[self.mask.data] = self.weights[:, 0] * np.exp(-b * along) + isotropic
        return self.mask.with_data(data)


@cache
def _template_maps() -> Volume:
    """White matter, grey matter, CSF, FA and a random vector, at 2 mm."""
    image = nib.load(TARGET_FILE)
    fa = Volume(image.get_fdata(dtype=np.float32)[..., 0], image.affine)
    head = template_array("icv_mask")[0] > 0
    white, grey = (template_array(name)[0] * head for name in ("WM", "GM"))
    shares = [white, grey, np.clip(head - white - grey, 0, 1)]
    small = [
        resample(downsample(Volume(share, template_array("WM")[1]), 2.0), fa.grid).data for share in shares
    ]
    wander = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(*fa.shape, 3)), (1.5, 1.5, 1.5, 0))
    return fa.with_data(
        np.concatenate([np.stack([*small, fa.data], axis=-1), wander], axis=-1).astype(np.float32)
    )


def make_tissue(
    to_template: Warp | None = None, lesions: Volume | None = None, damage: float = 0.0
) -> Tissue:
    """A person on a 2 mm grid.

    `to_template` maps the person's points to the template's. `lesions` holds each voxel's share of WMH, in
    the person's space. `damage`, from 0 to 1, makes all white matter that much like a lesion.
    """
    maps = _template_maps()
    grid = maps.grid.cropped(tuple(slice(-6, size + 6) for size in maps.grid.shape))
    everywhere = to_template.source_points(grid) if to_template else grid.points()
    values = sample(maps, everywhere)
    mask = values[..., :3].sum(axis=-1) > 0.01
    shares, fa, fibres = values[mask, :3], np.clip(1.15 * values[mask, 3], 0.15, 0.6), values[mask, 4:]
    fibres /= np.linalg.norm(fibres, axis=1, keepdims=True) + 1e-12
    distance, tangent, at_end = _nearest_bundle(everywhere[mask])
    core = distance < BUNDLE_RADIUS_MM
    # An isotropic sheath and cap keep streamlines from wandering in or out.
    fa[distance < BUNDLE_RADIUS_MM + np.where(at_end, 5.0, 2.0)] = 0.05
    core &= ~at_end
    fa[core], shares[core] = BUNDLE_FA, (1, 0, 0)
    fibres[core] = np.linalg.solve(_jacobians(everywhere, grid, mask)[core], tangent[core, :, None])[..., 0]
    fibres[core] /= np.linalg.norm(fibres[core], axis=1, keepdims=True)

    sick = np.full(len(fa), float(damage))
    if lesions is not None:
        sick += (1 - sick) * resample(smooth(lesions, 0.8), grid).data[mask]
    b0, md = (healthy + sick * (ill - healthy) for healthy, ill in zip(WHITE, LESION, strict=True))
    fa = fa * (1 - 0.45 * sick)
    excess = fa / np.sqrt(3 - 2 * fa**2)
    weights = shares * np.column_stack(np.broadcast_arrays(b0, GREY[0], FLUID[0]))
    return Tissue(Volume(mask, grid.affine), weights, fibres, md * (1 + 2 * excess), md * (1 - excess))


def _nearest_bundle(points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """For template points: the distance to the nearest centre line, its direction, and if it ends there."""
    along = np.linspace(0, 1, 300)
    splines = []
    for path in BUNDLES.values():
        lengths = np.concatenate([[0], np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()])
        splines.append(CubicSpline(lengths / lengths[-1], path, bc_type="natural"))
    distance, nearest = KDTree(np.concatenate([s(along) for s in splines])).query(
        points, distance_upper_bound=14
    )
    tangents = np.concatenate([*(spline(along, 1) for spline in splines), np.zeros((1, 3))])
    return distance, tangents[nearest], np.isin(nearest % len(along), (0, len(along) - 1))


def _jacobians(template_points: NDArray, grid: Grid, mask: NDArray) -> NDArray:
    by_voxel = np.stack([np.gradient(template_points, axis=axis)[mask] for axis in range(3)], axis=-1)
    return by_voxel @ np.linalg.inv(grid.affine[:3, :3])
