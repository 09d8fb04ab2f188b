"""Volumes of the anatomy, and the reasons to doubt them."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.anatomy.labels import VENTRICLES, Structure, Tissue
from smallvessel.algorithms.image.signal import Levels
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

LOWEST_CORRELATION = 0.75
TRUSTED_CORRELATION = 0.85
LOWEST_ALIGNMENT = 0.3
LOWEST_COVERAGE = 0.9
PLAUSIBLE_ICV_ML = (850, 2300)
HIGHEST_FLUID_RATIO = 0.9
LOWEST_CORTEX_RATIO = 1.0
LOWEST_SURFACE_RATIO = 0.95
LOWEST_SNR = 7.0
PLAUSIBLE_PROPORTION = (0.83, 1.2)
HIGHEST_GHOSTING = 0.012
_TYPICAL_SIZE = np.array([0.91, 0.92, 0.87])  # width, length and height, against the template's
_MOST_CLIPPED = 0.002


def anatomy_volumes(tissues: Volume, structures: NDArray, coverage: float) -> dict[str, float]:
    """In ml. The ICV is scaled up for what the scan missed; the others are what it shows."""

    def ml(mask: NDArray) -> float:
        return np.count_nonzero(mask) * tissues.voxel_ml

    return {
        "icv_ml": ml(tissues.data) / coverage if coverage > 0.5 else np.nan,
        "brain_volume_ml": ml(tissues.data > Tissue.CSF),
        "ventricle_volume_ml": ml(np.isin(structures, VENTRICLES)),
        "lateral_ventricle_volume_ml": ml(structures == Structure.LATERAL_VENTRICLES),
    }


def head_proportion(icv: Volume, from_template: Warp) -> float:
    """The brain's length along its oddest axis over that along the other two. A typical adult's is 1."""
    points = transform_points(icv.affine, np.argwhere(icv.data)[::53].astype(np.float32))
    in_template = from_template.map_points(points)
    linear = np.linalg.lstsq(in_template - in_template.mean(0), points - points.mean(0))[0]
    sizes = np.log(np.linalg.norm(linear, axis=1) / _TYPICAL_SIZE)
    ratios = 1.5 * (sizes - sizes.mean())
    return float(np.exp(ratios[abs(ratios).argmax()]))


def flair_contrast(
    flair: NDArray, priors: NDArray, structures: NDArray, spacing: NDArray
) -> dict[str, float]:
    """Intensities relative to white matter's.

    Tissues come from the template's priors (0 to 255): the network, shown another contrast, would label to
    suit it.
    """

    def median(mask: NDArray) -> float:
        return float(np.median(flair[mask])) if mask.any() else np.nan

    cerebrum = (structures == 0) & (flair > 0)
    white = cerebrum & (priors[..., 2] > 0.9 * 255)
    # The lower quartile, since half of the deep white matter can be lesion.
    level = float(np.percentile(flair[white], 25)) if white.any() else np.nan
    axis = int(np.argmin(spacing))
    steps = np.diff(flair, axis=axis)[np.delete(white, 0, axis)]
    noise = 1.4826 * float(np.median(abs(steps))) / np.sqrt(2) if steps.size else np.nan
    tissue = cerebrum & (priors[..., 1] > 0.8 * 255) & (flair > 0.5 * level)
    return {
        "flair_fluid_ratio": median(np.isin(structures, VENTRICLES) & (priors[..., 0] > 0.7 * 255)) / level,
        "flair_cortex_ratio": median(tissue) / level,
        "flair_snr": level / noise if noise > 0 else np.nan,
    }


def surface_ratio(scan: Volume, icv: NDArray, structures: NDArray) -> float:
    """The brightness of the cerebrum's outer layer over that of what lies beneath, measured within slices.

    It needs no priors, which the warp can bend until a T1w's white matter passes for cortex.
    """
    cerebrum = icv & (structures == 0) & (scan.data > 0)
    if not cerebrum.any():
        return np.nan
    solid = icv & ((scan.data > 0.55 * np.median(scan.data[cerebrum])) | (structures > 0))
    across = 2 - int(np.argmax(scan.spacing[::-1].round(2)))
    image, cerebrum, solid = (np.moveaxis(data, across, 0) for data in (scan.data, cerebrum, solid))
    areas = cerebrum.sum((1, 2))
    wide = np.flatnonzero(areas > 0.6 * areas.max())
    wide = wide[:: max(1, len(wide) // 12)]
    pixel = np.delete(scan.spacing, across)
    depth = np.stack([ndimage.distance_transform_edt(plane, pixel) for plane in solid[wide]])
    outer, inner = (
        image[wide][cerebrum[wide] & (depth > low) & (depth <= high)] for low, high in ((1.2, 2.5), (4, 8))
    )
    # The upper quartile, since fluid darkens part of the outer layer in any contrast.
    return float(np.percentile(outer, 75) / np.median(inner)) if outer.size and inner.size else np.nan


def anatomy_flags(markers: dict[str, float], overturned: bool, surface: float = np.nan) -> dict[str, str]:
    """Codes and reasons, from the quality figures among `markers` and a FLAIR's `surface_ratio`."""

    def value(name: str) -> float:
        return np.nan if markers.get(name) is None else markers[name]

    correlation, coverage, icv = map(value, ("registration_correlation", "brain_coverage", "icv_ml"))
    fluid, cortex, snr = map(value, ("flair_fluid_ratio", "flair_cortex_ratio", "flair_snr"))
    proportion, ghosting = map(value, ("head_proportion", "flair_ghosting"))
    # Blur darkens a FLAIR's surface too, so that counts only where the priors are in doubt.
    if surface < LOWEST_SURFACE_RATIO and correlation < TRUSTED_CORRELATION:
        cortex = np.fmin(cortex, surface)
    checks = {
        "wrong_orientation": (
            overturned,
            "The brain fits the template best with its axes swapped or reversed, so the header is probably "
            "wrong. Convert the scan again.",
        ),
        "poor_registration": (
            not correlation >= LOWEST_CORRELATION,
            f"The registered brain correlates with the template at only {correlation:.2f}. Regional volumes "
            "and template-space maps are in doubt.",
        ),
        "partial_coverage": (
            coverage < LOWEST_COVERAGE,
            f"The scan covers about {coverage:.0%} of the brain. Volumes leave out the rest, and the ICV is "
            "extrapolated.",
        ),
        "implausible_icv": (
            icv < PLAUSIBLE_ICV_ML[0] or icv > PLAUSIBLE_ICV_ML[1],
            f"An ICV of {icv:.0f} ml is not an adult's. Check the mask, and the voxel size in the header.",
        ),
        "implausible_shape": (
            proportion < PLAUSIBLE_PROPORTION[0] or proportion > PLAUSIBLE_PROPORTION[1],
            f"Along one axis the brain is {proportion:.2f} times as long as the other two suggest, "
            "and volumes may be off by as much. Check for lost slices, and the slice spacing in the header.",
        ),
        "motion_ghosts": (
            ghosting > HIGHEST_GHOSTING,
            f"The FLAIR has ghosts of {ghosting:.1%} of the brain's intensity, as motion makes them. They "
            "pass for WMH and hide true ones. Look at the mask, and use another scan if there is one.",
        ),
        "not_flair": (
            fluid > HIGHEST_FLUID_RATIO or cortex < LOWEST_CORTEX_RATIO,
            f"This does not look like a FLAIR: against white matter, its ventricles are {fluid:.2f} (bright "
            f"in a T2w) and its cortex {cortex:.2f} (dark in a T1w). Check that the file is named rightly.",
        ),
        "noisy_flair": (
            snr < LOWEST_SNR,
            f"The FLAIR's white matter has a signal-to-noise ratio of {snr:.1f}.",
        ),
    }
    return {code: reason for code, (raised, reason) in checks.items() if raised}


def clipping_flags(brain: NDArray, levels: Levels) -> dict[str, str]:
    """Whether a window cut off the stored values of the brain. Its dark end matters only if it was moved."""
    brain = brain if levels.fill is None else brain[brain != levels.fill]
    ends = {"brightest": brain.max(initial=-np.inf)}
    if levels.fill is not None and levels.zero < levels.fill:
        ends["darkest"] = brain.min(initial=np.inf)
    for name, end in ends.items():
        if (share := np.count_nonzero(brain == end) / max(brain.size, 1)) > _MOST_CLIPPED:
            return {
                "clipped_intensities": f"{share:.1%} of the brain's voxels hold its {name} value, so it "
                "was clipped and the contrast of lesions is lost. Use the scan as it came from the scanner."
            }
    return {}


def alignment_flags(correlation: float) -> dict[str, str]:
    reason = f"The aligned T1w correlates with the FLAIR at only {correlation:.2f}. Is it the same person's?"
    return {} if correlation >= LOWEST_ALIGNMENT else {"poor_t1w_alignment": reason}
