"""One term tested at every edge or voxel: by t tests with FDR, or by permutation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, stats

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.derived import with_derived
from smallvessel.algorithms.stats.design import PERSON, Design, build_design, centre_within
from smallvessel.algorithms.stats.formula import Term, term_name
from smallvessel.algorithms.stats.regression import false_discovery
from smallvessel.algorithms.stats.settings import PermutationSettings

_MIN_IN_GROUP = 2
_MIN_FREEDOM = 2
_BATCH_VALUES = 2**24
_BLOCK_SIZE = 6
_MAX_BLOCKS = 20
_FILLING_ROUNDS = 12


@dataclass(frozen=True)
class MapDesign:
    """A design whose rows are exchangeable, and the columns to test.

    `paired`: the term varies within people, who each get their own intercept.
    """

    design: Design
    tested: list[int]
    paired: bool

    @property
    def people(self) -> int:
        return int(self.design.people.max()) + 1


def map_design(table: pd.DataFrame, terms: Sequence[Term], tested: Term | None = None) -> MapDesign:
    """The design for testing a term, by default the first, without counting anyone twice.

    A term that varies between people is tested on each person's first usable session. One that
    varies within people, such as the visit, is tested within the people who have several.
    """
    name = term_name(tested or terms[0])
    table = with_derived(table, [variable for term in terms for variable in term])
    everything = build_design(table, terms)
    paired = all(everything.within_people(column) for column in everything.columns_of(name))
    people = table[PERSON].iloc[everything.rows]
    rows = everything.rows[(people.duplicated(keep=False) if paired else ~people.duplicated()).to_numpy()]
    try:
        design = build_design(table.iloc[rows], terms)
    except InputError as error:
        where = "in people with several sessions" if paired else "on each person's first session"
        raise InputError(f"Maps are tested for {name} {where}. {error.cause}", error.remedy) from None
    return MapDesign(replace(design, rows=rows[design.rows]), design.columns_of(name), paired)


def _partial_out(
    plan: MapDesign, column: int, used: NDArray[np.bool_] | slice = slice(None)
) -> tuple[NDArray, NDArray, int] | None:
    """An orthonormal basis of the other columns, the tested one clear of them, and the residual freedom."""
    matrix, people = plan.design.matrix[used], plan.design.people[used]
    scales = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    matrix = (centre_within(matrix, people) if plan.paired else matrix) / scales
    vectors, sizes, _ = linalg.svd(np.delete(matrix, column, axis=1), full_matrices=False, check_finite=False)
    nuisance = vectors[:, sizes > 1e-8]
    effect = matrix[:, column] - nuisance @ (nuisance.T @ matrix[:, column])
    freedom = len(matrix) - nuisance.shape[1] - 1 - plan.paired * len(np.unique(people))
    if np.linalg.norm(effect) < 1e-8 or freedom < 1:
        return None
    return nuisance, effect * scales[column], freedom


def edgewise_tests(plan: MapDesign, values: NDArray) -> dict[str, NDArray]:
    """Test each column of `values` (design rows × edges) on the people in whom it is not NaN.

    Each result is tested columns × edges, and NaN where too few people have the edge. The effect
    size is Cohen's d for a contrast, else the standardized slope. FDR spans all the tests.
    """
    names = ("sessions", "estimate", "effect_size", "t", "df")
    results = np.full((len(names), len(plan.tested), values.shape[1]), np.nan)
    for edge in np.flatnonzero(np.isfinite(values).sum(axis=0) > _MIN_FREEDOM + 1):
        used = np.isfinite(values[:, edge])
        raw = values[used, edge].astype(float)
        outcome = centre_within(raw, plan.design.people[used]) if plan.paired else raw
        for place, column in enumerate(plan.tested):
            predictor, contrast = plan.design.matrix[used, column], plan.design.contrast[column]
            members = plan.design.members[np.ix_(used, plan.tested)]
            if contrast and min(members[:, place].sum(), np.sum(~members.any(axis=1))) < _MIN_IN_GROUP:
                continue
            if (parts := _partial_out(plan, column, used)) is None or parts[2] < _MIN_FREEDOM:
                continue
            nuisance, effect, freedom = parts
            estimate = effect @ outcome / (effect @ effect)
            residuals = outcome - nuisance @ (nuisance.T @ outcome) - estimate * effect
            sd = np.sqrt(residuals @ residuals / freedom)
            if sd > 1e-9 * np.abs(raw).max():
                size = estimate / sd if contrast else estimate * predictor.std() / raw.std()
                t = estimate / sd * np.linalg.norm(effect)
                results[:, place, edge] = len(raw), estimate, size, t, freedom
    found = dict(zip(names, results, strict=True))
    found["p"] = 2 * stats.t.sf(np.abs(found["t"]), found["df"])
    return {**found, "p_fdr": false_discovery(found["p"])}


@dataclass(frozen=True)
class PermutationResult:
    """For each voxel: t, and the two-sided p corrected over voxels and over the term's columns."""

    t: NDArray[np.float32]
    p_fwe: NDArray[np.float64]


def permutation_test(
    plan: MapDesign,
    column: int,
    values: NDArray[np.floating],
    settings: PermutationSettings,
    enhance: Callable[[NDArray], NDArray] | None = None,
) -> PermutationResult:
    """Freedman and Lane's test with the maximum statistic (Winkler et al., 2014).

    `values` is design rows × voxels. `enhance`, such as TFCE, turns a t map into the statistic.
    A NaN takes the value that the other terms predict, so it is no evidence either way.
    """
    if (parts := _partial_out(plan, column)) is None:
        cause = f"Too few people are left to test {plan.design.names[column]}, or other terms explain it"
        raise InputError(cause, "Use fewer terms, or more people")
    nuisance, effect, freedom = parts
    residuals = _residuals(plan, values, nuisance)
    total = np.einsum("nv,nv->v", residuals, residuals)
    # The intercept needs no row: residuals sum to 0 however they are shuffled.
    centred = linalg.orth(nuisance - nuisance.mean(axis=0), 1e-8) if nuisance.shape[1] > 1 else nuisance
    basis = np.column_stack([effect / np.linalg.norm(effect), centred]).astype(np.float32)

    def t_maps(orders: NDArray) -> NDArray:
        # Shuffling the small design is the same as shuffling the large data the other way.
        shuffled = basis[orders].transpose(0, 2, 1).reshape(-1, len(basis))
        loadings = (shuffled @ residuals).reshape(len(orders), basis.shape[1], -1)
        left = total - np.einsum("pkv,pkv->pv", loadings, loadings)
        return loadings[:, 0] / np.sqrt(np.maximum(left, 1e-6 * total + 1e-30) / freedom)

    def statistic(t: NDArray) -> NDArray:
        return np.abs(enhance(t) if enhance else t)

    rng, rows = np.random.default_rng(settings.seed), len(basis)
    blocks = plan.design.people if plan.paired else _alike_in_spread(residuals, nuisance)
    observed = t_maps(np.arange(rows)[None])[0]
    strength = statistic(observed)
    maxima = [strength.max()]
    batch = max(1, _BATCH_VALUES // (basis.shape[1] * max(len(total), rows)))
    while (count := min(batch, settings.permutations - len(maxima))) > 0:
        orders = np.empty((count, rows), dtype=np.intp)
        orders[:, np.argsort(blocks, kind="stable")] = np.argsort(blocks + rng.random((count, rows)))
        maxima += [statistic(t).max() for t in t_maps(orders)]
    # A small cohort repeats the observed order, which must count as a tie despite rounding.
    below = np.searchsorted(np.sort(maxima), strength * (1 - 1e-4))
    return PermutationResult(observed, np.minimum((1 - below / len(maxima)) * len(plan.tested), 1))


def _alike_in_spread(residuals: NDArray, nuisance: NDArray) -> NDArray[np.intp]:
    """Blocks of people whose covariates predict residuals of a like size.

    Lesions and damage vary far more among the old. Swapping the old with the young would understate
    the null's spread wherever the smaller group is also the older, and double the false positives.
    """
    sizes = np.sqrt(np.einsum("nv,nv->n", residuals, residuals, dtype=float))
    predicted = (nuisance @ (nuisance.T @ sizes) / (sizes.mean() or 1)).round(8)
    count = np.clip(len(sizes) // _BLOCK_SIZE, 1, _MAX_BLOCKS)
    return ((stats.rankdata(predicted) - 0.5) * count // len(sizes)).astype(np.intp)


def _residuals(plan: MapDesign, values: NDArray, nuisance: NDArray) -> NDArray[np.float32]:
    """What the other columns leave, scaled to unit length; 0 where they leave nothing."""

    def unexplained(data: NDArray) -> NDArray:
        data = centre_within(data, plan.design.people) if plan.paired else data
        return data - nuisance @ (nuisance.T @ data)

    residuals = np.empty(values.shape, dtype=np.float32)
    for start in range(0, values.shape[1], 4096):
        raw = values[:, start : start + 4096].astype(float)
        if (holed := np.isnan(raw).any(axis=0)).any():
            gaps = np.isnan(filled := raw[:, holed])
            # Not nanmean: the NaN of a voxel that nobody has would become every permutation's maximum.
            filled = np.where(gaps, np.nansum(filled, axis=0) / np.maximum((~gaps).sum(axis=0), 1), filled)
            for _ in range(_FILLING_ROUNDS):
                filled -= gaps * unexplained(filled)
            raw[:, holed] = filled
        part = unexplained(raw)
        size = np.linalg.norm(part, axis=0)
        varies = size > 1e-9 * np.linalg.norm(raw, axis=0)
        residuals[:, start : start + 4096] = part * varies / np.where(varies, size, 1)
    return residuals
