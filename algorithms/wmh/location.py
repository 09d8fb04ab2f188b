"""Where WMH lie: by side, arterial territory and tract. The atlases come to the scan, so the ml are true."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.labels import DEEP_GREY, Structure, Territory
from smallvessel.algorithms.anatomy.tracts import Tracts
from smallvessel.algorithms.image.morphology import erode
from smallvessel.algorithms.image.resample import regrid, sample
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points
from smallvessel.algorithms.image.warp import Warp

LEAST_MEASURED = 0.5  # of a tract
_NOT_CEREBRAL = (*DEEP_GREY, Structure.BRAINSTEM, Structure.CEREBELLUM)
_FINEST_MM = 1.25
_LATTICE_MM = 2.0
_WARP_ERROR_MM = 1.0


@dataclass(frozen=True, eq=False)
class Specks:
    """A mask as points of equal volume, so that a thick slice can be shared among regions."""

    native: NDArray
    in_template: NDArray
    ml: float  # of each

    @classmethod
    def of(cls, mask: Volume, from_template: Warp) -> "Specks":
        parts = np.ceil(mask.spacing / _FINEST_MM).astype(int)
        offsets = np.array(list(product(*((np.arange(n) + 0.5) / n - 0.5 for n in parts))))
        indices = (np.argwhere(mask.data)[:, None] + offsets).reshape(-1, 3).astype(np.float32)
        native = transform_points(mask.affine, indices)
        return cls(native, from_template.map_points(native), mask.voxel_ml / len(offsets))


def regional_volumes(
    wmh: Specks, structures: Volume, template_structures: Volume, territories: Volume
) -> dict[str, float]:
    """In ml. The sides add up to the total, and so do the territories.

    A lesion hides its own nucleus from the subject's own `structures`: the template's count too.
    """
    left = wmh.in_template[:, 0] < 0
    sides = {"left": left, "right": ~left}
    atlas = template_structures.with_data(np.isin(template_structures.data, _NOT_CEREBRAL))
    atlas = atlas.with_data(erode(atlas.data, _WARP_ERROR_MM, atlas.spacing))
    elsewhere = np.isin(sample(structures, wmh.native, 0), _NOT_CEREBRAL) | sample(atlas, wmh.in_template, 0)
    supply = sample(territories, wmh.in_template, 0, extend=True)
    parts = sides | {"cerebral": ~elsewhere}
    for artery, side in product(Territory, sides):
        parts[f"{artery.name.lower()}_{side}"] = (supply == artery) & sides[side]
    return {f"wmh_{name}_ml": np.count_nonzero(part) * wmh.ml for name, part in parts.items()}


def tract_loads(
    wmh: Volume, icv: NDArray, excluded: NDArray, tracts: Tracts, from_template: Warp, to_template: Warp
) -> list[dict]:
    """A row for each tract. What was not scanned, or is excluded, counts neither as WMH nor as healthy."""
    specks = Specks.of(wmh, from_template)
    lesion = tracts.counts(specks.in_template) * specks.ml
    grid = regrid(wmh.grid.cropped(bounding_box(icv)), _LATTICE_MM)

    def volumes(mask: NDArray) -> NDArray:
        points = grid.points()[sample(wmh.with_data(mask), grid.points(), 0)]
        return tracts.counts(from_template.map_points(points)) * grid.voxel_ml

    measured = lesion + volumes(icv & ~excluded & ~wmh.data)
    lattice = regrid(tracts.packed.grid, _LATTICE_MM).points().reshape(-1, 3)
    seen = sample(wmh.with_data(icv & ~excluded), to_template.map_points(lattice), 0)
    enough = (tracts.counts(lattice[seen]) >= LEAST_MEASURED * tracts.counts(lattice)) & (measured > 0)
    lesion = np.where(enough, lesion, np.nan)
    columns = {
        "tract": tracts.names,
        "wmh_ml": lesion,
        "wmh_share": lesion / np.where(enough, measured, np.nan),
        "tract_ml": measured,
        "excluded_ml": volumes(excluded),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
