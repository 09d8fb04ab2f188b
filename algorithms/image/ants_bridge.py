"""Seeded ANTs registration of volumes, with the result in RAS+ world coordinates."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import ants
import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.ants_hooks import pointer, run_registration
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Registration

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def to_ants(volume: Volume) -> ants.ANTsImage:
    """A 3D volume as a float ANTs image. ITK wants orthonormal axes, so the nearest such are taken."""
    lps = _RAS_TO_LPS @ volume.affine
    left, _, right = np.linalg.svd(lps[:3, :3] / volume.spacing)
    return ants.from_numpy(
        np.ascontiguousarray(volume.data, np.float32),
        origin=tuple(lps[:3, 3]),
        spacing=tuple(volume.spacing),
        direction=left @ right,
    )


def from_ants(image: ants.ANTsImage) -> Volume:
    lps = np.eye(4)
    lps[:3, :3] = image.direction * np.array(image.spacing)
    lps[:3, 3] = image.origin
    return Volume(np.ascontiguousarray(image.numpy()), _RAS_TO_LPS @ lps)


@dataclass(frozen=True)
class Stage:
    """One stage of antsRegistration. `shrink` and `iterations` hold a value for each level."""

    transform: Literal["Translation", "Rigid", "Similarity", "Affine", "SyN"]
    shrink: tuple[int, ...]
    iterations: tuple[int, ...]
    metric: Literal["MI", "CC", "GC", "MeanSquares", "Demons"] = "MI"
    sampling: float = 0.25  # share of the voxels, for linear stages
    step: float = 0.2
    flow_variance: float = 3.0  # SyN's smoothing of each update, in voxels²
    total_variance: float = 0.0
    radius: int = 2  # of CC's window
    tolerance: float = 1e-6

    def arguments(self, pairs: Sequence[tuple[str, str, float]]) -> list[str]:
        deformable = self.transform == "SyN"
        shape = f",{self.flow_variance},{self.total_variance}" if deformable else ""
        detail = f"{32 if self.metric == 'MI' else self.radius}"
        if not deformable and self.sampling < 1:
            detail += f",Regular,{self.sampling}"
        arguments = ["-t", f"{self.transform}[{self.step}{shape}]"]
        for fixed, moving, weight in pairs:
            arguments += ["-m", f"{self.metric}[{fixed},{moving},{weight},{detail}]"]
        return [
            *arguments,
            *("-c", f"[{'x'.join(map(str, self.iterations))},{self.tolerance},8]"),
            *("-f", "x".join(map(str, self.shrink))),
            *("-s", "x".join(str((factor - 1) / 2) for factor in self.shrink) + "vox"),
        ]


def register(
    fixed: Volume | Sequence[Volume],
    moving: Volume | Sequence[Volume],
    scratch: Path,
    stages: Sequence[Stage],
    *,
    initial: NDArray | None = None,
    fixed_mask: Volume | None = None,
    moving_mask: Volume | None = None,
    weights: Sequence[float] | None = None,
    seed: int = 0,
) -> Registration:
    """Register one or several channels, at the resolution of the first fixed one.

    `initial` maps fixed points to moving points (default: the identity). Nothing is left in `scratch`.
    """
    channels = [[side] if isinstance(side, Volume) else list(side) for side in (fixed, moving)]
    # ANTs gets pointers, so the images must stay referenced until it returns.
    images = [[to_ants(volume) for volume in side] for side in channels]
    masks = [mask and to_ants(mask.with_data(mask.data > 0)) for mask in (fixed_mask, moving_mask)]
    pairs = [
        (pointer(first), pointer(second), weight)
        for first, second, weight in zip(*images, weights or [1.0] * len(images[0]), strict=True)
    ]
    # Relative names, because ANTs splits its arguments at any comma or bracket in a path.
    with tempfile.TemporaryDirectory(dir=Path(scratch).absolute()) as folder, chdir(folder):
        write_affine(np.eye(4) if initial is None else initial, "initial.mat")
        arguments = ["-d", "3", "-r", "initial.mat", "-o", "out", "-u", "0", "-z", "1", "--float", "1"]
        arguments += ["--random-seed", str(seed + 1)]  # ANTs takes 0 to mean the clock
        pointers = ["NA" if mask is None else pointer(mask) for mask in masks]
        arguments += ["-x", f"[{','.join(pointers)}]"]
        for stage in stages:
            arguments += stage.arguments(pairs)
        run_registration(arguments)
        fields = [_read_field(f"out1{name}.nii.gz") for name in ("Warp", "InverseWarp")]
        return Registration(read_affine("out0GenericAffine.mat"), *fields)


def write_affine(matrix: NDArray, name: str) -> None:
    """As an ITK transform file: binary for .mat, text for .txt."""
    lps = _RAS_TO_LPS @ matrix @ _RAS_TO_LPS
    transform = ants.create_ants_transform(dimension=3, matrix=lps[:3, :3], translation=lps[:3, 3])
    ants.write_transform(transform, name)


def read_affine(name: str) -> NDArray:
    transform = ants.read_transform(name)
    centre = np.asarray(transform.fixed_parameters)
    lps = np.eye(4)
    lps[:3, :3] = np.reshape(transform.parameters[:9], (3, 3))
    lps[:3, 3] = transform.parameters[9:] + centre - lps[:3, :3] @ centre
    return _RAS_TO_LPS @ lps @ _RAS_TO_LPS


def _read_field(name: str) -> Volume | None:
    if not os.path.exists(name):
        return None
    field = from_ants(ants.image_read(name))
    return field.with_data(field.data * np.array([-1, -1, 1], np.float32))
