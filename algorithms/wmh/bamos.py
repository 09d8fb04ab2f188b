"""Lesion probability by BaMoS: a robust first fit, the typicality prior, then model selection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.wmh.mixture import GREY, TISSUES, WHITE, Component, Mixture, Voxels
from smallvessel.algorithms.wmh.model_selection import independent_share, select_model
from smallvessel.algorithms.wmh.settings import MixtureSettings

_DARKEST = 0.05  # of typical tissue; below it lies only noise, which the logarithm would spread wide
_FIRST_OUTLIER_PRIOR = 0.02
_BIAS_ROUNDS = 4
_TYPICALITY_SIGMA_MM = 1.0
_CHUNK = 2**17


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """Images are on the FLAIR's grid, and 0 outside the mask."""

    probability: NDArray  # of a lesion, before anatomy has its say
    distance: NDArray  # signed Mahalanobis distance of the FLAIR from normal white matter
    flair: NDArray  # bias-corrected, as a multiple of normal white matter
    mixture: Mixture
    masses: NDArray  # each component's share of the voxels


def fit_bamos(
    flair: Volume,
    others: Sequence[NDArray],
    mask: NDArray,
    priors: NDArray,
    settings: MixtureSettings,
    seed: int = 0,
) -> MixtureFit:
    """Fit scans whose typical tissue is 1. `priors` has CSF, grey, white and non-brain on its last axis."""
    values = np.log(np.maximum([image[mask] for image in (flair.data, *others)], _DARKEST), dtype=np.float32)
    tissue_priors = np.ascontiguousarray(priors[mask].T + 1e-4, np.float32)
    tissue_priors /= tissue_priors.sum(0)
    voxels = Voxels(values, tissue_priors, _first_outlier_prior(values[0], tissue_priors))
    chosen = np.sort(np.random.default_rng(seed).permutation(values.shape[1])[: settings.sample_size])
    mixture = _first_mixture(voxels.take(chosen))
    mixture, bias = _fit_with_bias(mixture, voxels.take(chosen), mask, chosen, settings.bias_degree)
    voxels = replace(voxels, values=values - bias)

    def image(of: NDArray) -> NDArray:
        full = np.zeros(mask.shape, np.float32)
        full[mask] = of
        return full

    atypical = image(
        np.concatenate([_atypicality(mixture, part, settings.kappa) for part in _chunks(voxels)])
    )
    prior = smooth(flair.with_data(atypical), _TYPICALITY_SIGMA_MM).data[mask]
    voxels = replace(voxels, outlier_prior=prior.clip(1e-3, 1 - 1e-3))
    normal_white = (priors[..., WHITE] > 0.7) & (atypical < 0.5) & mask
    independent = independent_share(image(voxels.values[0]), normal_white) * len(chosen)
    mixture = select_model(mixture, voxels.take(chosen), max(independent, 100), settings.max_gaussians)

    outliers = mixture.where(outlier=True)
    outlier = np.concatenate([mixture.posteriors(part)[0][outliers].sum(0) for part in _chunks(voxels)])
    mean, covariance = mixture.pooled(False, WHITE).gaussian
    distance = (voxels.values[0] - mean[0]) / np.sqrt(covariance[0, 0])
    return MixtureFit(
        probability=image(outlier * np.clip(distance / 3, 0, 1)),
        distance=image(distance),
        flair=image(np.exp(voxels.values[0] - mean[0])),
        mixture=mixture,
        masses=mixture.posteriors(voxels.take(chosen))[0].mean(1),
    )


def _chunks(voxels: Voxels) -> list[Voxels]:
    return [voxels.take(slice(start, start + _CHUNK)) for start in range(0, voxels.values.shape[1], _CHUNK)]


def _first_outlier_prior(flair: NDArray, tissue_priors: NDArray) -> NDArray:
    """Flat, but for white matter that outshines the cortex: a third of it can, and would pass for normal."""
    grey = flair[tissue_priors[GREY] > 0.5]
    suspect = (flair > np.percentile(grey if grey.size else flair, 90)) & (tissue_priors[WHITE] > 0.3)
    return np.where(suspect, 1 - 1e-4, _FIRST_OUTLIER_PRIOR).astype(np.float32)


def _first_mixture(voxels: Voxels) -> Mixture:
    """One Gaussian and one uniform a tissue, from medians, which misplaced priors hardly move."""
    inliers = []
    for tissue in TISSUES:
        weights = voxels.tissue_priors[tissue] ** 2 * (1 - voxels.outlier_prior)
        centre = np.quantile(voxels.values, 0.5, axis=1, weights=weights, method="inverted_cdf")
        deviations = abs(voxels.values - centre[:, None])
        spread = 1.4826 * np.quantile(deviations, 0.5, axis=1, weights=weights, method="inverted_cdf")
        inliers.append(Component(False, tissue, 1.0, centre, np.diag(np.maximum(spread, 0.01) ** 2.0)))
    uniforms = [Component(True, tissue, 1.0) for tissue in TISSUES]
    low, high = np.percentile(voxels.values, [0.05, 99.95], axis=1)
    return Mixture((*inliers, *uniforms), float(1 / np.prod(high - low + 0.1)), inliers[WHITE].gaussian[1])


def _fit_with_bias(
    mixture: Mixture, sample: Voxels, mask: NDArray, chosen: NDArray, degree: int
) -> tuple[Mixture, NDArray]:
    """Alternate EM with a polynomial bias fitted to normal tissue. The bias returned is for all voxels."""
    box = bounding_box(mask)
    axes = [np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree) for size in mask[box].shape]
    orders = np.array([order for order in product(range(degree + 1), repeat=3) if sum(order) <= degree])
    positions = np.argwhere(mask[box])[chosen]
    basis = np.prod([axis[positions[:, n]][:, orders[:, n]] for n, axis in enumerate(axes)], axis=0)
    coefficients = np.zeros((len(sample.values), len(orders)))
    for _ in range(_BIAS_ROUNDS):
        corrected = replace(sample, values=(sample.values - coefficients @ basis.T).astype(np.float32))
        mixture = _robust_fit(mixture, corrected)
        tissue = mixture.where(False, GREY) | mixture.where(False, WHITE)
        gaussians = [c.gaussian for c, use in zip(mixture.components, tissue, strict=True) if use]
        shares = mixture.posteriors(corrected)[0][tissue]
        for channel, values in enumerate(sample.values):
            precision = shares / np.array([[covariance[channel, channel]] for _, covariance in gaussians])
            residual = values - np.array([[mean[channel]] for mean, _ in gaussians])
            normal = basis.T @ (basis * precision.sum(0)[:, None])
            coefficients[channel] = np.linalg.lstsq(normal, basis.T @ (precision * residual).sum(0))[0]
    corrected = replace(sample, values=(sample.values - coefficients @ basis.T).astype(np.float32))
    cube = np.zeros((len(coefficients), *[degree + 1] * 3))
    cube[:, *orders.T] = coefficients
    bias = np.einsum("cijk,xi,yj,zk->cxyz", cube, *axes, optimize=True)[:, mask[box]]
    return _robust_fit(mixture, corrected), bias.astype(np.float32)


def _robust_fit(mixture: Mixture, voxels: Voxels, steps: int = 5) -> Mixture:
    """EM in which only typical voxels shape a tissue (Van Leemput et al., IEEE TMI 2001)."""
    for _ in range(steps):
        posteriors = mixture.posteriors(voxels)[0]
        for share, component in zip(posteriors, mixture.components, strict=True):
            if not component.outlier:
                share *= _typicality(component, voxels.values, 3.0)
        mixture = mixture.updated(voxels, posteriors)
    return mixture


def _typicality(component: Component, values: NDArray, kappa: float) -> NDArray:
    """G(y) / (G(y) + G at distance κ), in which the Gaussian's constant cancels."""
    return 1 / (1 + np.exp(np.minimum((component.squared_distance(values) - kappa**2) / 2, 50)))


def _atypicality(mixture: Mixture, voxels: Voxels, kappa: float) -> NDArray:
    posteriors = mixture.posteriors(voxels)[0]
    typical = [
        posteriors[mixture.where(tissue=tissue)].sum(0)
        * _typicality(mixture.pooled(False, tissue), voxels.values, kappa)
        for tissue in TISSUES
    ]
    return 1 - np.sum(typical, axis=0)
