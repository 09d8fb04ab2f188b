"""A head's anatomy, measured once so that each new phantom of it is quick to paint."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.simulation.fields import PERIOD, distance_to, texture
from smallvessel.algorithms.simulation.pose import fit_to_mni
from smallvessel.algorithms.simulation.tissues import LESION_LABELS, Tissue, tissues_from_labels

FLOW_STEP = 4  # voxels between the nodes of a displacement field
Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Voxels:
    """Some of a head's voxels: flat indices, places in a texture, MNI positions (3, n)."""

    index: NDArray[np.int32]
    cell: NDArray[np.int32]
    mni: Floats

    def noise(self, rng: np.random.Generator, sigma: float) -> Floats:
        """A new smooth random value of unit variance for each voxel."""
        return texture(rng, sigma).ravel().take(self.cell)

    def of(self, volume: NDArray) -> NDArray:
        """The volume's values at these voxels."""
        return volume.ravel().take(self.index)

    def near(self, centre: tuple[float, ...], sigma: tuple[float, ...]) -> Floats:
        """A Gaussian weight around an MNI point and its mirror image."""
        x, y, z = self.mni
        offsets = zip((np.abs(x), y, z), centre, sigma, strict=True)
        return np.exp(-0.5 * np.minimum(sum(((v - c) / s) ** 2 for v, c, s in offsets), 40))


@dataclass(frozen=True)
class Head:
    """Tissue classes on a 1 mm grid, with the measures that the simulator's rules use."""

    tissue: NDArray[np.uint8]
    to_mni: NDArray[np.float64]  # from voxel indices
    margin: NDArray[np.uint8]  # distance out from the brain, in quarters of a mm
    ventricle_flows: tuple[Floats, Floats]  # displacements that widen and narrow the ventricles
    cortex: Voxels
    limbic: Floats  # of `cortex`: insula, cingulate and medial temporal lobe, which are brighter
    pial: NDArray[np.bool_]
    fluid: Voxels
    plexus_mm: Floats  # of `fluid`
    septum_mm: Floats  # of `fluid`
    flow_zone: Floats  # of `fluid`: where moving CSF escapes the inversion pulse
    deep: Voxels  # white matter, deep grey matter and brainstem: where lesions may lie
    ventricle_mm: Floats  # this and the rest are of `deep`
    midline_ventricle_mm: Floats
    cortex_mm: Floats
    old_lesion_mm: Floats
    zones: dict[str, Floats]


def head_from_labels(labels: NDArray) -> Head:
    """Measure a whole-head label map with 1 mm voxels in RAS order and FreeSurfer's numbers."""
    labels = np.ascontiguousarray(labels[ndimage.find_objects((labels > 0).view(np.uint8))[0]])
    return measure_head(tissues_from_labels(labels), np.isin(labels, LESION_LABELS))


def measure_head(tissue: NDArray[np.uint8], old_lesions: NDArray[np.bool_]) -> Head:
    """Measure a volume of `Tissue` classes. New lesions tend to grow from `old_lesions`."""
    to_mni = fit_to_mni(tissue)
    lateral = (tissue == Tissue.VENTRICLE) | (tissue == Tissue.PLEXUS)
    is_cortex = (tissue >= Tissue.CORTEX) & (tissue <= Tissue.CEREBELLAR_CORTEX)
    cortex = _voxels(is_cortex, to_mni)
    fluid = _voxels((tissue >= Tissue.CSF) & (tissue <= Tissue.PLEXUS) | (tissue == Tissue.SEPTUM), to_mni)
    deep = _voxels(tissue >= Tissue.CAUDATE, to_mni)
    box = ndimage.find_objects((tissue >= Tissue.MIDLINE_VENTRICLE).view(np.uint8))[0]

    def depth(mask: NDArray[np.bool_], limit: int, voxels: Voxels = deep) -> Floats:
        whole = np.zeros(mask.shape, np.float32)
        whole[box] = distance_to(mask[box], limit)
        return voxels.of(whole)

    return Head(
        tissue=tissue,
        to_mni=to_mni,
        margin=(4 * distance_to(tissue >= Tissue.MIDLINE_VENTRICLE, 12)).astype(np.uint8),
        ventricle_flows=(_ventricle_flow(lateral, 1), _ventricle_flow(lateral, -1)),
        cortex=cortex,
        limbic=np.maximum.reduce(
            [
                cortex.near((37, 3, -4), (7, 18, 14)),
                cortex.near((3, 28, 5), (8, 18, 24)),
                cortex.near((24, -10, -22), (11, 20, 11)),
            ]
        ),
        pial=depth(tissue <= Tissue.CSF, 2, cortex) < 1.2,
        fluid=fluid,
        plexus_mm=depth(tissue == Tissue.PLEXUS, 6, fluid),
        septum_mm=depth(tissue == Tissue.SEPTUM, 8, fluid),
        flow_zone=np.maximum.reduce(
            [
                fluid.near((0, -10, -26), (12, 10, 20)),
                fluid.near((0, -42, -32), (6, 7, 12)),
                fluid.near((4, -4, 6), (5, 12, 9)),
            ]
        ),
        deep=deep,
        ventricle_mm=depth(lateral, 26),
        midline_ventricle_mm=depth(tissue == Tissue.MIDLINE_VENTRICLE, 16),
        cortex_mm=depth(is_cortex | (tissue == Tissue.CSF), 10),
        old_lesion_mm=depth(old_lesions, 20),
        zones=_zones(deep),
    )


def _voxels(mask: NDArray[np.bool_], to_mni: NDArray) -> Voxels:
    index = np.flatnonzero(mask)
    ijk = np.array(np.unravel_index(index, mask.shape))
    cell = np.ravel_multi_index(tuple(ijk), (PERIOD,) * 3, mode="wrap")
    mni = to_mni[:3, :3] @ ijk + to_mni[:3, 3:]
    return Voxels(index.astype(np.int32), cell.astype(np.int32), mni.astype(np.float32))


def _zones(deep: Voxels) -> dict[str, Floats]:
    """Weights from 0 to 1 for the places that have a look, or a risk of lesions, of their own."""
    x, y, z = deep.mni
    tract_z = (-35, -12, 6, 28, 55)
    from_tract = (np.abs(x) - np.interp(z, tract_z, (5, 14, 22, 25, 20))) ** 2
    from_tract += (y - np.interp(z, tract_z, (-24, -18, -17, -21, -26))) ** 2
    # The occipital horn is often collapsed, which leaves a bright seam that label maps lack.
    horn_y = (-90, -75, -60, -45)
    from_horn = ((np.abs(x) - np.interp(y, horn_y, (17, 25, 30, 33))) / 1.7) ** 2
    zones = {
        "seam": np.exp(-np.minimum(from_horn + ((z - 2) / 9) ** 2 + ((y + 66) / 21) ** 4, 20)),
        "frontal": deep.near((20, 30, 8), (10, 11, 15)),
        "body": deep.near((26, -8, 30), (9, 30, 12)),
        "trigone": deep.near((29, -54, 18), (10, 15, 16)),
        "occipital": deep.near((28, -72, 3), (10, 16, 10)),
        "midline": np.exp(-np.minimum((x / 11) ** 4, 20)),
        "pons": deep.near((0, -27, -32), (9, 6, 8)),
        "tract": np.exp(-np.minimum(from_tract / 36 + (z / 45) ** 2, 20)),
    }
    return {name: weight.astype(np.float32) for name, weight in zones.items()}


def _ventricle_flow(ventricles: NDArray[np.bool_], sign: int) -> Floats:
    """Follow the gradient of the blurred ventricles in small steps, so that nothing folds."""
    fine = ndimage.uniform_filter(ventricles[::2, ::2, ::2].astype(np.float32), 3)
    blurred = ndimage.gaussian_filter(fine[::2, ::2, ::2], 1.5 if sign > 0 else 1.1)
    slope = np.array(np.gradient(blurred))
    slope *= sign * (0.5 if sign > 0 else 0.4) / max(np.abs(slope).max(), 1e-6)
    moving = np.abs(slope).max(0) > 1e-3
    start = np.array(np.nonzero(moving), np.float32)
    points = start.copy()
    for _ in range(4):
        points += [ndimage.map_coordinates(part, points, order=1) for part in slope]
    flow = np.zeros((*blurred.shape, 3), np.float32)
    flow[moving] = FLOW_STEP * (points - start).T
    return flow
