"""Whether a gradient-echo field map can correct a DWI, and what to tell the user if not."""

from collections.abc import Sequence

from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.fieldmap import covered_share, place_field
from smallvessel.algorithms.diffusion.series import Series
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.fieldmaps import Fieldmap, UnusableFieldmapError, load_field
from smallvessel.interfaces.publishing.findings import Findings

LEAST_COVERAGE = 0.85
LONGEST_READOUT_S = 0.5


def field_from_maps(
    fieldmaps: Sequence[Fieldmap], series: Series, images: list[Volume], mask: NDArray, findings: Findings
) -> Volume | None:
    """The displacement by the first map that can be used. `findings` gains why the others cannot."""
    for fieldmap in fieldmaps:
        try:
            field = _field(fieldmap, series, images, mask, findings)
        except UnusableFieldmapError as reason:
            findings.notes.append(f"{fieldmap.name} was not used: {reason}.")
        else:
            findings.notes.append(f"Susceptibility distortion was corrected with {fieldmap.name}.")
            return field
    return None


def _field(
    fieldmap: Fieldmap, series: Series, images: list[Volume], mask: NDArray, findings: Findings
) -> Volume:
    measured, phase = load_field(fieldmap), series.phase
    if not phase or not phase.mm_per_hz:
        raise UnusableFieldmapError(
            f"the sidecar of {series.name} lacks TotalReadoutTime or EffectiveEchoSpacing"
        )
    if phase.mm_per_hz > LONGEST_READOUT_S * series.dwi.spacing.min():
        raise UnusableFieldmapError(
            f"the TotalReadoutTime or EffectiveEchoSpacing of {series.name} is not in seconds"
        )
    if (share := covered_share(measured, images[0].with_data(mask))) < LEAST_COVERAGE:
        raise UnusableFieldmapError(f"it covers only {share:.0%} of the brain in {series.name}")
    placed = place_field(measured, images, mask, phase.direction, phase.mm_per_hz)
    if not placed.fits:
        findings.flags["fieldmap_mismatch"] = (
            f"{series.name} fits the anatomy better without {fieldmap.name}. Check its echo times, the DWI's "
            "readout time and phase-encoding axis, and that the scanner was not shimmed between the two."
        )
        raise UnusableFieldmapError("it does not match the DWI's distortion")
    if not phase.signed and not placed.sign_is_clear:
        cause = f"{series.name} lacks PhaseEncodingDirection, and the anatomy does not show its sign"
        raise UnusableFieldmapError(cause)
    if not phase.signed:
        findings.notes.append(f"The sign of the phase encoding of {series.name} was read from the anatomy.")
    elif placed.sign < 0:
        findings.flags["fieldmap_sign"] = (
            f"{fieldmap.name} matches the anatomy only with the sign opposite to the PhaseEncodingDirection "
            f"of {series.name}, so that sign was used. One of their sidecars is wrong, or the map is negated."
        )
    return placed.field
