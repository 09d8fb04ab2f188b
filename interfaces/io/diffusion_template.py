"""The FA target, the skeleton and the atlases as volumes, and the checks on those that the user gives."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smallvessel.algorithms.diffusion.normalization import Target
from smallvessel.algorithms.diffusion.settings import AtlasChoice, DiffusionSettings
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.morphology import erode
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io.images import load_labels, load_volume, load_warp
from smallvessel.interfaces.io.tables import read_table
from smallvessel.resources.atlases import builtin_atlas
from smallvessel.resources.fa_template import SKELETON_FILE, TARGET_FILE
from smallvessel.resources.template import SPACE

MOST_NODES = 2000


@dataclass(frozen=True, eq=False)
class Parcellation:
    labels: Volume
    names: dict[int, str]
    to_template: Warp | None = None

    def nodes_on(self, grid: Grid, from_template: Warp) -> Volume:
        """Node numbers, from 1 in the order of `names`, on a subject's grid."""
        points = from_template.source_points(grid)
        found = sample(
            self.labels, self.to_template.map_points(points) if self.to_template else points, order=0
        )
        present, positions = np.unique(found, return_inverse=True)
        numbers = {label: number for number, label in enumerate(self.names, 1)}
        lookup = np.array([numbers.get(int(label), 0) for label in present], np.int16)
        return Volume(lookup[positions].reshape(grid.shape), grid.affine)


def load_target() -> Target:
    stack = load_volume(TARGET_FILE, series=True)
    return Target(
        stack.with_data(stack.data[..., :2].copy()), stack.data[..., 2] > 0.5, stack.data[..., 3] > 0.5
    )


def load_skeleton(path: str | Path | None = None) -> Volume:
    """Our skeleton, or the voxels above 0 in the user's image."""
    image = load_volume(path or SKELETON_FILE)
    skeleton = image.with_data(image.data > 0)
    if path:
        _check_in_template(skeleton, path)
        if (
            erode(skeleton.data, 1.5 * skeleton.spacing.max(), skeleton.spacing).sum()
            > 0.2 * skeleton.data.sum()
        ):
            raise InputError(
                "this is a solid region, not a skeleton", "Give a mask that is one voxel thick", path
            )
    return skeleton


def load_parcellation(choice: AtlasChoice) -> Parcellation:
    if choice.image_file is None:
        atlas = builtin_atlas(choice.name)
        warp = load_warp(atlas.warp_file) if atlas.warp_file else None
        return Parcellation(load_labels(atlas.image_file), atlas.names, warp)
    image = load_volume(choice.image_file)
    labels = image.with_data(np.rint(image.data).astype(np.int32))
    if np.abs(image.data - labels.data).max() > 0.1 or labels.data.min() < 0:
        remedy = "Give a label image, resampled by nearest neighbour if at all"
        raise InputError("its values are not whole numbers from 0 up", remedy, choice.image_file)
    _check_in_template(labels.with_data(labels.data > 0), choice.image_file)
    present = [int(label) for label in np.unique(labels.data) if label]
    names = _read_names(choice.table_file) if choice.table_file else {label: str(label) for label in present}
    if len(names) > MOST_NODES or (count := len(set(names) & set(present))) < 2:
        found = len(names) if len(names) > MOST_NODES else count
        raise InputError(f"the atlas has {found} regions", f"Give from 2 to {MOST_NODES}", choice.image_file)
    return Parcellation(labels, names)


def _read_names(path: str) -> dict[int, str]:
    names: dict[int, str] = {}
    for row in read_table(path):
        cells = {column.lower(): cell for column, cell in row.items()}
        if "index" not in cells or "name" not in cells:
            raise InputError(
                "the table lacks the column index or name", "Add both, as in a BIDS dseg.tsv", path
            )
        digits = cells["index"].removesuffix(".0")
        if not digits.isdecimal() or int(digits) in names:
            cause = f"the index {cells['index']!r} is repeated or is not a whole number"
            raise InputError(cause, "Give each region's label once", path)
        names[int(digits)] = cells["name"]
    names.pop(0, None)
    return names


def _check_in_template(mask: Volume, path: str | Path) -> None:
    if not mask.data.any():
        raise InputError("the image is empty", "Check the path", path)
    target = load_target()
    points = transform_points(mask.affine, np.argwhere(mask.data)[::7].astype(np.float32))
    if (share := sample(target.channels.with_data(target.brain), points, order=0).mean()) < 0.85:
        raise InputError(
            f"only {share:.0%} of it lies in the template's brain", f"Register it to {SPACE}", path
        )


def check_user_files(settings: DiffusionSettings) -> None:
    """Raise `InputError` if the user's skeleton or atlases cannot be used. Call it once, before any node."""
    if settings.skeleton_file:
        load_skeleton(settings.skeleton_file)
    for choice in settings.atlases:
        if choice.image_file:
            load_parcellation(choice)
