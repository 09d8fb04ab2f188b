"""The lesion probability model: fitting it to a cohort, and holding one person against it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, special

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.stats.centiles import MIN_FOR_CENTILES, CentileCurves, fit_centiles
from smallvessel.algorithms.stats.design import PERSON, as_numbers, level_names, require_columns
from smallvessel.algorithms.stats.lesion_gaps import filled, roughly_filled
from smallvessel.algorithms.stats.lesion_masks import BinnedLesions, Blocks, LesionMasks, cropped
from smallvessel.algorithms.stats.lesion_paper import KNOT_STEP, fit_paper_spline
from smallvessel.algorithms.stats.lesion_penalised import PenalisedSpline, Smoothing
from smallvessel.algorithms.stats.lesion_selection import choose_smoothing
from smallvessel.algorithms.stats.lesion_trend import Curve, fit_trend
from smallvessel.algorithms.stats.settings import UNUSUAL_BELOW, LesionModelSettings
from smallvessel.algorithms.stats.splines import Basis, Floats

MIN_PEOPLE = 5
EVERYONE = "all"
# How far beyond the covariate's range, as a share of it, the nearest end still stands in.
_OVERHANG = 0.05
# Each takes the error in a gap down by the share of people who have that gap.
_FILLING_ROUNDS = 2


@dataclass(frozen=True)
class LesionAtlas:
    """One group's lesion probability: a spline of the covariate at each voxel of `support`.

    With a `trend` the spline is the logit's departure from it; without, the probability itself.
    `selection` lists the smoothings that were tried, with their held-out loss.
    """

    people: int
    support: NDArray[np.bool_]
    basis: Basis
    maps: Floats
    trend: Curve | None = None
    centiles: CentileCurves | None = None
    selection: list[dict[str, float]] = field(default_factory=list)

    def covers(self, value: float) -> bool:
        """Whether `value` lies within, or just beyond, the range that was fitted."""
        margin = _OVERHANG * (self.basis.stop - self.basis.start)
        return self.basis.start - margin <= value <= self.basis.stop + margin

    def at_support(self, values: ArrayLike) -> Floats:
        """Probabilities, values × voxels of the support."""
        spline = self.basis.design(values).astype(np.float32) @ self.maps
        if self.trend is None:
            return spline.clip(0, 1)
        return special.expit(spline + self.trend(values).astype(np.float32)[:, None])

    def probability(self, value: float) -> Floats:
        """The 3D map at one value of the covariate; 0 far from anyone's lesions."""
        volume = np.zeros(self.support.shape, dtype=np.float32)
        volume[self.support] = self.at_support(value)[0]
        return volume


@dataclass(frozen=True)
class LesionModel:
    """An atlas for everyone, or one for each group, with the space and grid that they belong to."""

    space: str | None
    covariate: str
    fit: str
    blocks: Blocks
    atlases: dict[str, LesionAtlas]
    group_column: str | None = None

    def atlas_for(self, value: float, group: str | None = None) -> LesionAtlas:
        """The atlas of `group`, checked to cover `value`."""
        name = group if self.group_column else EVERYONE
        if name is None or name not in self.atlases:
            raise InputError(
                f"The lesion model is split by {self.group_column} and has no group {group!r}.",
                f"Name one of: {', '.join(self.atlases)}.",
            )
        atlas = self.atlases[name]
        if not atlas.covers(value):
            raise InputError(
                f"{self.covariate} {value:g} is outside the lesion model's range, "
                f"{atlas.basis.start:g} to {atlas.basis.stop:g}.",
                "Use a model fitted to people like this one.",
            )
        return atlas

    def check_space(self, space: str | None) -> None:
        """Refuse a mask that is known to be in another template's space."""
        if space and self.space and space != self.space:
            raise InputError(
                f"The mask is in {space} space, and the lesion model in {self.space}.",
                f"Register the mask to {self.space}, or use a model of its own space.",
            )

    def score(
        self,
        shares: sparse.csr_array,
        value: float,
        group: str | None = None,
        unusual_below: float = UNUSUAL_BELOW,
        missing: sparse.csr_array | None = None,
    ) -> dict[str, float]:
        """One person's load, expected load, unusual load and centile, from `Blocks.shares`.

        Nothing is expected in the `missing` shares, and the centile is that of a like load throughout.
        """
        atlas = self.atlas_for(value, group)
        expected, block_ml = atlas.probability(value).ravel(), self.blocks.block_ml
        volume = float(shares.data.sum(dtype=float) * block_ml)
        unusual = shares.data[expected[shares.indices] < unusual_below]
        whole = float(expected.sum(dtype=float) * block_ml)
        hidden = 0.0 if missing is None else float(missing.data @ expected[missing.indices]) * block_ml
        comparable = volume * whole / max(whole - hidden, 1e-9) if hidden else volume
        return {
            "lesion_volume_ml": volume,
            "expected_volume_ml": whole - hidden,
            "unusual_volume_ml": float(unusual.sum(dtype=float) * block_ml),
            "centile": atlas.centiles.centile(value, comparable) if atlas.centiles else np.nan,
        }


@dataclass(frozen=True)
class Assessment:
    """One person against the model, on the grid of their mask."""

    expected: Volume
    unusual: Volume
    figures: dict[str, float]


def assess(
    model: LesionModel,
    mask: Volume,
    value: float,
    group: str | None = None,
    unusual_below: float = UNUSUAL_BELOW,
) -> Assessment:
    """The map expected at `value`, the lesions rarer there than `unusual_below`, and the centile."""
    figures = model.score(model.blocks.shares(mask), value, group, unusual_below)
    expected = model.blocks.expand(model.atlas_for(value, group).probability(value))
    unusual = (mask.data >= 0.5) & (expected.data < unusual_below)
    return Assessment(expected, mask.with_data(unusual.astype(np.uint8)), figures)


def check_covariate(values: NDArray, covariate: str, group: str = EVERYONE) -> None:
    """Refuse people who cannot carry a model."""
    whose = "" if group == EVERYONE else f" in group {group!r}"
    if len(values) < MIN_PEOPLE:
        raise InputError(
            f"The lesion model needs {MIN_PEOPLE} people with a mask and a value of {covariate}, "
            f"and has {len(values)}{whose}.",
            "Add people, or merge small groups.",
        )
    if not np.isfinite(values).all():
        raise InputError(f"Some people{whose} have no {covariate}.", "Leave them out.")
    if not np.ptp(values):
        raise InputError(
            f"The covariate {covariate} has one value{whose}, {values[0]:g}.",
            "Choose a covariate that differs between people.",
        )


def numeric_covariate(table: pd.DataFrame, covariate: str) -> NDArray:
    if (values := as_numbers(table[covariate])) is None:
        raise InputError(f"The covariate {covariate} holds labels", "Choose a numeric column")
    return values


def model_people(
    table: pd.DataFrame, covariate: str, by: str | None
) -> tuple[NDArray[np.intp], NDArray, list[str] | None]:
    """The position of each person's first usable row, with its covariate and group, all checked."""
    columns = [covariate, by] if by else [covariate]
    require_columns(table, columns)
    rows = np.flatnonzero(table[columns].notna().all(axis=1))
    rows = rows[~table[PERSON].iloc[rows].duplicated().to_numpy()]
    used = table.iloc[rows]
    values = numeric_covariate(used, covariate)
    groups = level_names(used[by]).tolist() if by else None
    for name in sorted(set(groups or [EVERYONE])):
        check_covariate(values[np.array(groups) == name] if groups else values, covariate, name)
    return rows, values, groups


def fit_atlas(
    masks: LesionMasks,
    values: NDArray,
    settings: LesionModelSettings,
    smoothing: Smoothing | None = None,
) -> LesionAtlas:
    """Fit one group, with one mask a person. A given `smoothing` skips the cross-validation."""
    support = masks.support()
    if not masks.gaps.nnz:
        return _fit_whole(masks, support, values, settings, smoothing)
    first = _fit_whole(roughly_filled(masks), support, values, settings, smoothing)
    for tried in (tried for tried in first.selection if tried["chosen"]):
        smoothing = Smoothing(**{part.name: tried[part.name] for part in fields(Smoothing)})  # type: ignore[arg-type]
    atlas = first

    def expected(person: int, blocks: NDArray) -> NDArray:
        return atlas.probability(values[person]).ravel()[blocks]

    for _ in range(_FILLING_ROUNDS):
        atlas = _fit_whole(filled(masks, expected), support, values, settings, smoothing)
    return replace(atlas, selection=first.selection)


def _fit_whole(
    masks: LesionMasks,
    support: NDArray[np.bool_],
    values: NDArray,
    settings: LesionModelSettings,
    smoothing: Smoothing | None,
) -> LesionAtlas:
    box, spacing = cropped(support), masks.blocks.spacing
    shares = masks.shares[:, np.flatnonzero(support)]
    data = BinnedLesions.count(shares, values, settings.bins)
    span = (float(values.min()), float(values.max()))
    loads = masks.volumes_ml
    curves = fit_centiles(values, loads) if len(values) >= MIN_FOR_CENTILES else None
    if settings.fit == "paper":
        # Bins narrower than the covariate's own steps, such as years, would only be empty.
        steps = min(settings.bins - 1, np.ptp(values) / np.diff(np.unique(values)).min())
        basis = Basis(*span, max(1, round(steps / KNOT_STEP)))
        maps = fit_paper_spline(box, data, basis)
        return LesionAtlas(len(values), support, basis, maps, centiles=curves)
    losses: dict[Smoothing, float] = {}
    if smoothing is None:
        smoothing, losses = choose_smoothing(box, spacing, shares, values, settings)
    selection = [
        {**asdict(tried), "held_out_loss": loss, "chosen": tried == smoothing}
        for tried, loss in losses.items()
    ]
    trend = fit_trend(values, loads, span)
    spline = PenalisedSpline(box, spacing, span, smoothing)
    maps = spline.maps(spline.fit(data, trend))
    return LesionAtlas(len(values), support, spline.basis, maps, trend, curves, selection)


def fit_lesion_model(
    masks: LesionMasks,
    values: ArrayLike,
    settings: LesionModelSettings,
    *,
    covariate: str = "age",
    space: str | None = None,
    group_column: str | None = None,
    groups: Sequence[str] | None = None,
) -> LesionModel:
    """Fit the model to one mask a person; with `groups`, each group by itself."""
    values = np.asarray(values, dtype=float)
    labels = np.array([EVERYONE] * len(masks) if groups is None else groups)
    for what, given in ((f"values of {covariate}", values), ("group labels", labels)):
        if len(given) != len(masks):
            raise InputError(
                f"There are {len(masks)} masks and {len(given)} {what}.", "Give one for each mask, in order."
            )
    members = {str(name): np.flatnonzero(labels == name) for name in np.unique(labels)}
    for name, people in members.items():
        check_covariate(values[people], covariate, name)
    atlases = {
        name: fit_atlas(masks.select(people), values[people], settings) for name, people in members.items()
    }
    column = None if groups is None else group_column or "group"
    return LesionModel(space, covariate, settings.fit, masks.blocks, atlases, column)
