"""Head motion and eddy currents, volume by volume.

Each volume is registered to what the others of its shell predict, so that contrast does not pass
for motion. Each shell as a whole is then registered to the b0s by mutual information.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.alignment import (
    Model,
    match_information,
    match_intensities,
    sample_points,
    symmetric_strains,
    values_at,
)
from smallvessel.algorithms.diffusion.masking import brain_mask, local_mean
from smallvessel.algorithms.diffusion.prediction import leave_one_out
from smallvessel.algorithms.diffusion.series import Series
from smallvessel.algorithms.diffusion.slice_outliers import find_dropouts, replace_dropouts
from smallvessel.algorithms.image.morphology import dilate, erode
from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.kernels import in_order

FEWEST_FOR_PREDICTION = 6
COARSE_SIGMA_MM = 4.0
FINE_SIGMA_MM = 1.6
INTERIOR_MM = 8.0
MOST_ROUNDS = 7
SETTLED_MM = 0.05


@dataclass(frozen=True, eq=False)
class Motion:
    """The series with its transforms, and what was found on the way."""

    series: Series
    parameters: NDArray
    """For each volume, as `alignment.Model` counts them: shifts, rotation, eddy strains."""
    steps_mm: NDArray
    """How far the brain moved on average from each volume to the next."""
    dropouts: NDArray
    """Volumes × slices: which were replaced."""
    weighted_slices: int
    """How many slices through the brain the weighted volumes have in all."""


def correct_motion(series: Series, *, sloppy: bool = False, threads: int = 1) -> Motion:
    """Estimate a rigid motion for each volume, and a linear eddy field for each weighted one."""
    mask = series.dwi.with_data(brain_mask(series.mean_b0(), series.mean_weighted()))
    around = mask.with_data(dilate(mask.data, 6.0, mask.spacing))
    points = sample_points(around, 12000 if sloppy else 40000)
    model = Model(points.mean(axis=0, dtype=float), _eddy_strains(series))
    fit = _Fit(series, model, points, np.zeros((len(series.gradients), model.size)), threads)
    b0s = np.flatnonzero(series.gradients.is_b0)
    shells = [shell.indices for shell in series.gradients.shells()]
    large = [indices for indices in shells if len(indices) >= FEWEST_FOR_PREDICTION]

    for indices in [b0s, *large]:
        fit.to_typical(indices)
        fit.to_predictions(indices, rounds=1)
    dropouts = find_dropouts(fit.result(), mask)
    fit.series = replace_dropouts(fit.result(), dropouts)
    for indices in [b0s, *large]:
        fit.to_predictions(indices, rounds=MOST_ROUNDS)
    fit.move(b0s, np.linalg.inv(model.matrix(fit.parameters[b0s[0], :6])))
    b0 = fit.result().mean_b0()
    for indices in large:
        fit.remove_common_strain(indices)
    lone = [np.array([i]) for indices in shells if len(indices) < FEWEST_FOR_PREDICTION for i in indices]
    for indices in large + lone:
        fit.to_b0(indices, b0, mask)

    positions = np.array([transform_points(model.matrix(row[:6]), points[::50]) for row in fit.parameters])
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=2).mean(axis=1)
    slices = len(np.unique(np.nonzero(mask.data)[series.slice_axis])) * sum(map(len, shells))
    return Motion(fit.result(), fit.parameters, steps, dropouts, slices)


def _eddy_strains(series: Series) -> NDArray:
    """Two shears and a stretch along the phase-encoding axis; any strain if that axis is unknown."""
    if series.phase is None:
        return symmetric_strains()
    return np.array([np.outer(series.phase.direction, axis) for axis in np.eye(3)])


@dataclass
class _Fit:
    series: Series
    model: Model
    points: NDArray
    parameters: NDArray
    threads: int

    def result(self) -> Series:
        return replace(
            self.series,
            transforms=np.array([self.model.matrix(row) for row in self.parameters]),
            rotations=np.array([self.model.matrix(row[:6])[:3, :3] for row in self.parameters]),
        )

    def to_typical(self, indices: NDArray) -> None:
        """A coarse rigid start: to the most typical volume, which stays sharp however the head moved."""
        if len(indices) < 2:
            return
        images, points = self._smoothed(indices, COARSE_SIGMA_MM), self.points[::8]
        values, within = self._sample(indices, images, points)
        typical = np.argmin(np.abs(values - np.median(values, axis=0)).sum(axis=1))
        targets = np.broadcast_to(values[typical], values.shape)
        self._register(indices, images, points, targets, within[typical], size=6, iterations=20)

    def to_predictions(self, indices: NDArray, rounds: int) -> None:
        if len(indices) < 2:
            return
        images = self._smoothed(indices, FINE_SIGMA_MM)
        size = 6 if self.series.gradients.is_b0[indices[0]] else self.model.size
        for _ in range(rounds):
            values, within = self._sample(indices, images, self.points)
            blend = leave_one_out(self.result().head_gradients().directions[indices])
            # Counting a volume in its own target stops small groups from swapping places.
            blend += (np.eye(len(indices)) - blend) / len(indices)
            # Anisotropic tissue and pulsing CSF are hard to predict, and count for less.
            variance = values.var(axis=0)
            weights = (within.mean(axis=0) > 0.8) / (1 + variance / (2 * np.median(variance) + 1e-20))
            targets = blend.astype(np.float32) @ values
            before = self.parameters[indices]
            self._register(indices, images, self.points, targets, weights, size, iterations=5)
            if np.abs(self.parameters[indices] - before).max() < SETTLED_MM:
                break

    def remove_common_strain(self, indices: NDArray) -> None:
        """Eddy currents change sign with the gradient, so a strain that all volumes share is false."""
        design = np.column_stack([np.ones(len(indices)), self.series.gradients.directions[indices]])
        self.parameters[indices, 6:] -= np.linalg.lstsq(design, self.parameters[indices, 6:], rcond=None)[0][
            0
        ]

    def to_b0(self, indices: NDArray, b0: Volume, mask: Volume) -> None:
        """The whole brain finds the way, and its interior has the last word.

        The brain's outline lies further out in a b0, which shows the CSF around it. On real scans
        that passes for a shift of about 1 mm towards the vertex.
        """
        gain = mask.with_data(local_mean(self.result().mean(indices[:6]), mask.data, 15.0) + 1e-20)
        flat_b0 = b0.with_data(b0.data / gain.data)

        def flat_shell(points: NDArray, sigma_mm: float) -> tuple[NDArray, NDArray]:
            values, within = self._sample(indices, self._smoothed(indices, sigma_mm), points)
            covered = within.mean(axis=0) > 0.8
            return points[covered], (values / values_at(gain, points)[0])[:, covered]

        points, values = flat_shell(self.points[::3], 2.5)
        rigid = match_information(smooth(flat_b0, 2.5), points, values.mean(axis=0))
        if (interior := erode(mask.data, INTERIOR_MM, mask.spacing)).any():
            points, values = flat_shell(sample_points(mask.with_data(interior), len(self.points)), 1.0)
            rigid = self._refine_across_contrast(smooth(flat_b0, 1.0), points, values, rigid)
        self.move(indices, np.linalg.inv(rigid))

    def _refine_across_contrast(self, b0: Volume, points: NDArray, shell: NDArray, rigid: NDArray) -> NDArray:
        """The mean of two estimates, each biased by tenths of a degree in its own way.

        One matches the shell's mean, which outlines CSF. The other matches a b0 imitated from the mean
        and the spread over directions, which also tells white matter from grey.
        """
        mean, spread = shell.mean(axis=0), shell.std(axis=0)
        first = match_information(b0, points, mean, rigid)
        terms = np.column_stack([np.ones(len(mean)), mean, spread, mean**2, mean * spread, spread**2])
        imitation = terms @ np.linalg.lstsq(terms, values_at(b0, points, first)[0], rcond=1e-8)[0]
        second = match_information(b0, points, imitation, first)
        return self.model.matrix(
            (self.model.rigid_parameters(first) + self.model.rigid_parameters(second)) / 2
        )

    def move(self, indices: NDArray, rigid: NDArray) -> None:
        """Change the reference: `rigid` takes points of the new one to the old one."""
        for row in indices:
            moved = self.model.matrix(self.parameters[row, :6]) @ rigid
            self.parameters[row, :6] = self.model.rigid_parameters(moved)

    def _smoothed(self, indices: NDArray, sigma_mm: float) -> list[Volume]:
        return list(
            in_order(lambda index: smooth(self.series.volume(index), sigma_mm), indices, self.threads)
        )

    def _sample(self, indices: NDArray, images: list[Volume], points: NDArray) -> tuple[NDArray, NDArray]:
        """Volumes × points, as now aligned, and which of these are in the field of view."""
        pairs = [
            values_at(image, points, self.model.matrix(self.parameters[index]))
            for index, image in zip(indices, images, strict=True)
        ]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    def _register(
        self,
        indices: NDArray,
        images: list[Volume],
        points: NDArray,
        targets: NDArray,
        weights: NDArray,
        size: int,
        iterations: int,
    ) -> None:
        def one(row: int) -> NDArray:
            start = self.parameters[indices[row], :size]
            return match_intensities(
                images[row], points, targets[row], self.model, start, weights=weights, iterations=iterations
            )

        self.parameters[indices, :size] = list(in_order(one, range(len(indices)), self.threads))
