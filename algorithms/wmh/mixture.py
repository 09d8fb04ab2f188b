"""The three-level mixture of BaMoS (Sudre et al., IEEE TMI 2015), and its fit by EM.

Level 1 is inlier or outlier, level 2 the tissue, and level 3 the Gaussians of each, plus a uniform for each
outlier class. Voxels run along the last axis of every array.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.kernels import kernel

CSF, GREY, WHITE, NON_BRAIN = TISSUES = range(4)
_WISHART_WEIGHT = 20.0  # voxels' worth of belief that a covariance is the noise's
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Component:
    outlier: bool
    tissue: int
    weight: float  # within its level and tissue
    mean: NDArray | None = None  # None for a uniform
    covariance: NDArray | None = None

    @property
    def group(self) -> tuple[bool, int]:
        return self.outlier, self.tissue

    @property
    def gaussian(self) -> tuple[NDArray, NDArray]:
        assert self.mean is not None and self.covariance is not None
        return self.mean, self.covariance

    def squared_distance(self, values: NDArray) -> NDArray:
        mean, covariance = self.gaussian
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
        return _squared_lengths(values, mean.astype(np.float32), whitening)

    def density(self, values: NDArray, uniform: float) -> NDArray:
        if self.covariance is None:
            return np.full(values.shape[1], uniform, np.float32)
        peak = float(np.linalg.det(2 * np.pi * self.covariance)) ** -0.5
        # The cap keeps clear of denormal numbers, which are very slow.
        return peak * np.exp(-0.5 * np.minimum(self.squared_distance(values), 100))


@dataclass(frozen=True, eq=False)
class Voxels:
    values: NDArray  # log intensities, (channels, N)
    tissue_priors: NDArray  # (4, N)
    outlier_prior: NDArray  # (N,)

    def take(self, indices: NDArray | slice) -> "Voxels":
        arrays = (self.values, self.tissue_priors, self.outlier_prior)
        return Voxels(*(np.ascontiguousarray(array[..., indices]) for array in arrays))


@dataclass(frozen=True, eq=False)
class Mixture:
    components: tuple[Component, ...]
    uniform: float  # the density of every uniform component
    noise: NDArray  # the mode of the inverse-Wishart prior on covariances

    @property
    def parameter_count(self) -> int:
        channels = len(self.noise)
        gaussians = sum(component.mean is not None for component in self.components)
        weights = len(self.components) - len({component.group for component in self.components})
        return weights + gaussians * (channels + channels * (channels + 1) // 2)

    def where(self, outlier: bool | None = None, tissue: int | None = None) -> NDArray[np.bool_]:
        return np.array(
            [outlier in (None, c.outlier) and tissue in (None, c.tissue) for c in self.components]
        )

    def posteriors(self, voxels: Voxels) -> tuple[NDArray, float]:
        """Each component's share of each voxel, and the mean log likelihood."""
        joint = np.empty((len(self.components), voxels.values.shape[1]), np.float32)
        levels = (1 - voxels.outlier_prior, voxels.outlier_prior)
        for row, component in zip(joint, self.components, strict=True):
            prior = levels[component.outlier] * voxels.tissue_priors[component.tissue]
            np.multiply(
                component.density(voxels.values, self.uniform), prior * float(component.weight), out=row
            )
        total = joint.sum(0) + np.float32(_TINY)
        joint /= total
        return joint, float(np.log(total).mean(dtype=np.float64))

    def updated(self, voxels: Voxels, posteriors: NDArray) -> "Mixture":
        """The M step."""
        masses = posteriors.sum(1, dtype=np.float64) + 1e-6
        components = []
        for component, share, mass in zip(self.components, posteriors, masses, strict=True):
            component = replace(component, weight=mass / masses[self.where(*component.group)].sum())
            if component.mean is not None and mass > 1:
                mean, covariance = moments(voxels.values, share)
                covariance = (mass * covariance + _WISHART_WEIGHT * self.noise) / (mass + _WISHART_WEIGHT)
                component = replace(component, mean=mean, covariance=covariance)
            components.append(component)
        return replace(self, components=tuple(components))

    def pooled(self, outlier: bool, tissue: int) -> Component:
        """One Gaussian with the moments of a class's Gaussians."""
        return pool([c for c in self.components if c.group == (outlier, tissue) and c.mean is not None])


@kernel
def _squared_lengths(values: NDArray, mean: NDArray, whitening: NDArray) -> NDArray:
    channels, count = values.shape
    lengths, part = np.zeros(count, np.float32), np.empty(count, np.float32)
    for row in range(channels):
        part[:] = 0
        for column in range(channels):
            for n in range(count):
                part[n] += whitening[row, column] * (values[column, n] - mean[column])
        for n in range(count):
            lengths[n] += part[n] * part[n]
    return lengths


@kernel
def moments(values: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    channels, count = values.shape
    mean, covariance = np.zeros(channels), np.zeros((channels, channels))
    for row in range(channels):
        total, summed = 1e-12, 0.0
        for n in range(count):
            total += weights[n]
            summed += weights[n] * values[row, n]
        mean[row] = summed / total
        for column in range(row + 1):
            summed = 0.0
            for n in range(count):
                summed += weights[n] * (values[row, n] - mean[row]) * (values[column, n] - mean[column])
            covariance[row, column] = covariance[column, row] = summed / total
    return mean, covariance


def pool(components: list[Component]) -> Component:
    weights = np.array([component.weight for component in components])
    means, covariances = map(np.array, zip(*(component.gaussian for component in components), strict=True))
    mean = np.average(means, 0, weights)
    spreads = covariances + np.einsum("ki,kj->kij", means - mean, means - mean)
    return replace(components[0], weight=weights.sum(), mean=mean, covariance=np.average(spreads, 0, weights))


def fit(mixture: Mixture, voxels: Voxels, steps: int = 30, tolerance: float = 1e-4) -> tuple[Mixture, float]:
    """Run EM until the mean log likelihood, which is returned too, gains less than `tolerance`."""
    posteriors, likelihood = mixture.posteriors(voxels)
    for _ in range(steps):
        mixture, earlier = mixture.updated(voxels, posteriors), likelihood
        posteriors, likelihood = mixture.posteriors(voxels)
        if likelihood - earlier < tolerance:
            break
    return mixture, likelihood
