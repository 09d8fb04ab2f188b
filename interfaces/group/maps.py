"""Statistical maps and probability maps as files, with the rows that describe them."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.stats.confounding import site_warnings
from smallvessel.algorithms.stats.formula import Term
from smallvessel.algorithms.stats.lesion_inference import smoothed_lesions
from smallvessel.algorithms.stats.lesion_masks import LesionMasks
from smallvessel.algorithms.stats.lesion_model import LesionModel
from smallvessel.algorithms.stats.mass_univariate import MapDesign, map_design, permutation_test
from smallvessel.algorithms.stats.settings import PermutationSettings
from smallvessel.algorithms.stats.study import Row
from smallvessel.interfaces.io.images import save_volume
from smallvessel.interfaces.io.lesion_model import MODEL_FILE, save_model

ALPHA = 0.05
FRAMES = 21
_PENALTIES = {"space": "space_weight", "covariate": "covariate_weight"}
_SHOWN_CENTILES = (5, 25, 50, 75, 95)


def file_labels(names: Iterable[str]) -> dict[str, str]:
    """For each of the user's names, different letters and digits that are safe in a file's name."""
    labels: dict[str, str] = {}
    for name in names:
        label = re.sub("[^A-Za-z0-9]", "", name)[:40] or "x"
        while label.lower() in map(str.lower, labels.values()):
            label += str(len(labels) + 1)
        labels[name] = label
    return labels


def write_tests(
    plan: MapDesign,
    mask: Volume,
    values: NDArray,
    settings: PermutationSettings,
    prefix: Path,
    enhance: Callable[[NDArray], NDArray] | None = None,
) -> list[Row]:
    """Test each column of the plan's term, and write its t map and its corrected p (1 where not tested)."""
    labels, rows = file_labels(plan.design.names[column] for column in plan.tested), []
    for column in plan.tested:
        term = plan.design.names[column]
        result = permutation_test(plan, column, values, settings, enhance)
        files = {}
        for stat, found, elsewhere in (("t", result.t, 0), ("pfwe", result.p_fwe, 1)):
            data = np.full(mask.shape, elsewhere, dtype=np.float32)
            data[mask.data] = found
            path = prefix.with_name(f"{prefix.name}_contrast-{labels[term]}_stat-{stat}_statmap.nii.gz")
            files[f"{stat}_map"] = save_volume(mask.with_data(data), path).name
        significant, peak = result.p_fwe <= ALPHA + 1e-9, np.abs(result.t).argmax()
        place = transform_points(mask.affine, np.argwhere(mask.data)[peak].astype(float))
        rows.append(
            {
                "term": term,
                "within_people": plan.paired,
                "people": plan.people,
                "permutations": settings.permutations,
                "voxels": len(result.t),
                "significant_positive": np.count_nonzero(significant & (result.t > 0)),
                "significant_negative": np.count_nonzero(significant & (result.t < 0)),
                "least_p_fwe": result.p_fwe.min(),
                "peak_t": result.t[peak],
                **dict(zip(("peak_x", "peak_y", "peak_z"), place, strict=True)),
                **files,
            }
        )
    return rows


def with_warnings(rows: list[Row], table: pd.DataFrame, terms: Sequence[Term], site: str | None) -> list[Row]:
    """The rows of `write_tests`, each with a warning if its term goes with the site in `table`."""
    warnings = site_warnings(table, terms, site)
    return [row | {"warning": warnings.get(row["term"])} for row in rows]


def write_lesion_tests(
    table: pd.DataFrame,
    masks: LesionMasks,
    terms: Sequence[Term],
    settings: PermutationSettings,
    prefix: Path,
) -> list[Row]:
    """Test the first term on the masks, one for each row of `table`."""
    plan = map_design(table, terms)
    tested, values = smoothed_lesions(masks.select(plan.design.rows))
    return write_tests(plan, Volume(tested, masks.blocks.grid.affine), values, settings, prefix)


def write_lesion_model(model: LesionModel, folder: Path) -> dict[str, list[Row]]:
    """Write the model and each group's 4D map, and give the tables that go with them."""
    save_model(model, folder / MODEL_FILE)
    curves, selection = [], []
    for name, label in file_labels(model.atlases).items():
        atlas, file_name = model.atlases[name], f"group-{label}_probseg.nii.gz"
        values = np.linspace(atlas.basis.start, atlas.basis.stop, FRAMES)
        frames = np.zeros((*atlas.support.shape, FRAMES), dtype=np.float32, order="F")
        frames[atlas.support] = atlas.at_support(values).T
        save_volume(Volume(frames, model.blocks.grid.affine), folder / file_name)
        for frame, value in enumerate(values):
            row = {"group": name, "people": atlas.people, "covariate": model.covariate, "value": value}
            row["expected_volume_ml"] = frames[..., frame].sum(dtype=float) * model.blocks.block_ml
            if atlas.centiles:
                volumes = dict(zip(atlas.centiles.levels, atlas.centiles.volumes_ml(value)[0], strict=True))
                row |= {f"centile_{level}_ml": volumes.get(level) for level in _SHOWN_CENTILES}
            curves.append({**row, "map": file_name, "frame": frame})
        selection += [
            {"group": name} | {_PENALTIES.get(key, key): value for key, value in tried.items()}
            for tried in atlas.selection
        ]
    return {"lesion_curves": curves, "lesion_smoothing": selection}
