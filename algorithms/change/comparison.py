"""From two visits to all that is measured of their change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smallvessel.algorithms.change.alignment import AlignedPair, align
from smallvessel.algorithms.change.atrophy import atrophy_markers
from smallvessel.algorithms.change.lesions import Change, LesionChange, find_change
from smallvessel.algorithms.change.maps import common_labels
from smallvessel.algorithms.change.markers import change_markers
from smallvessel.algorithms.change.protocol import image_differences, sidecar_flags, slice_angle
from smallvessel.algorithms.change.space import Visits, find_space

_LEAST_OVERLAP, _WHOLE_OVERLAP = 0.5, 0.9
_LOWEST_CORRELATION = 0.9  # real pairs reach 0.95, even across protocols
_LARGEST_SCALING = 0.06  # of volume; no scanner is that far off
_MEANS = {
    "scanner_changed": "The scanner differs",
    "protocol_changed": "The protocol differs",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """`pair` and `lesions` are None where the visits have too little in common to be compared."""

    markers: dict[str, Any]
    flags: dict[str, str]
    notes: list[str] = field(default_factory=list)
    pair: AlignedPair | None = None
    lesions: LesionChange | None = None


def compare_visits(visits: Visits, sidecars: Sequence[Mapping[str, Any]] = ({}, {})) -> Comparison:
    """The earlier visit comes first. `sidecars` holds the BIDS metadata of their FLAIRs."""
    space = find_space(visits)
    if space is None or space.overlap < _LEAST_OVERLAP:
        reason = "The two FLAIRs have less than half of the brain in common, so no change is measured."
        return Comparison({}, {"little_overlap": reason}, [reason])
    pair = align(visits, space)
    lesions = find_change(pair)
    stable = np.count_nonzero(common_labels(pair, lesions).data == Change.STABLE) * pair.grid.voxel_ml
    scaling, angle, notes = space.scanner_scaling, slice_angle(visits, space.poses), []
    if scaling is None or abs(scaling - 1) > _LARGEST_SCALING:
        scaling = None
        notes.append(
            "The skulls are missing or do not match, so atrophy is not corrected for scanner scaling."
        )
    markers = {
        **change_markers(visits, pair, lesions),
        "wmh_stable_ml": stable,
        **atrophy_markers(pair, scaling),
        "scanner_scaling_percent": scaling and 100 * (scaling - 1),
        "visit_overlap": space.overlap,
        "visit_correlation": pair.correlation,
        "slice_angle_degrees": angle,
    }
    differences = sidecar_flags(*sidecars)
    differences["protocol_changed"] += image_differences(visits, angle, pair.contrast_difference)
    flags = {
        code: f"{_MEANS[code]}: {'; '.join(found)}. Some of what is measured as change may come from that."
        for code, found in differences.items()
        if found
    }
    return Comparison(
        markers, flags | _alignment_flags(space.overlap, pair.correlation), notes, pair, lesions
    )


def _alignment_flags(overlap: float, correlation: float) -> dict[str, str]:
    flags = {}
    if overlap < _WHOLE_OVERLAP:
        flags["partial_overlap"] = (
            f"Only {overlap:.0%} of the brain was scanned at both visits, and change is measured there alone."
        )
    if not correlation >= _LOWEST_CORRELATION:
        flags["poor_alignment"] = (
            f"The aligned FLAIRs correlate at only {correlation:.2f}. Look at them in the report."
        )
    return flags
