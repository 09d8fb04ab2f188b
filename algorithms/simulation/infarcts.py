"""Infarcts and tumours: what is bright on FLAIR, is disease, and is no WMH."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.simulation.fields import PERIOD, distance_to, log_uniform, sigmoid, texture
from smallvessel.algorithms.simulation.head import Floats
from smallvessel.algorithms.simulation.phantom import DRAWN, REGION_BITS, WHITE_LEVEL, Phantom, to_bytes

_HEMISPHERE_MM = 20  # from the midline to where a wedge points
_FARTHEST_CORTEX_MM = 5


class Injury(Enum):
    """The kinds that are painted."""

    RECENT = "recent"  # swollen, bright cortex, with or without the white matter under it
    OLD = "old"  # a cavity through the cortex, in a rim of gliosis
    DEEP = "deep"  # of a perforating artery: recent, or a lacune
    TUMOUR = "tumour"  # a mass, and oedema that follows the white matter

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Injury":
        """Any, at random."""
        return list(cls)[rng.choice(len(cls), p=(0.42, 0.26, 0.2, 0.12))]


@dataclass(frozen=True)
class _Site:
    """The voxels that an injury may reach, with a frame whose first axis points into the brain."""

    index: NDArray[np.intp]
    cell: NDArray[np.intp]
    offsets: Floats  # (3, n), in mm
    regions: NDArray[np.uint8]
    cortex_mm: Floats
    signal: Floats

    def noise(self, rng: np.random.Generator, sigma: float) -> Floats:
        return texture(rng, sigma).ravel().take(self.cell)


def with_injury(
    phantom: Phantom, rng: np.random.Generator, kind: Injury, radius_mm: float | None = None
) -> Phantom:
    """The phantom with one injury more. Injuries are `DRAWN`, and `lesion_points` lie in the last."""
    (smallest, largest), paint = _KINDS[kind]
    radius = radius_mm or log_uniform(rng, smallest, largest)
    site = _site(phantom, rng, kind, radius)
    values, inside = paint(site, rng, radius)
    signal, labels = phantom.signal.copy(), phantom.labels.copy()
    signal.ravel()[site.index] = to_bytes(values)
    labels.ravel()[site.index[inside]] |= DRAWN
    return replace(phantom, signal=signal, labels=labels, lesion_points=site.index[inside])


def often_injured(phantom: Phantom, rng: np.random.Generator) -> Phantom:
    """The phantom with a random injury, two times in three."""
    return with_injury(phantom, rng, Injury.draw(rng)) if rng.random() < 2 / 3 else phantom


def _site(phantom: Phantom, rng: np.random.Generator, kind: Injury, radius: float) -> _Site:
    shape, right = phantom.signal.shape, phantom.axes[:, 0]
    points = np.array(np.unravel_index(phantom.brain_points, shape)).T
    odds = np.zeros(len(Region))
    if kind is Injury.DEEP:
        odds[[Region.DEEP_GREY, Region.BRAINSTEM]] = 1, 0.3 * (radius < 8)
    elif kind is Injury.TUMOUR:
        odds[[Region.WHITE_MATTER, Region.CORTEX]] = 1, 0.5
    else:
        odds[[Region.CORTEX, Region.CEREBELLUM, Region.HIPPOCAMPUS]] = 1, 0.8 * (radius < 28), 1
    odds = odds[phantom.labels.ravel()[phantom.brain_points] & REGION_BITS] + 1e-9
    middle, centre = points.mean(0), points[rng.choice(len(points), p=odds / odds.sum())]
    side = right * (1 if (centre - middle) @ right > 0 else -1)
    inward = middle + _HEMISPHERE_MM * side - centre + rng.normal(0, 8, 3)
    frame = np.linalg.qr(np.column_stack([inward, rng.normal(size=(3, 2))]))[0].T
    frame *= np.sign(frame[0] @ inward)

    reach = int(1.5 * radius + 8)
    box = tuple(slice(max(c - reach, 0), c + reach + 1) for c in centre)
    regions = phantom.labels[box] & REGION_BITS
    # Arteries keep to one side of the midline and of the tentorium.
    if phantom.labels[tuple(centre)] & REGION_BITS == Region.CEREBELLUM:
        reached = regions == Region.CEREBELLUM
    else:
        reached = (regions >= Region.CORTEX) & (regions != Region.CEREBELLUM)
        reached &= (regions != Region.BRAINSTEM) | (kind is Injury.DEEP)
    cortex_mm = distance_to((regions == Region.CORTEX) | (regions == Region.HIPPOCAMPUS), _FARTHEST_CORTEX_MM)
    reached |= (regions == Region.SULCAL_CSF) & (cortex_mm < 2.5)
    ijk = np.array(np.nonzero(reached)) + np.array([[part.start] for part in box])
    offsets = (ijk - centre[:, None]).astype(np.float32)
    near = (offsets**2).sum(0) < reach**2
    near &= side.astype(np.float32) @ offsets > (middle - centre) @ side - 1
    reached[reached] = near
    ijk = tuple(ijk[:, near])
    index = np.ravel_multi_index(ijk, shape)
    return _Site(
        index,
        np.ravel_multi_index(ijk, (PERIOD,) * 3, mode="wrap"),
        frame.astype(np.float32) @ offsets[:, near],
        regions[reached],
        cortex_mm[reached],
        phantom.signal.ravel()[index] * np.float32(1 / WHITE_LEVEL),
    )


def _depth_inside(site: _Site, rng: np.random.Generator, radius: float, taper: float = 0) -> Floats:
    """How far, in mm, each voxel lies within a rough ellipsoid that narrows inwards by `taper`."""
    inward, across, along = site.offsets / np.exp(rng.normal(0, 0.22, (3, 1)).clip(-0.4, 0.3), dtype="f4")
    narrowing = 1 + taper * np.maximum(inward, 0) / radius
    distance = np.sqrt(inward**2 + (across**2 + along**2) * narrowing**2)
    rough = rng.uniform(0.04, 0.16) * radius * site.noise(rng, 6.0 if radius > 12 else 4.0)
    return radius - distance + rough + rng.uniform(0.2, 1.3) * site.noise(rng, 2.0)


def _brightness(site: _Site, rng: np.random.Generator, low: float, high: float) -> Floats:
    mottle = rng.uniform(0.03, 0.2) * site.noise(rng, 2.0) + rng.uniform(0.03, 0.2) * site.noise(rng, 4.0)
    return np.float32(rng.uniform(low, high)) * np.exp(mottle)


def _blend(values: Floats, other: Floats | float, share: Floats) -> Floats:
    return values + (other - values) * share


def _recent(site: _Site, rng: np.random.Generator, radius: float) -> tuple[Floats, NDArray[np.bool_]]:
    u, fluid = rng.uniform, site.regions == Region.SULCAL_CSF
    share = sigmoid(_depth_inside(site, rng, radius, u(0, 1)) / log_uniform(rng, 0.4, 1.5))
    if radius > 10 and rng.random() < 0.35:  # emboli leave islands
        share *= sigmoid(4 * (site.noise(rng, 4.0) + 0.4 * site.noise(rng, 2.0) + u(-0.6, 0.7)))
    white = site.regions == Region.WHITE_MATTER
    if rng.random() < 0.35:  # the cortex alone
        share *= np.where(white, sigmoid(2 * (u(1, 4) - site.cortex_mm)), np.float32(1))
    share *= np.where(fluid, sigmoid(3 * (u(0, 3) - site.cortex_mm)), np.float32(1))  # swelling
    grey = float(np.median(tissue)) if (tissue := site.signal[~fluid & ~white]).size else 1.1
    gain = _brightness(site, rng, 0.3, 1.15)
    injured = np.where(white, 1 + (grey - 1 + gain) * np.float32(u(0.55, 1.1)), grey + gain)
    injured = np.where(fluid, injured * np.float32(u(0.6, 1)), np.maximum(injured, site.signal))
    if rng.random() < 0.15:  # blood
        injured = _blend(injured, u(0.4, 1), sigmoid(4 * (site.noise(rng, 2.0) - u(0.7, 1.6))))
    return _blend(site.signal, injured, share), share > 0.5


def _old(site: _Site, rng: np.random.Generator, radius: float) -> tuple[Floats, NDArray[np.bool_]]:
    u, fluid = rng.uniform, site.regions == Region.SULCAL_CSF
    depth = _depth_inside(site, rng, radius, u(0, 1.2))
    white = site.regions == Region.WHITE_MATTER
    scar = sigmoid(depth / u(0.5, 1.8)) * ~fluid
    gliosis = 1 + _brightness(site, rng, 0.4, 1.1) * np.where(white, np.float32(1), np.float32(u(0.3, 1)))
    values = _blend(site.signal, np.maximum(gliosis, site.signal), scar)
    # The cortex goes first, and the rim is widest in the white matter.
    rim = u(0.12, 0.6) * radius * np.where(white, np.float32(1), np.float32(u(0.3, 1)))
    cavity = sigmoid((depth - rim + u(0, 2) * site.noise(rng, 2.0)) / u(0.4, 1))
    if rng.random() < 0.5:  # strands of tissue, or a ribbon of cortex, are left
        strands = np.abs(site.noise(rng, 4.0)) < u(0.05, 0.3)
        cavity *= 1 - np.float32(u(0.3, 0.9)) * (strands if rng.random() < 0.6 else site.cortex_mm < 1)
    values = _blend(values, _brightness(site, rng, 0.05, 0.5), cavity * ~fluid)
    return values, (scar > 0.5) | (fluid & (cavity > 0.5))


def _deep(site: _Site, rng: np.random.Generator, radius: float) -> tuple[Floats, NDArray[np.bool_]]:
    depth = _depth_inside(site, rng, radius)
    share = sigmoid(depth / rng.uniform(0.4, 1.2)) * (site.regions != Region.SULCAL_CSF)
    values = _blend(site.signal, np.maximum(1 + _brightness(site, rng, 0.4, 1.3), site.signal), share)
    if rng.random() < 0.45:
        cavity = sigmoid(2 * (depth - rng.uniform(1, 3))) * share
        values = _blend(values, rng.uniform(0.08, 0.5), cavity)
    return values, share > 0.5


def _tumour(site: _Site, rng: np.random.Generator, radius: float) -> tuple[Floats, NDArray[np.bool_]]:
    u = rng.uniform
    oedema = sigmoid(_depth_inside(site, rng, radius) / u(0.6, 2))
    oedema *= (site.regions == Region.WHITE_MATTER) * sigmoid(3 * (site.cortex_mm - u(0, 1.2)))
    wet = 1 + u(0.5, 1.2) * np.exp(0.06 * site.noise(rng, 4.0))
    values = _blend(site.signal, np.maximum(wet, site.signal), oedema)
    core_mm = u(0.3, 0.7) * radius
    depth = _depth_inside(site, rng, core_mm)
    mass = sigmoid(depth / u(0.4, 1.5))
    values = _blend(values, _brightness(site, rng, 1.05, 1.9), mass)
    if rng.random() < 0.55:  # necrosis, or a cyst
        values = _blend(
            values, _brightness(site, rng, 0.3, 1.2), sigmoid(2 * (depth - u(0.2, 0.5) * core_mm))
        )
    return values, np.maximum(oedema, mass) > 0.5


_KINDS = {
    Injury.RECENT: ((5, 45), _recent),
    Injury.OLD: ((9, 45), _old),
    Injury.DEEP: ((4.5, 15), _deep),
    Injury.TUMOUR: ((15, 42), _tumour),
}
