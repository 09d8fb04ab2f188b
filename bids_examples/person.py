"""A simulated person: a warped copy of the template, with lesions that grow with age and disease."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.labels import Lobe, Structure
from smallvessel.algorithms.image.morphology import distance_to
from smallvessel.algorithms.image.resample import downsample, regrid, resample, sample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.resources.template import TISSUES, template_array

_GRID_MM = 1.5
_VENTRICLES_CENTRE = np.array([0, -15, 14], np.float32)


@dataclass(frozen=True, eq=False)
class Person:
    template_points: Warp  # from the person's points to the template's
    matter: Volume  # shares of CSF, grey matter, white matter and lesion, then the scalp's brightness

    @property
    def lesions(self) -> Volume:
        return self.matter.with_data(self.matter.data[..., 3])


@cache
def _template() -> Volume:
    """CSF, grey, white, how prone to lesions each place is, and the scalp."""
    t1w, icv = Volume(*template_array("T1w")), template_array("icv_mask")[0] > 0
    # An average brain is blurred; raising the shares to a power gives it one person's edges.
    tissues = np.stack([template_array(name)[0] for name in TISSUES], -1) ** 3
    tissues[..., 0] += 1e-4
    tissues *= (icv / tissues.sum(-1))[..., None]
    scalp = np.clip((t1w.data - 0.22) * 2.2, 0, None) * ~icv
    maps = downsample(t1w.with_data(np.concatenate([tissues, scalp[..., None]], -1)), _GRID_MM)
    structures, lobes = (
        resample(Volume(*template_array(n)), maps.grid, 0).data for n in ("structures", "lobes")
    )
    from_ventricles = distance_to(structures == Structure.LATERAL_VENTRICLES, maps.spacing)
    off_midline = abs(maps.grid.points()[..., 0]) > 11
    deep_white = (smooth(maps.with_data(maps.data[..., 2]), 1.5).data > 0.7) & (lobes < Lobe.BASAL_GANGLIA)
    prone = deep_white * off_midline * (0.3 + np.exp(-from_ventricles / 10))
    return maps.with_data(np.insert(maps.data, 3, prone, -1))


def make_person(seed: int, age: float, wmh_ml: float) -> Person:
    """The seed sets the head's shape and where its lesions lie, so one seed is one person at any age."""
    rng, template = np.random.default_rng(seed), _template()
    coarse = regrid(template.grid, 6)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(rng.normal(0, 3, 3), degrees=True).as_matrix() * rng.normal(
        1.08, 0.02, 3
    )
    points = transform_points(pose, coarse.points()) + 1.5 * _smooth_noise(rng, coarse, 14, channels=3)
    offsets = points - _VENTRICLES_CENTRE
    nearness = np.exp(-np.square(offsets / np.array([34, 60, 30], np.float32)).sum(-1, keepdims=True))
    warp = Warp.from_points(points - offsets * nearness * np.clip((age - 45) / 90, 0, 0.45), coarse)

    matter = sample(template, warp.source_points(template.grid))
    risk = matter[..., 3] * (3 + _smooth_noise(rng, template.grid, 3)[..., 0])
    count = round(wmh_ml / template.voxel_ml)
    matter[..., 3] = risk > np.partition(risk.ravel(), -count - 1)[-count - 1]
    matter[..., :3] *= 1 - matter[..., 3:4]
    return Person(warp, template.with_data(matter))


def _smooth_noise(rng: np.random.Generator, grid: Grid, sigma_mm: float, channels: int = 1) -> NDArray:
    noise = smooth(
        Volume(rng.standard_normal((*grid.shape, channels), np.float32), grid.affine), sigma_mm
    ).data
    return noise / (1.4826 * np.median(abs(noise)))
