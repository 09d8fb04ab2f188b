"""One shell of one scan on its way through training and harmonization, and what a model keeps of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.harmonization import mean_signal, noise, rish, sharpness
from smallvessel.algorithms.harmonization.mean_signal import MeanFilter
from smallvessel.algorithms.harmonization.scales import tissue_weight
from smallvessel.algorithms.image.volume import Volume


@dataclass(frozen=True)
class Quality:
    """How sharp and noisy a site's controls are in one shell. What could not be measured is empty."""

    roughness: float | None = None  # of order 2, without noise
    blur: float = 0.0  # the weight of the filter that gives order 2 the reference's; below 0 it sharpens
    noise: tuple[float, ...] = ()  # the typical noise energy in orders 0 and 4
    curve: tuple[float, ...] = ()  # the roughness after each blur of CURVE_WEIGHTS
    mean_noise: float | None = None  # the SD that noise gives to b·MD on the skeleton
    mean_filter: MeanFilter | None = None  # that makes order 0 like the reference's
    decay: float | None = None  # b·MD in white matter
    unevenness: float | None = None  # the SD of the logarithm of the noise's level in white matter

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Quality":
        """From its JSON. Raises ValueError or TypeError for what training cannot have given."""
        values: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in stored.items()}
        values["mean_filter"] = (given := stored.get("mean_filter")) and MeanFilter(**given)
        found = cls(**values)
        mean = found.mean_filter or MeanFilter(0, None)
        levels = [found.roughness, found.mean_noise, found.decay, found.unevenness]
        levels += [mean.noise, mean.unevenness, *found.noise, *found.curve]
        if not (
            abs(found.blur) <= sharpness.LARGEST_WEIGHT
            and abs(mean.weight) <= sharpness.CURVE_WEIGHTS[-1]
            and 1 / mean_signal.LARGEST_POWER <= mean.power <= mean_signal.LARGEST_POWER
            and all(level is None or level >= 0 for level in levels)
            and len(found.noise) in (0, 2)
            and len(found.curve) in (0, len(sharpness.CURVE_WEIGHTS))
        ):
            raise ValueError("sharpness or noise")
        return found


@dataclass(frozen=True)
class Detail:
    """The same of one control."""

    moments: list[float] | None
    noise: list[float]
    curve: list[float] | None
    mean_noise: float | None
    decay: float | None
    unevenness: float | None


class ShellScan:
    """The b0s and one shell at its common b-value: the main one, or that near `further`."""

    def __init__(
        self,
        dwi: Volume,
        gradients: Gradients,
        mask: NDArray[np.bool_],
        order: int,
        further: float | None = None,
    ) -> None:
        self.protocol = rish.shell_for(gradients, further)
        self.dwi, self.gradients = rish.map_to_common_b(dwi, gradients, further)
        self.mask, self.order = mask, order

    @cached_property
    def features(self) -> Volume:
        return rish.rish_features(self.dwi, self.gradients, self.mask, self.order)

    @cached_property
    def _samples(self) -> Volume | None:
        power = self.gradients.bvals.max() / self.protocol.b
        return mean_signal.noise_samples(self.dwi, self.gradients, self.mask, self.order, power)

    @property
    def _b0(self) -> NDArray:
        return self.gradients.mean_b0(self.dwi.data)

    def measure(self) -> tuple[Detail, Volume]:
        """Also the maps for `as_control`: two of noise energy and two of noise, perhaps zeros, and the b0."""
        tissue = tissue_weight(self.features, self.mask) == 1
        signal = self.dwi, self.gradients, self.mask
        energy = noise.noise_energy(*signal, self.order)
        detail = Detail(
            sharpness.detail_moments(*signal, tissue, self.order),
            np.median(energy.data[tissue], axis=0).tolist() if energy and tissue.any() else [],
            sharpness.roughness_curve(*signal, tissue, self.order),
            *mean_signal.measure(self.features, self._samples, self.mask),
        )
        maps = [x.data if x else np.zeros((*self.mask.shape, 2), np.float32) for x in (energy, self._samples)]
        return detail, self.dwi.with_data(np.concatenate([*maps, self._b0[..., None]], -1))

    def scaled(self, scales: NDArray, blur: float, mean_filter: MeanFilter | None) -> Volume:
        """The harmonized signal. `scales` has a row for each voxel of the mask."""
        gain = None
        if mean_filter and self._samples:
            gain = mean_signal.mean_gain(self.features, self._samples, self._b0, self.mask, mean_filter)
        if blur or mean_filter:
            broad = mean_filter.weight if mean_filter else None
            gains = sharpness.filter_gains(self.features, self.mask, blur, gain, broad)
            scales = scales * gains[self.mask, : scales.shape[1]]
        return rish.scale_signal(self.dwi, self.gradients, self.mask, scales, self.order)


def applied_blur(blur: float, mean_filter: MeanFilter | None) -> float:
    """The weight of a site's filter of sharpness. `blur` serves only without a filter of the mean signal."""
    return mean_filter.weight if mean_filter else blur


def site_quality(details: Sequence[Detail], reference: Quality | None, match_noise: bool = True) -> Quality:
    """From a site's controls, with the filters that take it to the `reference`, if it is not that itself."""
    roughness, blur = sharpness.match_site(
        (one.moments for one in details), reference.roughness if reference else None
    )
    energies, levels = [one.noise for one in details], [one.mean_noise or 0 for one in details]
    curves = [one.curve for one in details if one.curve]
    curve = tuple(np.mean(curves, axis=0).tolist()) if curves else ()
    level, mean_filter = float(np.mean(levels)) if all(levels) else None, None
    decays = [one.decay for one in details if one.decay]
    decay = float(np.mean(decays)) if decays else None
    spreads = [one.unevenness for one in details if one.unevenness is not None]
    unevenness = float(np.mean(spreads)) if spreads else None
    if reference and reference.curve and curve:
        weight = sharpness.relative_blur(curve, reference.curve)
        power = reference.decay / decay if reference.decay and decay else 1.0
        power = min(max(power, 1 / mean_signal.LARGEST_POWER), mean_signal.LARGEST_POWER)
        goal = reference.mean_noise if match_noise else None
        mean_filter = MeanFilter(weight, goal, power, reference.unevenness)
    typical = tuple(np.mean(energies, axis=0).tolist()) if all(energies) else ()
    return Quality(roughness, blur, typical, curve, level, mean_filter, decay, unevenness)


def as_control(features: Volume, maps: Volume, site: Quality, reference: Quality) -> Volume:
    """What a control adds to its site's mean: its features at the reference's resolution and with its noise.

    Each step is taken only if the reference's means had it, which those of earlier formats did not.
    """
    mask, gain, broad = features.data[..., 0] > 0, None, None
    if site.mean_filter:
        broad = site.mean_filter.weight
        samples, b0 = maps.with_data(maps.data[..., 2:4]), maps.data[..., 4]
        gain = mean_signal.mean_gain(features, samples, b0, mask, site.mean_filter)
    if reference.roughness:
        gains = sharpness.filter_gains(features, mask, site.blur, gain, broad)
        features = sharpness.filtered_features(features, mask, gains)
    if site.noise and reference.noise:
        features = noise.replace_noise(
            features, maps.with_data(maps.data[..., :2]), np.array(reference.noise)
        )
    return features
