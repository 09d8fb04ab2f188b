"""Paint a head without lesions: every tissue, and all that is bright on FLAIR yet normal.

Intensities are multiples of normal white matter. The ranges span 1.5 T and 3 T, 2D and 3D
sequences, with and without fat suppression, and are wider than any one scanner's.
"""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.kernels import kernel
from smallvessel.algorithms.simulation.fields import PERIOD, log_uniform, sigmoid, texture
from smallvessel.algorithms.simulation.head import Head
from smallvessel.algorithms.simulation.tissues import REGION_OF, Tissue

_NOISE_LEVELS = np.linspace(-4, 4, 64, dtype=np.float32)


def paint_normal_head(
    head: Head, rng: np.random.Generator, grey: float, fluid: float, old: bool
) -> tuple[NDArray[np.float32], NDArray[np.uint8]]:
    """Signal and regional map of a head whose cortex and CSF have the given brightness."""
    curves = _tissue_curves(rng, grey, fluid)
    pattern = 0.6 * texture(rng, 1.0) + 0.8 * texture(rng, float(rng.choice((2.0, 4.0))))
    levels = np.clip(8 * pattern + 32, 0, 63).astype(np.uint8)
    signal, regions = _look_up(head.tissue, levels, curves, REGION_OF)
    _paint_cortex(head, rng, signal.ravel())
    _paint_fluid(head, rng, signal.ravel(), regions.ravel(), grey, old)
    _paint_ventricles(head, rng, signal.ravel(), regions.ravel(), fluid)
    _paint_deep_tissue(head, rng, signal.ravel(), old)
    _open_cisterns(head, rng, signal.ravel(), regions.ravel(), fluid)
    return signal, regions


@kernel
def _look_up(
    tissue: NDArray, levels: NDArray, curves: NDArray, region_of: NDArray
) -> tuple[NDArray, NDArray]:
    signal = np.empty(tissue.shape, np.float32)
    regions = np.empty(tissue.shape, np.uint8)
    for i in range(tissue.shape[0]):
        for j in range(tissue.shape[1]):
            row = levels[i % PERIOD, j % PERIOD]
            for k in range(tissue.shape[2]):
                signal[i, j, k] = curves[tissue[i, j, k], row[k % PERIOD]]
                regions[i, j, k] = region_of[tissue[i, j, k]]
    return signal, regions


def _tissue_curves(rng: np.random.Generator, grey: float, fluid: float) -> NDArray[np.float32]:
    """For each tissue, its intensity as a function of a shared random texture."""
    u, noise = rng.uniform, _NOISE_LEVELS

    def mottled(mean: float, spread: float) -> NDArray:
        return mean * np.exp(u(0.3, 1) * spread * rng.choice((-1, 1)) * noise)

    def patchy(base: float, patch: float, start: float) -> NDArray:
        return base + (patch - base) * sigmoid(u(2, 6) * (noise - start))

    fat = u(1.3, 3) if rng.random() < 0.55 else u(0.15, 1.1)
    muscle, bone = u(0.25, 0.95), u(0.02, 0.22)
    curves = {
        Tissue.AIR: 0 * noise,
        Tissue.SKIN: mottled(rng.choice((u(0.05, 0.5), u(0.4, 1.2), 0.8 * fat)), 0.2),
        Tissue.SCALP_FAT: mottled(fat, 0.2),
        Tissue.ORBIT_FAT: mottled(fat * u(0.7, 1.1), 0.2),
        Tissue.SOFT: patchy(muscle, fat, u(0, 1.8)) * mottled(1, 0.25),
        Tissue.MUSCLE: mottled(muscle * u(1, 1.4), 0.1),
        Tissue.MUCOSA: mottled(u(0.4, 1.7), 0.25),
        Tissue.EYE: mottled(u(0.02, 0.45), 0.2),
        Tissue.BONE: patchy(bone, u(0.1, 0.7), u(0.5, 3)),
        Tissue.MARROW: mottled(max(bone, fat * u(0.1, 0.9)), 0.35),
        Tissue.VEIN: patchy(u(0.03, 0.5), u(0.3, 2.2), u(-1, 3)),
        Tissue.DURA: patchy(fluid, u(fluid, 1.2), u(-1.5, 3)),
        Tissue.CISTERN_VESSEL: patchy(0.6 * fluid, u(0.3, 1.8), u(0, 3)),
        Tissue.CSF: patchy(fluid, u(0.3, 0.9), u(1.2, 4)),
        Tissue.MIDLINE_VENTRICLE: mottled(fluid, 0.15),
        Tissue.VENTRICLE: mottled(fluid, 0.12),
        Tissue.PLEXUS: patchy(u(fluid, 0.9), u(0.7, 1.8), u(-1.2, 0.8)),
        Tissue.CORTEX: mottled(grey, 0.04),
        Tissue.AMYGDALA: mottled(grey * u(0.95, 1.08), 0.04),
        Tissue.HIPPOCAMPUS: mottled(grey * u(0.97, 1.2), 0.07),
        Tissue.CEREBELLAR_CORTEX: mottled(grey * u(0.9, 1.22), 0.07),
        Tissue.SEPTUM: mottled(u(0.85, 1.95), 0.12),
        Tissue.CAUDATE: mottled(1 + (grey - 1) * u(0.5, 1.1) + u(0, 0.06), 0.03),
        Tissue.PUTAMEN: mottled(u(0.85, grey + 0.03), 0.05),
        Tissue.PALLIDUM: mottled(u(0.58, 1.03), 0.07),
        Tissue.THALAMUS: mottled(1 + (grey - 1) * u(0, 0.7) + u(-0.04, 0.05), 0.04),
        Tissue.DIENCEPHALON: mottled(u(0.88, 1.1), 0.09),
        Tissue.BRAINSTEM: mottled(u(0.92, max(grey, 1.17)), 0.05),
        Tissue.CEREBELLAR_WHITE: mottled(u(0.92, 1.15), 0.04),
        Tissue.WHITE: mottled(1, 0.03),
    }
    return np.array([curves[kind] for kind in Tissue], np.float32)


def _paint_cortex(head: Head, rng: np.random.Generator, signal: NDArray) -> None:
    cortex = head.cortex
    gain = 1 + rng.uniform(0, 0.3) * head.limbic + rng.uniform(0, 0.06) * cortex.noise(rng, 6.0)
    # Myelin darkens some lobes' cortex, so that a whole gyrus may be bright and yet no infarct.
    gain += rng.uniform(0, 0.08) * cortex.noise(rng, 12.0)
    # Tissue mixed with CSF is nulled less well, which outlines the brain on 2D scans.
    gain += head.pial * np.float32(max(0, rng.uniform(-0.1, 0.16)))
    # The crown of a gyrus, cut by a thick slice, can pass for a speck in the white matter.
    gain += max(0, rng.uniform(-0.04, 0.08)) * cortex.noise(rng, 2.0)
    signal[cortex.index] *= gain


def _paint_fluid(
    head: Head, rng: np.random.Generator, signal: NDArray, regions: NDArray, grey: float, old: bool
) -> None:
    fluid = head.fluid
    values = fluid.of(signal)
    if rng.random() < 0.6:
        jets = sigmoid(4 * (fluid.noise(rng, 2.0) + 3.5 * head.flow_zone - rng.uniform(2.2, 4)))
        values += (rng.uniform(0.7, 2.2) - values) * jets * np.minimum(4 * head.flow_zone, 1)
    if rng.random() < (0.7 if old else 0.9):
        # Label maps of old heads have wide sulci: swell the cortex to get young ones.
        reach = rng.uniform(0.4, 2.2) + 0.4 * fluid.noise(rng, 6.0)
        swollen = sigmoid(3 * (reach - fluid.of(head.margin) * np.float32(0.25)))
        swollen *= (fluid.of(head.tissue) == Tissue.CSF) * np.float32(rng.uniform(0.55, 0.95))
        values += (grey - values) * swollen
        grown = swollen > 0.6
        _, y, z = fluid.mni[:, grown]
        below_tent = (y < -38) & (z < -12 + 0.25 * (y + 50))
        regions[fluid.index[grown]] = np.where(below_tent, Region.CEREBELLUM, Region.CORTEX)
    signal[fluid.index] = values


def _paint_ventricles(
    head: Head, rng: np.random.Generator, signal: NDArray, regions: NDArray, dark: float
) -> None:
    fluid = head.fluid
    tissue = fluid.of(head.tissue)
    # The plexus is bulkier on FLAIR than on the T1w scans from which label maps are made.
    fronds = head.plexus_mm < np.minimum(rng.uniform(0, 3.2) + fluid.noise(rng, 2.0), 5)
    fronds &= (tissue == Tissue.VENTRICLE) & (head.septum_mm > 3)
    signal[fluid.index[fronds]] = rng.uniform(0.5, 1.35) * np.exp(0.22 * fluid.noise(rng, 1.0)[fronds])
    if rng.random() < 0.12:  # a cavum: fluid between the two leaves of the septum
        half_width = rng.uniform(0.5, 4)
        beside = (tissue >= Tissue.VENTRICLE) & (head.septum_mm < half_width + rng.uniform(0.9, 1.6))
        inside = head.septum_mm[beside] < half_width
        signal[fluid.index[beside]] = np.where(inside, dark, rng.uniform(0.6, 1.4))
        regions[fluid.index[beside]] = np.where(inside, Region.SULCAL_CSF, Region.WHITE_MATTER)


def _open_cisterns(
    head: Head, rng: np.random.Generator, signal: NDArray, regions: NDArray, dark: float
) -> None:
    """Label maps give the thalamus much of the veined cisterns above and behind it."""
    deep = head.deep
    opened = (deep.of(head.tissue) == Tissue.THALAMUS) & (head.cortex_mm < rng.uniform(0, 4))
    opened &= (head.midline_ventricle_mm > 3) & (head.ventricle_mm > 1.5)
    signal[deep.index[opened]] = rng.uniform(dark, 0.65) * np.exp(0.3 * deep.noise(rng, 1.0)[opened])
    regions[deep.index[opened]] = Region.SULCAL_CSF


def _paint_deep_tissue(head: Head, rng: np.random.Generator, signal: NDArray, old: bool) -> None:
    deep, zones, u = head.deep, head.zones, rng.uniform
    white = deep.of(head.tissue) == Tissue.WHITE
    coarse = deep.noise(rng, 6.0)
    gain = 1 + u(0, 0.035) * coarse + u(0, 0.24) * zones["tract"]
    gain += white * (
        u(0, 0.17) * zones["trigone"] * np.exp(0.3 * deep.noise(rng, 2.0))
        + u(0, 0.1) * zones["occipital"]
        + max(0, u(-0.1, 0.45)) * zones["seam"]
        + u(-0.03, 0.12) * zones["body"]
        + u(-0.14, 0.03) * zones["midline"]
        + u(-0.08, 0.07) * np.minimum(head.cortex_mm / 6, 1)
    )
    # The ependyma is a bright line of a voxel or two, and thickest at the ventricles' tips and edges.
    horns = np.minimum(zones["frontal"] + 0.6 * zones["occipital"] + u(0, 1) * zones["body"], 1.1)
    width = u(0.4, 1.1) + u(0, 2) * horns
    lining = np.exp(-np.minimum((np.maximum(head.ventricle_mm - 1, 0) / width) ** 2, 20))
    # In an old head a brighter one is a lesion, except under the corpus callosum.
    lining *= u(0, 0.25) + u(0, 0.7) * zones["midline"] if old else u(0.1, 0.65)
    gain += lining * np.clip(0.45 + 0.3 * white + 0.6 * horns + 0.25 * coarse, 0, 1.3)
    if not old and rng.random() < 0.7:
        gain = np.maximum(gain, 1 + _normal_rim(head, rng) * np.where(white, 1, np.float32(u(0.3, 1))))
    gain += max(0, u(-0.03, 0.045)) * deep.noise(rng, 1.0)
    gain += u(0, 0.6) * np.exp((1 - head.midline_ventricle_mm) / u(0.6, 1.8))
    # The nuclei at the back of the brainstem are as bright as cortex.
    stem = np.isin(deep.of(head.tissue), (Tissue.BRAINSTEM, Tissue.DIENCEPHALON))
    gain += stem * max(0, u(-0.1, 0.35)) * sigmoid((u(4, 13) - head.midline_ventricle_mm) / u(1, 2.5))
    if rng.random() < 0.5:
        perivascular = deep.noise(rng, 1.0) > u(2.3, 3.2)
        gain *= 1 - perivascular * np.float32(log_uniform(rng, 0.1, 0.6))
    values = deep.of(signal) * gain
    # Grey matter fades into white over a millimetre or two.
    edge = np.exp((1 - head.cortex_mm) / u(0.6, 1.6)) * u(0, 0.5)
    grey = float(signal[head.cortex.index[::500]].mean())
    signal[deep.index] = values + edge * (grey - 1)


def _normal_rim(head: Head, rng: np.random.Generator) -> NDArray[np.float32]:
    """Caps, bands and the occipital seam of a young head: as bright as lesions, but smooth and paired."""
    zones, u = head.zones, rng.uniform
    width = u(0.6, 1.7) + u(0.5, 2.8) * zones["frontal"] + u(0, 1) * zones["occipital"]
    width += u(0, 1.2) * zones["body"] + u(0, 1) * zones["trigone"]
    wall = sigmoid((width + 0.5 - head.ventricle_mm) / (u(0.15, 0.35) * width))
    wall *= np.minimum(u(0.4, 1) + zones["frontal"] + 0.5 * zones["occipital"], 1.1)
    rim = np.maximum(wall, u(0, 0.6) * zones["seam"])
    return u(0.3, 0.95) * rim * np.exp(0.12 * head.deep.noise(rng, 6.0))
