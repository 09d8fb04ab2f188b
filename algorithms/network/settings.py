"""Settings of network thresholding."""

from dataclasses import dataclass

from smallvessel.algorithms.errors import UsageError


def _check_density(density: float) -> None:
    if not 0 < density <= 1:
        raise UsageError(
            f"The network density {density:g} is not above 0 and at most 1.",
            "Give the share of all possible edges to keep: 0.15 for 15%.",
        )


def _check_count(count: float) -> None:
    if not 0 < count < float("inf"):
        raise UsageError(
            f"The streamline threshold {count:g} is not a positive number.",
            "Give the fewest streamlines that an edge needs, such as 5.",
        )


@dataclass(frozen=True)
class ThresholdSettings:
    """One network's threshold: absolute if `min_streamlines` is given, else a fixed density."""

    density: float = 0.15
    min_streamlines: float | None = None

    def __post_init__(self) -> None:
        _check_density(self.density)
        if self.min_streamlines is not None:
            _check_count(self.min_streamlines)


@dataclass(frozen=True)
class SweepSettings:
    """The thresholds that a cohort's networks are compared across."""

    densities: tuple[float, ...] = tuple(step / 50 for step in range(1, 21))
    streamlines: tuple[float, ...] = (1, 2, 3, 4, 5, 7, 10, 15, 20, 25, 30, 35, 40)
    group_density: float = 0.15

    def __post_init__(self) -> None:
        for density in (*self.densities, self.group_density):
            _check_density(density)
        for count in self.streamlines:
            _check_count(count)
