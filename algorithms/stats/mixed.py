"""Linear mixed models by restricted maximum likelihood, with Satterthwaite's degrees of freedom.

The deviance is profiled as in Bates et al. (J Stat Softw 2015): a term's covariance is σ²ΛΛ', and only the
triangles Λ are searched. statsmodels' MixedLM has no degrees of freedom, and with three sites or thirty
people its normal approximation gives too many false positives.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, optimize

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import PERSON, plain_columns
from smallvessel.algorithms.stats.formula import RandomTerm
from smallvessel.algorithms.stats.study import Row

# All groupings but the largest enter one dense matrix.
_MAX_DENSE_COLUMNS = 1000
_RESTARTS = 6
# What a Newton step may still promise to take off the deviance.
_CONVERGED = 1e-4


@dataclass(frozen=True)
class RandomEffects:
    """`levels` numbers each row's level from 0. `columns` is rows × `names`, the intercept first."""

    grouping: str
    names: list[str]
    levels: NDArray[np.intp]
    columns: NDArray[np.float64]

    @property
    def size(self) -> int:
        return (int(self.levels.max()) + 1) * len(self.names)


@dataclass(frozen=True)
class MixedFit:
    """`sd` is that of a row about the fixed effects. `spreads` is empty if the variances cannot be parted."""

    estimates: NDArray[np.float64]
    covariance: NDArray[np.float64]
    freedom: NDArray[np.float64]
    sd: float
    spreads: list[Row]


def random_effects(term: RandomTerm, table: pd.DataFrame) -> RandomEffects:
    """A random term on a table without gaps."""
    levels, found = pd.factorize(table[term.grouping])
    if len(found) < 2:
        raise InputError(
            f"{term.grouping} has one value in the sessions that can be used", f"Leave out {term}"
        )
    if len(found) == len(table):
        cause = f"{term} needs several sessions for a level of {term.grouping}, and each has one"
        once = ". An outcome that is the same at all of a person's visits counts once"
        raise InputError(cause + once * (term.grouping == PERSON), "Leave the term out")
    columns = {"intercept": np.ones(len(table))}
    for slope in term.slopes:
        columns |= plain_columns(slope, table)
    for name, values in list(columns.items())[1:]:
        if pd.Series(values).groupby(levels).nunique().max() == 1:
            cause = f"{name} never varies within a level of {term.grouping}, so it can have no slope there"
            raise InputError(cause, f"Write (1 | {term.grouping})")
    return RandomEffects(term.grouping, list(columns), levels, np.transpose(list(columns.values())))


def fit_mixed(matrix: NDArray, outcome: NDArray, effects: Sequence[RandomEffects]) -> MixedFit:
    """The groupings may be nested or crossed."""
    effects = sorted(effects, key=lambda term: -term.size)
    if sum(term.size for term in effects[1:]) > _MAX_DENSE_COLUMNS:
        cause = f"{effects[0].grouping} and {effects[1].grouping} both have too many levels"
        raise InputError(cause, f"Keep all groupings but one under {_MAX_DENSE_COLUMNS} random effects")
    # An orthonormal design and unit residuals keep the digits that cross products would lose.
    basis, triangle = np.linalg.qr(matrix)
    ordinary = basis.T @ outcome
    residuals = outcome - basis @ ordinary
    if (unit := np.linalg.norm(residuals)) <= 1e-10 * np.linalg.norm(outcome):
        raise InputError("The predictors give the outcome exactly", "Take the outcome out of the predictors")
    _require_variation(basis, effects)
    profile = _Profile(basis, residuals / unit, effects)
    back = unit * linalg.inv(triangle)
    try:
        theta, best, steps = _minimise(profile)
    except linalg.LinAlgError:
        raise _no_convergence() from None
    covariance = back @ best.covariance @ back.T

    def log_variances(state: _State) -> NDArray:
        return np.log(np.einsum("ij,jk,ik->i", back, state.covariance, back))

    slopes = np.array([log_variances(up) - log_variances(down) for up, down in steps.states]) / steps.widths
    freedom = 1 / (1 / profile.freedom + np.einsum("ik,ij,jk->k", slopes, steps.inverse_hessian, slopes))
    variance = best.variance * unit**2
    covariances = [variance * matrix for matrix in profile.relative_covariances(theta)]
    total = variance + sum(
        np.einsum("ni,ij,nj->", term.columns, spread, term.columns) / len(outcome)
        for term, spread in zip(effects, covariances, strict=True)
    )
    separable = effects[0].size < len(outcome)
    return MixedFit(
        back @ (best.estimates + ordinary / unit),
        covariance,
        np.maximum(freedom, 1),
        float(np.sqrt(total)),
        _spreads(effects, covariances, variance) if separable else [],
    )


def _require_variation(basis: NDArray, effects: Sequence[RandomEffects]) -> None:
    for term in effects:
        sums = np.array([np.bincount(term.levels, column) for column in basis.T])
        if np.sum(sums**2) > (1 - 1e-9) * len(basis):
            cause = f"The fixed terms already tell every level of {term.grouping} apart"
            raise InputError(cause, f"Have {term.grouping} as a fixed term or as a random one, not as both")


def _spreads(effects: Sequence[RandomEffects], covariances: list[NDArray], residual: float) -> list[Row]:
    rows = []
    for term, covariance in zip(effects, covariances, strict=True):
        sd = np.sqrt(np.diag(covariance))
        for at, name in enumerate(term.names):
            correlation = covariance[0, at] / (sd[0] * sd[at]) if at and sd[0] * sd[at] else np.nan
            rows.append({"grouping": term.grouping, "term": name, "sd": sd[at], "correlation": correlation})
    return [*rows, {"grouping": "residual", "term": None, "sd": np.sqrt(residual), "correlation": np.nan}]


@dataclass(frozen=True)
class _State:
    """The model at one value of the triangles."""

    deviance: float
    gradient: NDArray[np.float64]
    estimates: NDArray[np.float64]
    covariance: NDArray[np.float64]
    variance: float


class _Profile:
    """The REML deviance from cross products. The first grouping is solved level by level."""

    def __init__(self, basis: NDArray, outcome: NDArray, effects: Sequence[RandomEffects]) -> None:
        self.freedom = len(basis) - basis.shape[1]
        self._widths = [len(term.names) for term in effects]
        self._counts = [term.size // len(term.names) for term in effects]
        self._triangles = [np.tril_indices(width) for width in self._widths]
        self._standardisers = [_standardiser(term.columns) for term in effects]
        own, *others = (term.columns @ by for term, by in zip(effects, self._standardisers, strict=True))
        dense = [
            (np.eye(count)[term.levels][:, :, None] * columns[:, None]).reshape(len(basis), -1)
            for term, count, columns in zip(effects[1:], self._counts[1:], others, strict=True)
        ]
        data = np.column_stack([*dense, basis, outcome])
        self._dense = sum(part.shape[1] for part in dense)
        self._total = data.T @ data
        self._by_level = np.zeros((self._counts[0], own.shape[1], own.shape[1] + data.shape[1]))
        np.add.at(self._by_level, effects[0].levels, own[:, :, None] * np.hstack([own, data])[:, None])

    def start(self) -> NDArray[np.float64]:
        return np.concatenate([rows == columns for rows, columns in self._triangles]).astype(float)

    def scales(self, theta: NDArray) -> NDArray[np.float64]:
        """For each parameter, the size of a telling change in it."""
        pairs = zip(self._factors(theta), self._triangles, strict=True)
        sizes = np.concatenate([np.linalg.norm(factor, axis=1)[rows] for factor, (rows, _) in pairs])
        return np.maximum(sizes, 0.3)

    def relative_covariances(self, theta: NDArray) -> list[NDArray]:
        """Of each term's effects in their own units, over the residual variance."""
        factors = (by @ factor for by, factor in zip(self._standardisers, self._factors(theta), strict=True))
        return [factor @ factor.T for factor in factors]

    def _factors(self, theta: NDArray) -> list[NDArray]:
        factors, used = [], 0
        for width, triangle in zip(self._widths, self._triangles, strict=True):
            factors.append(np.zeros((width, width)))
            factors[-1][triangle] = theta[used : (used := used + len(triangle[0]))]
        return factors

    def __call__(self, theta: NDArray) -> _State:
        first, *others = factors = self._factors(theta)
        width, dense = len(first), self._dense
        # Cross products weighted by the inverse covariance under the first grouping alone.
        scaled = first.T @ self._by_level
        inner = scaled[:, :, :width] @ first + np.eye(width)
        solved = np.linalg.solve(inner, scaled)
        weighted = self._by_level - scaled[:, :, :width].transpose(0, 2, 1) @ solved
        total = self._total - np.tensordot(scaled[:, :, width:], solved[:, :, width:], ((0, 1), (0, 1)))
        # The other groupings' effects are columns with a ridge, beside the fixed effects.
        blocks = [np.kron(np.eye(count), part) for count, part in zip(self._counts[1:], others, strict=True)]
        spread = np.eye(len(total))[:, :-1]
        if blocks:
            spread[:dense, :dense] = linalg.block_diag(*blocks)
        normal = spread.T @ total @ spread
        normal[range(dense), range(dense)] += 1
        pivots = np.diag(np.linalg.cholesky(normal))
        projector = spread @ np.linalg.solve(normal, spread.T)
        weights = -projector @ total[:, -1]
        weights[-1] = 1
        if (squares := total[-1] @ weights) <= 0:
            raise linalg.LinAlgError("no residual is left")
        variance = squares / self.freedom

        def slope(own: NDArray, across: NDArray) -> NDArray:
            """Of the deviance along a term's relative covariance: Σ Z'PZ − Z'Py y'PZ / σ² over levels."""
            scores = across @ weights
            explained = np.tensordot(across @ projector, across, ((0, 2), (0, 2)))
            return own - explained - scores.T @ scores / variance

        slopes, start = [slope(weighted[:, :, :width].sum(axis=0), weighted[:, :, width:])], 0
        for count, size in zip(self._counts[1:], self._widths[1:], strict=True):
            span = slice(start, start := start + count * size)
            own = np.einsum("lilj->ij", total[span, span].reshape(count, size, count, size))
            slopes.append(slope(own, total[span].reshape(count, size, -1)))
        parts = zip(slopes, factors, self._triangles, strict=True)
        return _State(
            np.linalg.slogdet(inner)[1].sum() + 2 * np.log(pivots).sum() + self.freedom * np.log(squares),
            np.concatenate([(2 * slope @ factor)[triangle] for slope, factor, triangle in parts]),
            -weights[dense:-1],
            variance * projector[dense:-1, dense:-1],
            variance,
        )


def _standardiser(columns: NDArray) -> NDArray[np.float64]:
    """The matrix that centres and scales the slopes' columns, which leaves the model as it is."""
    matrix = np.diag(1 / np.append(1, columns[:, 1:].std(axis=0)))
    matrix[0, 1:] = -columns[:, 1:].mean(axis=0) * np.diag(matrix)[1:]
    return matrix


class _Steps:
    """The model a small step to either side along each parameter, and the curvature that this shows."""

    def __init__(self, profile: _Profile, theta: NDArray) -> None:
        scales = profile.scales(theta)
        self.widths = 2e-3 * scales[:, None]
        self.states = [(profile(theta + step), profile(theta - step)) for step in np.diag(1e-3 * scales)]
        hessian = np.array([up.gradient - down.gradient for up, down in self.states]) / self.widths
        sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scales, scales))
        # Along a ridge, as between slope and residual with two visits, the fixed effects do not change.
        curved = sizes > 1e-5 * sizes.max()
        axes = axes[:, curved] * scales[:, None]
        self.inverse_hessian = axes / sizes[curved] @ axes.T


def _minimise(profile: _Profile) -> tuple[NDArray, _State, _Steps]:
    """BFGS, begun again on the scale of its own result until a Newton step would gain nothing."""

    def objective(point: NDArray, scales: NDArray) -> tuple[float, NDArray]:
        try:
            state = profile(point * scales)
        except linalg.LinAlgError:
            return np.inf, np.zeros_like(point)
        return state.deviance / profile.freedom, state.gradient * scales / profile.freedom

    theta = profile.start()
    for _ in range(_RESTARTS):
        scales = profile.scales(theta)
        found = optimize.minimize(objective, theta / scales, (scales,), "BFGS", True, tol=1e-7)
        theta = found.x * scales
        best, steps = profile(theta), _Steps(profile, theta)
        flat = np.abs(best.gradient * profile.scales(theta)).max() < 1e-3 * profile.freedom
        if flat and best.gradient @ steps.inverse_hessian @ best.gradient < _CONVERGED:
            return theta, best, steps
    raise _no_convergence()


def _no_convergence() -> InputError:
    return InputError(
        "The mixed model did not converge",
        "Use fewer random terms, and check that the outcome has noise of its own within each level",
    )
