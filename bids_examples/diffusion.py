"""Simulated DWI scans with known fibres, motion, eddy currents, drift and distortion.

tissue = make_tissue(to_template, lesions)
write_dwi(scan_dwi(tissue.signal, Protocol(b=1200), seed=1), Path("sub-01/dwi/sub-01_dwi"))
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.image.resample import regrid, sample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points

WHITE_MATTER_B0 = 1000
PHASE_AXIS = 1


@dataclass(frozen=True)
class Protocol:
    """A scanner and its sequence. The phase encoding runs from back to front, or the reverse."""

    b: float = 1000.0
    directions: int = 30
    b0s: int = 3
    voxel_mm: float = 3.0
    snr: float = 40.0
    """Of white matter in the b0."""
    blur_mm: float = 0.0
    """The SD of the reconstruction's smoothing, beyond the voxel's own."""
    shading: float = 0.1
    """How much the gain rises from the centre to 100 mm in front of it."""
    b_error: float = 0.0
    """The share by which the true b-value exceeds the stated one."""
    reversed_phase: bool = False
    more_shells: tuple[tuple[float, int], ...] = ()
    """The b-value and the number of directions of each further shell."""

    def gradients(self) -> Gradients:
        """Directions over the whole sphere in a mixed order, with the b0s spread from first to last."""
        b_values, counts = zip((self.b, self.directions), *self.more_shells, strict=True)
        axes = np.concatenate(
            [
                Rotation.from_rotvec([0.7 * at, 0.4 * at, 0]).apply(hemisphere(count))
                for at, count in enumerate(counts)
            ]
        )
        weighted = np.ones(len(axes) + self.b0s, bool)
        weighted[np.linspace(0, len(weighted) - 1, self.b0s).astype(int)] = False
        signs = (-1) ** np.arange(len(axes))[:, None]
        table = np.zeros((len(weighted), 4))
        rows = np.column_stack([np.repeat(b_values, counts), axes * signs])
        table[weighted] = np.random.default_rng(0).permutation(rows)
        return Gradients(table[:, 0].copy(), table[:, 1:].copy())


@dataclass(frozen=True)
class Artefacts:
    motion: float = 0.3
    """The SD of each volume's shifts in mm and of its rotations in degrees."""
    eddy: float = 0.005
    """The SD of the shear or stretch that a unit gradient causes."""
    drift: float = -0.02
    distortion_mm: float = 0.0
    """The peak of the susceptibility displacement."""


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    dwi: Volume
    gradients: Gradients
    protocol: Protocol
    rigid: NDArray
    """For each volume, the true 4×4 matrix from the first volume's head to its own."""
    eddy: NDArray
    """For each volume, the true 4×4 matrix that follows the rigid one."""
    gains: NDArray


def displacement(points: NDArray, peak_mm: float) -> NDArray:
    """The simulated susceptibility displacement, in mm: above the sinuses and the ear canals."""
    spots = (((0, 42, -16), 22, 1.0), ((48, -18, -28), 18, -0.7), ((-48, -18, -28), 18, -0.7))
    shifts = np.zeros(points.shape[:-1], np.float32)
    for centre, width, height in spots:
        shifts += (
            peak_mm
            * height
            * np.exp(-((points - np.array(centre, np.float32)) ** 2).sum(axis=-1) / (2 * width**2))
        )
    return shifts


def scan_dwi(
    signal: Callable[[float, NDArray], Volume],
    protocol: Protocol | None = None,
    artefacts: Artefacts | None = None,
    seed: int = 0,
) -> SimulatedScan:
    """Scan a head, given as its signal for a b-value and a direction, with white matter's b0 at 1."""
    protocol, artefacts, rng = protocol or Protocol(), artefacts or Artefacts(), np.random.default_rng(seed)
    gradients, head = protocol.gradients(), signal(0, np.zeros(3))
    grid = regrid(head.grid.cropped(bounding_box(head.data > 0.1, 10 / head.spacing)), protocol.voxel_mm)
    points = grid.points()
    centre = points.mean(axis=(0, 1, 2), dtype=float)
    coil = 1 + protocol.shading * (points[..., 1] - centre[1]) / 100
    blur = np.sqrt(max(protocol.voxel_mm**2 - head.spacing.min() ** 2, 0) / 12 + protocol.blur_mm**2)
    peak = artefacts.distortion_mm * (-1 if protocol.reversed_phase else 1)
    coupling = rng.normal(0, artefacts.eddy, (3, 3))
    gains = 1 + artefacts.drift * np.linspace(0, 1, len(gradients))
    data = np.empty((*grid.shape, len(gradients)), np.float32)
    rigid, eddy = np.tile(np.eye(4), (2, len(gradients), 1, 1))
    for index, (b, direction) in enumerate(zip(gradients.bvals, gradients.directions, strict=True)):
        shift, turn = rng.normal(0, artefacts.motion * (index > 0), (2, 3))
        rigid[index, :3, :3] = Rotation.from_rotvec(turn, degrees=True).as_matrix()
        rigid[index, :3, 3] = centre + shift - rigid[index, :3, :3] @ centre
        eddy[index, PHASE_AXIS] += np.append(coupling @ direction, -(coupling @ direction) @ centre)
        sources = transform_points(np.linalg.inv(eddy[index] @ rigid[index]), points)
        sources, squeeze = _before_distortion(sources, peak)
        image = signal(b * (1 + protocol.b_error), rigid[index, :3, :3].T @ direction)
        clean = sample(smooth(image, blur) if blur else image, sources) * squeeze / np.linalg.det(eddy[index])
        noise = rng.standard_normal((2, *grid.shape), np.float32) / protocol.snr
        data[..., index] = WHITE_MATTER_B0 * np.hypot(gains[index] * coil * clean + noise[0], noise[1])
    return SimulatedScan(Volume(data, grid.affine), gradients, protocol, rigid, eddy, gains)


def _before_distortion(points: NDArray, peak_mm: float) -> tuple[NDArray, NDArray | float]:
    """Where the signal at these points came from, and by how much it was piled up."""
    if not peak_mm:
        return points, 1.0
    sources, step = points.copy(), np.eye(3, dtype=np.float32)[PHASE_AXIS] / 2
    for _ in range(5):
        sources[..., PHASE_AXIS] = points[..., PHASE_AXIS] - displacement(sources, peak_mm)
    return sources, 1 / (1 + displacement(sources + step, peak_mm) - displacement(sources - step, peak_mm))


def write_dwi(scan: SimulatedScan, stem: Path) -> None:
    """Write `stem`.nii.gz, .bval, .bvec and .json."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.rint(scan.dwi.data).astype(np.int16), scan.dwi.affine)
    image.set_qform(scan.dwi.affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, f"{stem}.nii.gz")
    np.savetxt(f"{stem}.bval", scan.gradients.bvals[None], "%g")
    np.savetxt(f"{stem}.bvec", scan.gradients.to_fsl(scan.dwi.affine) + 0.0, "%.6f")
    sidecar = {
        "PhaseEncodingDirection": "j-" if scan.protocol.reversed_phase else "j",
        "TotalReadoutTime": 0.05,
    }
    Path(f"{stem}.json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")
