"""Rotation-invariant spherical harmonic (RISH) features of a scan, and its signal with them scaled.

Mirzaalian et al. 2015; Karayumak et al. 2019; de Brito Robalo et al. 2021.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.gradients import Gradients, Shell, count_directions, determine_a_tensor
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume

COMMON_B = 1000.0
LOWEST_B, HIGHEST_B = 500.0, 1500.0
HIGHEST_ORDER = 4
_B_SLACK = 1.02  # scanners write 1500 as 1505 or 1520
# Evenly spread directions give about 1. Past this, an order's energy is mostly amplified noise.
_WORST_CONDITION = 5.0
# Past b = 1500 the signal no longer falls as one exponential, so only a small step in b can be mapped.
SHELL_TOLERANCE = 0.15


@dataclass(frozen=True, eq=False)
class Protocol:
    """The shell of a scan that is harmonized."""

    b: float
    volumes: NDArray[np.intp]
    directions: int
    order: int
    """The highest order, 2 or 4, that its directions support."""
    dropped: tuple[float, ...]
    """The b-values of the other shells."""
    further: tuple["Protocol", ...] = ()
    """Those of them that have enough directions to be harmonized too."""

    def further_at(self, b: float) -> "Protocol | None":
        """The further shell that can be mapped to `b`."""
        nearest = min(self.further, key=lambda shell: abs(shell.b - b), default=None)
        return nearest if nearest and abs(nearest.b - b) <= SHELL_TOLERANCE * b else None


def choose_shell(gradients: Gradients) -> Protocol:
    """The shell nearest b = 1000, among those from 500 to 1500 that have enough directions."""
    shells = gradients.shells()
    in_range = [shell for shell in shells if LOWEST_B / _B_SLACK <= shell.b <= HIGHEST_B * _B_SLACK]
    if not in_range:
        found = ", ".join(f"{shell.b:.0f}" for shell in shells) or "0"
        raise InputError(
            f"there is no shell between b = {LOWEST_B:g} and {HIGHEST_B:g} (only b = {found})",
            "Other b-values cannot be mapped to 1000: analyse such scans without harmonization",
        )
    counts = {shell.b: count_directions(gradients.directions[shell.indices]) for shell in in_range}
    usable = [shell for shell in in_range if determine_a_tensor(gradients.directions[shell.indices])]
    if not usable:
        raise InputError(
            f"there are too few directions: the best shell between b = {LOWEST_B:g} and {HIGHEST_B:g} has "
            f"{max(counts.values())}, and order 2 needs six that are well spread",
            "Check the b-vectors, or analyse such scans without harmonization",
        )
    shell = min(usable, key=lambda shell: (abs(shell.b - COMMON_B), -counts[shell.b]))
    others = [other for other in shells if other is not shell]
    further = [other for other in others if determine_a_tensor(gradients.directions[other.indices])]
    return replace(
        _protocol(gradients, shell),
        dropped=tuple(other.b for other in others),
        further=tuple(_protocol(gradients, other) for other in further),
    )


def _protocol(gradients: Gradients, shell: Shell) -> Protocol:
    count = count_directions(directions := gradients.directions[shell.indices])
    supported = count >= harmonics.coefficient_count(HIGHEST_ORDER) and (
        np.linalg.cond(harmonics.basis(directions, HIGHEST_ORDER)) < _WORST_CONDITION
    )
    return Protocol(shell.b, shell.indices, count, HIGHEST_ORDER if supported else 2, ())


def shell_for(gradients: Gradients, further: float | None) -> Protocol:
    """The main shell, or the further one that is to be mapped to that b-value."""
    main = choose_shell(gradients)
    if (shell := main.further_at(further) if further else main) is None:
        raise InputError(f"there is no shell near b = {further:g}", "Give such scans a site of their own")
    return shell


def shared_shells(reference: Sequence[Protocol], others: Sequence[Protocol]) -> list[int]:
    """The b-values, as the reference's scans have them, of the further shells that all these scans have."""
    shared: list[int] = []
    for shell in reference[0].further:
        found = [scan.further_at(shell.b) for scan in reference]
        b = round(float(np.median([own.b for own in found if own])))
        if all(
            (own := scan.further_at(b)) and all(own is not scan.further_at(taken) for taken in shared)
            for scan in (*reference, *others)
        ):
            shared.append(b)
    return shared


def map_to_common_b(
    dwi: Volume, gradients: Gradients, further: float | None = None
) -> tuple[Volume, Gradients]:
    """The b0s and the chosen shell, in their order, with `S/S0` raised to the power `1000/b`.

    With `further`, the shell near that b-value is mapped to it instead.
    """
    kept, common = gradients.is_b0.copy(), further or COMMON_B
    kept[shell_for(gradients, further).volumes] = True
    table = gradients.subset(kept)
    data = np.compress(kept, dwi.data, axis=3).astype(np.float32, copy=False)
    np.maximum(data, 0, out=data)
    for slab in data:
        b0 = table.mean_b0(slab)[..., None]
        powers = np.float32(common) / table.bvals[~table.is_b0].astype(np.float32)
        if (powers != 1).any():
            slab[..., ~table.is_b0] = b0 * _ratio(slab[..., ~table.is_b0], b0) ** powers
    return dwi.with_data(data), Gradients(np.where(table.is_b0, 0.0, common), table.directions)


def _ratio(weighted: NDArray, b0: NDArray) -> NDArray[np.float32]:
    return np.divide(weighted, b0, out=np.zeros(weighted.shape, np.float32), where=b0 > 1e-6 * weighted)


def attenuation(signal: NDArray, gradients: Gradients) -> NDArray[np.float32]:
    """`S/S0` for rows of voxels. Above 1 is noise, and at the brain's rim it is without bound."""
    b0 = gradients.mean_b0(signal)[:, None]
    return np.minimum(_ratio(signal[:, ~gradients.is_b0], b0), 1)


def _fit(signal: NDArray, gradients: Gradients, order: int) -> tuple[NDArray, NDArray, NDArray]:
    """For rows of voxels: the mean b0, the coefficients of `S/S0`, and their basis."""
    b0 = gradients.mean_b0(signal)[:, None]
    basis = harmonics.basis(gradients.directions[~gradients.is_b0], order)
    coefficients = attenuation(signal, gradients) @ np.linalg.pinv(basis).T.astype(np.float32)
    return b0, coefficients, basis.astype(np.float32)


def rish_features(dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], order: int) -> Volume:
    """The sum of the squared coefficients of `S/S0` in each even order up to `order`, along a fourth axis.

    The scan must come from `map_to_common_b`.
    """
    mask = np.asarray(mask, bool)
    squares = _fit(dwi.data[mask], gradients, order)[1] ** 2
    features = np.zeros((*mask.shape, order // 2 + 1), np.float32)
    features[mask] = np.add.reduceat(
        squares, np.unique(harmonics.orders(order), return_index=True)[1], axis=1
    )
    return dwi.with_data(features)


def scale_signal(
    dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], scales: NDArray, order: int
) -> Volume:
    """Multiply the coefficients of each order by its scale, and rebuild the signal.

    `scales` has a row for each voxel of the mask, and columns for orders 0, 2, ... The fit goes up to
    `order`. What is not scaled (the b0s, higher orders and the fit's residual) passes as it is, so a scale
    of 1 changes nothing, and a robust tensor fit still sees its outliers.
    """
    mask = np.asarray(mask, bool)
    signal = dwi.data[mask]
    b0, coefficients, basis = _fit(signal, gradients, order)
    count = harmonics.coefficient_count(2 * scales.shape[1] - 2)
    excess = scales[:, harmonics.orders(order)[:count] // 2].astype(np.float32) - 1
    signal[:, ~gradients.is_b0] += b0 * ((excess * coefficients[:, :count]) @ basis[:, :count].T)
    data = dwi.data.copy()
    data[mask] = np.maximum(signal, 0)
    return dwi.with_data(data)
