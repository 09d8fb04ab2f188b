"""A scan's phase encoding, from its sidecar and from the label in its name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.series import PARALLEL, PhaseEncoding
from smallvessel.algorithms.errors import InputError

# The direction that a label names, in world axes.
_LABELS = {"LR": (1, 0, 0), "PA": (0, 1, 0), "IS": (0, 0, 1), "FH": (0, 0, 1)}
_LABELS |= {label[::-1]: (-x, -y, -z) for label, (x, y, z) in _LABELS.items()}


def positive_number(value: Any) -> float:
    """A sidecar's value, which may have been typed in quotation marks; 0 if it is no positive number."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return 0.0
    return number if 0 < number < np.inf else 0.0


def read_phase_encoding(
    image: str, metadata: Mapping[str, Any], stored_affine: NDArray, shape: tuple[int, ...]
) -> PhaseEncoding | None:
    """From the sidecar; the file's dir- label supplies a missing sign or axis."""
    stated = metadata.get("PhaseEncodingDirection")
    code = str(stated or metadata.get("PhaseEncodingAxis") or "").strip().lower()
    if code and not re.fullmatch(r"[ijkxyz][-+]?", code):
        cause = f"its sidecar gives the phase encoding as {code!r}"
        raise InputError(cause, "Write one of i, j, k, i-, j- and k-", image)
    spacing = np.linalg.norm(stored_affine[:3, :3], axis=0)
    columns = stored_affine[:3, :3] / spacing
    named = np.array(_LABELS.get(_label(image, "dir"), (0, 0, 0))) @ columns
    if not code and not named.any():
        return None
    axis = "ijkxyz".index(code[0]) % 3 if code else int(np.argmax(np.abs(named)))
    direction, signed = columns[:, axis], bool(stated) or bool(abs(named[axis]) > 0.5)
    if stated:
        sign = -1 if code.endswith("-") else 1
    else:
        sign = np.sign(named[axis] if signed else direction[np.argmax(np.abs(direction))])
    readout = positive_number(metadata.get("TotalReadoutTime"))
    readout = readout or positive_number(metadata.get("EffectiveEchoSpacing")) * (shape[axis] - 1)
    return PhaseEncoding(sign * direction, signed, float(readout * spacing[axis]) or None)


def settle_conflicts(
    images: Sequence[str], phases: Sequence[PhaseEncoding | None]
) -> list[tuple[PhaseEncoding | None, str]]:
    """Each scan's encoding, and the conflict, if any, between its name and sidecar and those of another.

    Scans whose names are opposite are taken as opposite, whatever their sidecars say. That is the safe
    reading: if they were in truth encoded alike, the field between them comes out near 0.
    """
    labels = [_label(image, "dir") or _label(image, "acq", known_only=True) for image in images]
    settled: list[tuple[PhaseEncoding | None, str]] = [(phase, "") for phase in phases]
    known = [(n, phase) for n, phase in enumerate(phases) if phase and phase.signed and labels[n]]
    # A scan whose name and sidecar agree is the one to believe.
    known.sort(key=lambda item: item[1].direction @ _LABELS.get(labels[item[0]], (0, 0, 0)) < 0.5)
    for number, phase in known[1:]:
        first, reference = known[0]
        both = f"{Path(images[first]).name} and {Path(images[number]).name}"
        alike = phase.direction @ reference.direction > PARALLEL
        if alike and labels[number] in _LABELS and labels[number] == labels[first][::-1]:
            settled[number] = (
                replace(phase, direction=-phase.direction),
                f"{both} are named as opposite, but their sidecars give the same PhaseEncodingDirection. "
                "They were taken as opposite.",
            )
        elif alike != (labels[number][:2] == labels[first][:2]):
            said = "differ in name, but have the same" if alike else "are named alike, but differ in"
            settled[number] = phase, f"{both} {said} PhaseEncodingDirection. The sidecars were followed."
    return settled


def _label(image: str, entity: str, known_only: bool = False) -> str:
    found = re.search(rf"_{entity}-([A-Za-z]+)", Path(image).name)
    label = found[1].upper() if found else ""
    return "" if known_only and label not in _LABELS else label
