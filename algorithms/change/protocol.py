"""Whether two visits were scanned alike, from their voxels and from what their sidecars say."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smallvessel.algorithms.change.pose import Poses
from smallvessel.algorithms.change.settings import PROTOCOL_KEYS, SCANNER_KEYS
from smallvessel.algorithms.change.space import Visits

_TOLERANCE = 0.05  # of a number in a sidecar, which scanners adjust a little by themselves
_VOXEL_TOLERANCE = 0.1
_THICK = 1.5  # a slice's thickness over its pixels' size
_OTHER_PLANE_DEGREES = 30
_CONTRAST_TOLERANCE = 0.15  # of white matter's brightness


def sidecar_flags(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, list[str]]:
    """What differs, by the code of the flag. A key that either sidecar lacks tells nothing."""
    return {
        code: [
            f"{key} goes from {first[key]} to {second[key]}"
            for key in keys
            if first.get(key) not in (None, "") and second.get(key) not in (None, "")
            if _differ(first[key], second[key])
        ]
        for code, keys in (("scanner_changed", SCANNER_KEYS), ("protocol_changed", PROTOCOL_KEYS))
    }


def _differ(one: Any, other: Any) -> bool:
    if isinstance(one, int | float) and isinstance(other, int | float):
        return abs(one - other) > _TOLERANCE * max(abs(one), abs(other))
    return (
        "".join(filter(str.isalnum, str(one))).casefold()
        != "".join(filter(str.isalnum, str(other))).casefold()
    )


def slice_angle(visits: Visits, poses: Poses) -> float:
    """Degrees between the two stacks of slices, as they lie in the head. NaN unless both are thick."""
    normals = []
    for visit, pose in zip(visits, poses, strict=True):
        spacing = visit.flair.spacing
        if spacing.max() < _THICK * spacing.min():
            return np.nan
        normal = np.linalg.solve(pose, visit.flair.affine)[:3, spacing.argmax()]
        normals.append(normal / np.linalg.norm(normal))
    return float(np.degrees(np.arccos(min(abs(normals[0] @ normals[1]), 1))))


def image_differences(visits: Visits, angle: float, contrast_difference: float) -> list[str]:
    """Changes of protocol that the scans themselves show."""
    differences = []
    sizes = [np.sort(visit.flair.spacing) for visit in visits]
    if (abs(sizes[1] - sizes[0]) > _VOXEL_TOLERANCE * np.maximum(*sizes)).any():
        before, after = (" × ".join(f"{mm:.2g}" for mm in size) for size in sizes)
        differences.append(f"voxels go from {before} mm to {after} mm")
    if angle > _OTHER_PLANE_DEGREES:
        differences.append(f"the slices are turned by {angle:.0f}°")
    if contrast_difference > _CONTRAST_TOLERANCE:
        differences.append(
            f"the tissues' contrast differs by {contrast_difference:.0%} of white matter's signal"
        )
    return differences
