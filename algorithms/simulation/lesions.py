"""Lesions for a head: confluent sheets, caps, specks, outlines of real lesions, and lacunes."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.simulation.fields import log_uniform, sigmoid, texture
from smallvessel.algorithms.simulation.head import Floats, Head, Voxels
from smallvessel.algorithms.simulation.tissues import Tissue


class Disease(Enum):
    """What the lesions are due to, which also sets the head's age and what a rater counts."""

    VASCULAR = "vascular"  # an old head: caps, a thickened lining and confluent sheets all count
    FOCAL = "focal"  # a younger head: lesions count where they stand out, and haze and lining do not

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Disease":
        """Either, at random."""
        return cls.VASCULAR if rng.random() < 0.58 else cls.FOCAL


@dataclass(frozen=True)
class LesionShape:
    """A real lesion mask in MNI space with 1 mm voxels, blurred to 0..255."""

    density: NDArray[np.uint8]
    from_mni: NDArray[np.float64]

    @classmethod
    def from_mask(cls, mask: NDArray[np.bool_], affine: NDArray) -> "LesionShape":
        """Blur a mask, whose `affine` maps voxels to MNI millimetres."""
        return cls(ndimage.gaussian_filter(mask * np.uint8(255), 0.6), np.linalg.inv(affine))


@dataclass(frozen=True)
class Lesions:
    """Changes to the voxels of `Head.deep`, in multiples of normal white matter."""

    excess: Floats  # the brightness that a rater would outline
    haze: Floats  # diffusely abnormal white matter, which raters leave out
    cavity: Floats  # the share of a voxel that is fluid


def draw_lesions(
    head: Head,
    rng: np.random.Generator,
    contrast: float,
    disease: Disease,
    shapes: Sequence[LesionShape] = (),
) -> Lesions:
    """A random lesion load, from none to about 150 ml, with cores `contrast` above white matter."""
    deep = head.deep
    white = deep.of(head.tissue) == Tissue.WHITE
    profile, haze, cavity = np.zeros((3, len(deep.index)), np.float32)
    vascular = disease is Disease.VASCULAR
    odds_of_kind = (0.8, 0, 0.18, 0.02) if vascular else (0, 0.58, 0.35, 0.07)
    kind = rng.choice(("sheets", "outlined", "specks", "none"), p=odds_of_kind)
    if kind == "none":
        return Lesions(profile, haze, cavity)
    if kind == "outlined" and shapes:
        profile = _outlined(head, rng, shapes[int(rng.integers(len(shapes)))])
    elif kind != "specks":
        profile, haze = _sheets(head, rng, white)
    if vascular and kind == "sheets" and rng.random() < 0.55:
        profile = np.maximum(profile, _thickened_lining(head, rng))
    haze = np.maximum(haze, _haze(head, rng) * white)
    profile *= np.exp(rng.uniform(0.03, 0.16) * deep.noise(rng, 2.0))
    profile *= np.exp(rng.uniform(0.03, 0.18) * deep.noise(rng, 6.0))

    odds = np.where(white, np.minimum(head.cortex_mm, 4) / 4, 0.12).astype(np.float32)
    odds *= 1 + rng.uniform(0, 4) * (head.ventricle_mm < 5) + 2 * head.zones["body"]
    if vascular:  # specks come in clusters
        odds *= np.exp(rng.uniform(0, 1.5) * deep.noise(rng, 6.0))
    else:
        odds[np.isin(deep.of(head.tissue), (Tissue.BRAINSTEM, Tissue.CEREBELLAR_WHITE))] = rng.uniform(0.3, 2)
    count = round(log_uniform(rng, 15, 300) if vascular else log_uniform(rng, 4, 80))
    typical_mm = rng.uniform(0.9, 2.2) if vascular else rng.uniform(1.5, 3)
    radii = np.minimum(rng.lognormal(np.log(typical_mm), 0.42, count), 8)
    specks = _ovoids(head, rng, deep, odds, radii, faintest=0.3 if vascular else 0.5)
    profile = np.maximum(profile, deep.of(specks))
    if rng.random() < 0.3:
        radii = rng.uniform(1.2, 4, rng.integers(1, 9))
        holes = deep.of(_ovoids(head, rng, deep, profile + 0.03 * ~white + 1e-4, radii, faintest=1))
        profile = np.maximum(profile, rng.uniform(0, 1) * np.minimum(5 * holes, 1))
        cavity = (np.clip(2 * holes - 0.5, 0, 1) * rng.uniform(0.5, 1)).astype(np.float32)
    most_haze = 0.06 + 0.14 * contrast if vascular else min(0.16 + 0.3 * contrast, 0.4)
    haze *= rng.uniform(0, most_haze) * np.maximum(1 - profile, 0)
    return Lesions(contrast * profile * (1 - cavity), haze, cavity)


def infratentorial_lesions(head: Head, rng: np.random.Generator) -> tuple[NDArray[np.intp], Floats]:
    """A few lesions of brainstem and cerebellum: flat indices, and the share of each voxel that they take.

    The folia are finer than a label map shows, so these reach into what it calls cerebellar cortex.
    """
    below = (Tissue.BRAINSTEM, Tissue.CEREBELLAR_WHITE, Tissue.CEREBELLAR_CORTEX)
    voxels = head.deep if rng.random() < 0.6 else head.cortex
    odds = np.isin(voxels.of(head.tissue), below) * np.exp(-np.abs(voxels.mni[0]) / 25)
    radii = np.minimum(rng.lognormal(np.log(3.2), 0.35, rng.integers(1, 5)), 7)
    share = _ovoids(head, rng, voxels, odds, radii, faintest=0.7).ravel()
    index = np.flatnonzero(share > 0.02)
    index = index[np.isin(head.tissue.ravel()[index], below)]
    return index, np.minimum(share[index], 1)


def _sheets(head: Head, rng: np.random.Generator, white: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Threshold a risk field, in mm, that spreads from the ventricles and spares the U-fibres."""
    deep, zones, u = head.deep, head.zones, rng.uniform
    volume_mm3 = 1000 * (log_uniform(rng, 3, 40) if rng.random() < 0.6 else u(25, 150))
    roughness = min(1.0, 0.35 + volume_mm3 / 40_000)
    risk = -u(0.5, 1) * np.minimum(head.ventricle_mm, head.old_lesion_mm + u(0, 6))
    for zone in ("frontal", "body", "trigone", "occipital"):
        risk += u(1, 7) * roughness * zones[zone]
    for sigma, most in ((1.0, 0.8), (2.0, 2.4), (4.0, 2.8), (6.0, 2.2)):
        risk += u(0.2, 1) * most * roughness * deep.noise(rng, sigma)
    risk -= u(3, 10) * np.exp((1 - head.cortex_mm) / 1.6)
    risk -= u(1, 9) * zones["midline"] * white + np.float32(u(1.5, 9)) * ~white
    risk -= u(0, 5) * sigmoid(-(deep.mni[2] + 6) / 4)
    if rng.random() < 0.2:
        risk += u(10, 24) * zones["pons"]
    risk -= np.float32(np.quantile(risk[::7], max(0.5, 1 - volume_mm3 / len(risk))))
    floor = u(0.55, 1)
    core = floor + (1 - floor) * np.tanh(np.maximum(risk, 0) / u(1.5, 5))
    edge = sigmoid(risk / (log_uniform(rng, 0.25, 1.3) * roughness))
    return edge * core, sigmoid(risk / u(1.5, 3) + 1.5) * white


def _thickened_lining(head: Head, rng: np.random.Generator) -> Floats:
    """A line or halo along the ventricles' outer walls, over the caudate too, with gaps."""
    deep, zones, u = head.deep, head.zones, rng.uniform
    width = u(0.8, 2.4) + u(0, 2.5) * zones["frontal"] + u(0.2, 0.7) * deep.noise(rng, 4.0)
    wall = sigmoid((width + 0.5 - head.ventricle_mm) / u(0.25, 0.6))
    stretches = sigmoid(2 * (deep.noise(rng, 6.0) + u(-0.5, 1.5) + 2 * zones["frontal"]))
    outer = sigmoid(np.abs(deep.mni[0]) - u(6, 11)) * sigmoid((deep.mni[2] + 2) / 3)
    return (u(0.55, 1.05) * wall * stretches * outer).astype(np.float32)


def _haze(head: Head, rng: np.random.Generator) -> Floats:
    """Ill-defined brightness around the ventricles, most of it behind and above them."""
    deep, zones, u = head.deep, head.zones, rng.uniform
    patches = sigmoid(u(0.5, 1.5) * deep.noise(rng, 4.0) + u(0.3, 1) * deep.noise(rng, 2.0) + u(0, 1))
    zone = (
        u(0.5, 1) + u(0, 0.6) * np.maximum(zones["trigone"], zones["occipital"]) + u(0, 0.4) * zones["body"]
    )
    return np.minimum(1.3 * np.exp(-head.ventricle_mm / u(6, 20)) * patches * zone, 1)


def _outlined(head: Head, rng: np.random.Generator, shape: LesionShape) -> Floats:
    """A real mask, mirrored, scaled and shifted at random."""
    jitter = np.diag([*(rng.uniform(0.88, 1.08, 3) * (rng.choice((-1, 1)), 1, 1)), 1])
    jitter[:3, 3] = rng.normal(0, (1, 3, 2))
    matrix = (shape.from_mni @ jitter).astype(np.float32)
    ijk = np.rint(matrix[:3, :3] @ head.deep.mni + matrix[:3, 3:]).astype(np.intp)
    density = shape.density.take(np.ravel_multi_index(tuple(ijk), shape.density.shape, mode="clip"))
    return (density * np.float32(1 / 255)) ** rng.uniform(0.7, 1.5)


def _ovoids(
    head: Head, rng: np.random.Generator, voxels: Voxels, odds: NDArray, radii: NDArray, faintest: float
) -> Floats:
    """A volume with irregular soft-edged ellipsoids, placed with the given odds for each of `voxels`."""
    canvas: NDArray = np.zeros(head.tissue.shape, np.float32)
    cumulative = np.cumsum(odds[::5], dtype=np.float64)
    places = voxels.index[::5][np.searchsorted(cumulative, rng.random(len(radii)) * cumulative[-1])]
    for place, radius in zip(places, radii, strict=True):
        centre = np.unravel_index(place, canvas.shape)
        reach = int(2.2 * max(radius, 2) + 2)
        box = tuple(
            slice(max(c - reach, 0), min(c + reach + 1, n)) for c, n in zip(centre, canvas.shape, strict=True)
        )
        offsets = np.mgrid[box].T - (np.array(centre) + rng.uniform(-0.5, 0.5, 3))
        axes = Rotation.from_quat(rng.normal(size=4)).as_matrix() / rng.lognormal(0, 0.25, 3)
        if radius < 1.5:  # the smallest run along a vessel, and so show in a thick slice
            axes[:, 0] /= rng.uniform(1, 3)
        distance = np.linalg.norm(offsets @ axes, axis=-1).T
        bumps = texture(rng, 2.0)[tuple(slice(n) for n in distance.shape)]
        distance *= np.exp(rng.uniform(0.05, 0.25) * bumps)
        softness = rng.uniform(0.15, 0.45) + rng.uniform(0, 0.17) * radius
        ovoid = rng.uniform(faintest, 1.1) * sigmoid((radius - distance) / softness)
        np.maximum(canvas[box], ovoid, out=canvas[box])
    return canvas
