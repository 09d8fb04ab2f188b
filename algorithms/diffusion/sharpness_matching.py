"""Giving a person's visits the same blur.

A DWI is sharper within its slices than across them, and along the readout than along the phase encoding. So
a head that lies otherwise, or slices at another angle, change FA and PSMD by several percent.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from smallvessel.algorithms.diffusion.alignment import rigid_between
from smallvessel.algorithms.diffusion.free_water import fit_free_water
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.noise_matching import md_variance
from smallvessel.algorithms.diffusion.person_template import PersonTemplate, TensorVisit
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.morphology import erode
from smallvessel.algorithms.image.resample import sample, smooth
from smallvessel.algorithms.image.volume import Volume

_SIGMA_MM = 2.0  # above the noise and the ringing, where a blur acts as a second derivative
_RIM_MM = 6.0
_FEWEST_VOXELS = 1000
# Added to the visits' mean. It leaves room for most differences, so that most people are blurred alike.
_USUAL_BLUR_MM2 = 0.5
_WHITE_FA = 0.3
_UPPER = np.triu_indices(3)


def match_sharpness(
    visits: Sequence[TensorVisit],
    person: PersonTemplate,
    scans: Iterable[tuple[Volume, Gradients]],
    threads: int = 1,
) -> list[TensorVisit]:
    """The visits with FA, MD and free water fitted anew, to `scans` that are all blurred alike.

    The signal is blurred, not the maps: where two tracts meet, FA falls further than its own mean.
    """
    grid = person.to_template.displacement.grid
    sources = [warp.source_points(grid) for warp in person.to_person]
    placed = list(zip(visits, sources, strict=True))
    in_all = np.all([sample(visit.fa.with_data(visit.mask), at, order=0) for visit, at in placed], axis=0)
    region = erode(in_all, _RIM_MM, grid.spacing)
    if region.sum() < _FEWEST_VOXELS:
        return list(visits)
    aligned = [Volume(sample(visit.fa, at), grid.affine) for visit, at in placed]
    blurs = relative_blurs(aligned, region)
    goal = common_blur(blurs)
    white = region & (np.mean([fa.data for fa in aligned], axis=0) > _WHITE_FA)
    matched = []
    for (visit, at), blur, (dwi, gradients) in zip(placed, blurs, scans, strict=True):
        turn = rigid_between(grid.points()[region], at[region])[:3, :3]
        dwi = blurred(dwi, turn @ (goal - blur) @ turn.T)
        maps = fit_tensor(dwi, gradients, visit.mask, threads=threads)
        water = fit_free_water(dwi, gradients, visit.mask, threads).fraction
        noise = md_variance(sample(dwi, at[white][::3]), gradients)
        matched.append(
            replace(visit, fa=maps.fa, md=maps.md, further={"free_water": water}, md_variance=noise)
        )
    return matched


def common_blur(blurs: NDArray) -> NDArray:
    """A covariance that exceeds each of these, and `_USUAL_BLUR_MM2`, by little: more would hide change.

    It is a smooth maximum, the root of a sum of high powers, and so does not depend on their order.
    """

    def raised(matrices: NDArray, power: float) -> NDArray:
        values, axes = np.linalg.eigh(matrices)
        return (axes * np.maximum(values, 0)[..., None, :] ** power) @ axes.swapaxes(-1, -2)

    return raised(raised(blurs, 8).sum(axis=0) + _USUAL_BLUR_MM2**8 * np.eye(3), 1 / 8)


def relative_blurs(images: Sequence[Volume], region: NDArray[np.bool_]) -> NDArray:
    """For aligned images on one isotropic grid: each one's blur less their mean's, as a covariance in mm².

    Blurring by C adds half of C : H to an image, where H holds its second derivatives.
    """
    smoothed = np.array([smooth(image, _SIGMA_MM).data for image in images])
    smoothed /= smoothed[:, region].mean(axis=1)[:, None, None, None]
    mean, spacing = smoothed.mean(axis=0), float(images[0].spacing[0])
    slopes = np.gradient(mean, spacing)
    second = [
        np.gradient(slopes[i], spacing, axis=j)[region] * (1 - (i == j) / 2)
        for i, j in zip(*_UPPER, strict=True)
    ]
    design = np.column_stack([*second, mean[region], np.ones(region.sum())]).astype(float)
    fitted = np.linalg.lstsq(design, (smoothed - mean)[:, region].T.astype(float))[0]
    blurs = np.zeros((len(images), 3, 3))
    blurs[:, *_UPPER] = blurs[:, *_UPPER[::-1]] = fitted[:6].T
    return blurs


def blurred(dwi: Volume, covariance: NDArray) -> Volume:
    """Each volume, convolved with a Gaussian of this covariance in the world's mm²."""
    to_voxels = np.linalg.inv(dwi.affine[:3, :3])
    shape = [fft.next_fast_len(size + 4, real=True) for size in dwi.shape[:3]]
    waves = np.meshgrid(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2]), indexing="ij")
    spread = np.einsum("i...,ij,j...->...", waves, to_voxels @ covariance @ to_voxels.T, waves)
    gain = np.exp(-2 * np.pi**2 * spread).astype(np.float32)
    inside = tuple(map(slice, dwi.shape[:3]))
    data = np.empty(dwi.shape, np.float32)
    for index in range(dwi.shape[3]):
        data[..., index] = fft.irfftn(fft.rfftn(dwi.data[..., index], shape) * gain, shape)[inside]
    return dwi.with_data(data)
