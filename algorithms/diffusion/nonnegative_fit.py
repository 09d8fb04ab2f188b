"""Least squares for a fibre orientation distribution, with a penalty on its negative amplitudes.

Each voxel has its own set of negative directions, and so its own normal matrix. A product of two harmonics
is a short sum of harmonics of up to twice their order, so a few sums over that set give the whole matrix.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.kernels import chunks, in_order, kernel

CONSTRAINT_DIRECTIONS = 300
NEGATIVITY_WEIGHT = 50.0
MAX_ITERATIONS = 50
# Voxels solved side by side, one in each lane of the processor's vector registers.
LANES = 64


class _Products(NamedTuple):
    """The penalty's matrix as a sparse function of those sums: each term adds factor × sum to an entry."""

    entries: NDArray[np.uint32]
    sums: NDArray[np.uint32]
    factors: NDArray[np.float32]


class NonNegativeFit:
    """Fits `signal = forward @ solution`: SH coefficients up to `lmax`, then any isotropic compartments.

    The fit is repeated until the set of negative directions stays the same (Tournier et al. 2007). At a
    `stiffness` of 1 the penalty is that of MRtrix3's CSD; higher values bring it near a hard limit.
    """

    def __init__(self, forward: NDArray, lmax: int, ridge: float, stiffness: float = 1.0) -> None:
        size = forward.shape[1]
        isotropic = np.eye(size - harmonics.coefficient_count(lmax))
        directions = harmonics.hemisphere(CONSTRAINT_DIRECTIONS)
        constraints = block_diag(harmonics.basis(directions, lmax), 10 * isotropic)
        constraints *= np.sqrt(stiffness) * NEGATIVITY_WEIGHT / CONSTRAINT_DIRECTIONS
        summed = block_diag(harmonics.basis(directions, 2 * lmax), isotropic)
        rows, columns = np.tril_indices(size)
        products = np.linalg.lstsq(summed, constraints[:, rows] * constraints[:, columns], rcond=None)[0].T
        terms = np.nonzero(np.abs(products) > 1e-9)
        entries, sums = np.array(terms, np.uint32)
        self._products = _Products(entries, sums, products[terms].astype(np.float32))
        self._normal = (forward.T @ forward + ridge * np.eye(size))[rows, columns].astype(np.float32)
        self._forward = forward
        # Padded to whole vector registers.
        self._to_amplitudes = np.pad(constraints.T, ((0, 0), (0, -len(summed) % 32))).astype(np.float32, "C")
        self._summed = np.pad(summed, [(0, -n % 32) for n in summed.shape]).astype(np.float32, "C")

    def solve(self, signal: NDArray, first_guess: NDArray, threads: int = 1) -> NDArray[np.float32]:
        """A solution for each row of `signal`. The matrix `first_guess` takes a row to its start."""

        def fit(part: slice) -> NDArray[np.float32]:
            solutions = (signal[part] @ first_guess.T).astype(np.float32)
            right = (signal[part] @ self._forward).astype(np.float32)
            self._settle(solutions, right)
            return solutions

        return np.concatenate(list(in_order(fit, chunks(len(signal), 1024), threads)))

    def _settle(self, solutions: NDArray, right: NDArray) -> None:
        voxels, negative = np.arange(len(solutions)), solutions @ self._to_amplitudes < 0
        sums = negative.astype(np.float32) @ self._summed
        for _ in range(MAX_ITERATIONS):
            _solve_voxels(solutions, right, voxels, self._normal, sums, self._products)
            amplitudes = solutions[voxels] @ self._to_amplitudes
            voxels = voxels[: _keep_changed(amplitudes, voxels, negative, sums, self._summed)]
            if not len(voxels):
                return


@kernel
def _keep_changed(
    amplitudes: NDArray, voxels: NDArray, negative: NDArray, sums: NDArray, summed: NDArray
) -> int:
    """Bring the signs and their sums up to date. Move the changed voxels to the front, and count them."""
    flips, flipped = np.empty(len(summed), np.uint8), np.empty(len(summed) + 1, np.uint32)
    eights, count = flips.view(np.uint64), 0
    for row in range(len(voxels)):
        voxel, changes = np.uint32(voxels[row]), 0
        for direction in range(len(flips)):
            flips[direction] = (amplitudes[row, direction] < 0) != negative[voxel, direction]
        for word in range(len(eights)):
            if eights[word]:
                for byte in range(8):
                    flipped[changes] = 8 * word + byte
                    changes += flips[8 * word + byte]
        for change in range(changes):
            turned = flipped[change]
            negative[voxel, turned] = not negative[voxel, turned]
            sign = np.float32(1 if negative[voxel, turned] else -1)
            for term in range(summed.shape[1]):
                sums[voxel, term] += sign * summed[turned, term]
        if changes:
            voxels[count] = voxel
            count += 1
    return count


@kernel
def _solve_voxels(
    solutions: NDArray, right: NDArray, voxels: NDArray, normal: NDArray, sums: NDArray, products: _Products
) -> None:
    entries, sources, factors = products
    size = solutions.shape[1]
    lanes = LANES if len(voxels) > LANES // 2 else LANES // 2
    # The right-hand side is one more row of the triangle, so factorising also substitutes forward.
    system, own_sums = (
        np.zeros((len(normal) + size, lanes), np.float32),
        np.zeros((sums.shape[1], lanes), np.float32),
    )
    for start in range(0, len(voxels), lanes):
        used = min(lanes, len(voxels) - start)
        for lane in range(used):
            voxel = np.uint32(voxels[start + lane])
            for row in range(len(own_sums)):
                own_sums[row, lane] = sums[voxel, row]
        for entry in range(len(normal)):
            value = normal[entry]
            for lane in range(lanes):
                system[entry, lane] = value
        for term in range(len(factors)):
            entry, source, factor = entries[term], sources[term], factors[term]
            for lane in range(lanes):
                system[entry, lane] += factor * own_sums[source, lane]
        for lane in range(used):
            for row in range(size):
                system[len(normal) + row, lane] = right[voxels[start + lane], row]
        _solve_lanes(system, size)
        for lane in range(used):
            for row in range(size):
                solutions[voxels[start + lane], row] = system[len(normal) + row, lane]


@kernel
def _solve_lanes(system: NDArray[np.float32], size: int) -> None:
    """Cholesky solutions in place. A column is a lower triangle packed by rows, then the right-hand side."""
    lanes = system.shape[1]
    total = np.empty(lanes, np.float32)
    for row in range(size + 1):
        this = row * (row + 1) // 2
        for column in range(min(row + 1, size)):
            other = column * (column + 1) // 2
            for lane in range(lanes):
                total[lane] = system[this + column, lane]
            for k in range(column % 3):
                for lane in range(lanes):
                    total[lane] -= system[this + k, lane] * system[other + k, lane]
            for k in range(column % 3, column, 3):  # three at once spare two trips through memory
                for lane in range(lanes):
                    total[lane] -= (
                        system[this + k, lane] * system[other + k, lane]
                        + system[this + k + 1, lane] * system[other + k + 1, lane]
                        + system[this + k + 2, lane] * system[other + k + 2, lane]
                    )
            if column < row:
                for lane in range(lanes):
                    system[this + column, lane] = total[lane] * system[other + column, lane]
            else:  # the diagonal holds reciprocals
                for lane in range(lanes):
                    system[this + column, lane] = np.float32(1) / np.sqrt(max(total[lane], np.float32(1e-6)))
    right = size * (size + 1) // 2
    for row in range(size - 1, -1, -1):
        this = row * (row + 1) // 2
        for lane in range(lanes):
            total[lane] = system[right + row, lane] * system[this + row, lane]
        for lane in range(lanes):
            system[right + row, lane] = total[lane]
        for column in range(row):
            for lane in range(lanes):
                system[right + column, lane] -= system[this + column, lane] * total[lane]
