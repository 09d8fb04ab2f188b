"""The signal of pure white matter, grey matter and CSF in each shell, from the scan itself.

Tissues are told apart by their FA and by how far their signal decays, after Dhollander et al. (2016).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.free_water import WATER_MD, far_enough_apart
from smallvessel.algorithms.diffusion.gradients import Gradients, Shell
from smallvessel.algorithms.diffusion.response import (
    estimate_response,
    single_fibre_voxels,
    tracking_shell,
    without_rim,
)
from smallvessel.algorithms.image.volume import Volume

GREY_BELOW_FA = 0.2
FLUID_ML, GREY_ML = 2.0, 10.0
# Of CSF to white matter in a b0; only for a scan that shows no CSF.
USUAL_FLUID_B0 = 3.0


@dataclass(frozen=True, eq=False)
class Responses:
    """As in MRtrix3's response files: zonal coefficients, with a row for the b0 and for each shell."""

    shells: list[Shell]
    white: NDArray[np.float64]
    grey: NDArray[np.float64] | None
    """None where the b-values cannot tell three tissues apart."""
    fluid: NDArray[np.float64]

    @property
    def tissue_count(self) -> int:
        return 2 if self.grey is None else 3


def estimate_responses(
    signal: NDArray[np.floating],
    gradients: Gradients,
    mask: NDArray[np.bool_],
    fa: Volume,
    main_direction: Volume,
    lmax: int,
    lesions: NDArray[np.bool_],
    deep_white: NDArray[np.bool_],
) -> Responses:
    """`signal` has a row for each voxel of the mask.

    `lesions` serve for no tissue. `deep_white` does not serve for grey matter, which a WMH that nobody
    has outlined resembles.
    """
    shells = [Shell(0.0, np.flatnonzero(gradients.is_b0)), *gradients.shells()]
    means = np.column_stack([signal[:, shell.indices].mean(axis=1) for shell in shells])
    single = single_fibre_voxels(fa, mask, lesions)
    white, fibres = np.zeros((len(shells), lmax // 2 + 1)), main_direction.data[single]
    for row, shell in enumerate(shells):
        found = signal[single[mask]][:, shell.indices]
        order = lmax if shell.b else 0
        white[row, : order // 2 + 1] = estimate_response(
            found, gradients.directions[shell.indices], fibres, order
        )

    main = next(row for row, shell in enumerate(shells) if shell.b == tracking_shell(gradients).b)
    decay = np.log(np.maximum(means[:, 0], 1e-6) / np.maximum(means[:, main], 1e-2 * white[main, 0]))
    usable, white_decay = (without_rim(mask, fa) & ~lesions)[mask], np.log(white[0, 0] / white[main, 0])
    wettest = _lowest(-decay, usable, FLUID_ML / fa.voxel_ml)
    fluid = np.sqrt(4 * np.pi) * means[wettest].mean(axis=0, dtype=float)
    if np.median(decay[wettest]) < white_decay + 0.5:
        fluid = USUAL_FLUID_B0 * white[0, 0] * np.exp([-1e-3 * WATER_MD * shell.b for shell in shells])
    grey = usable & ((fa.data < GREY_BELOW_FA) & ~deep_white)[mask]
    grey &= decay < (white_decay + np.log(fluid[0] / fluid[main])) / 2
    if not (grey.any() and far_enough_apart(gradients.bvals)):
        return Responses(shells, white, None, fluid)
    # The median would be grey matter with some CSF, since cortex is thinner than most voxels.
    typical = _lowest(np.abs(decay - np.percentile(decay[grey], 30)), grey, GREY_ML / fa.voxel_ml)
    return Responses(shells, white, np.sqrt(4 * np.pi) * means[typical].mean(axis=0, dtype=float), fluid)


def _lowest(scores: NDArray, among: NDArray[np.bool_], count: float) -> NDArray[np.intp]:
    candidates = np.flatnonzero(among if among.any() else ~among)
    return candidates[np.argsort(scores[candidates], kind="stable")[: max(1, round(count))]]
