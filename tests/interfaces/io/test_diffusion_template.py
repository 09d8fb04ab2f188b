import numpy as np
import pytest

from smallvessel.algorithms.diffusion.settings import ATLASES, AtlasChoice
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io.diffusion_template import load_parcellation, load_skeleton, load_target
from smallvessel.interfaces.io.images import save_volume

TARGET = load_target()
GRID = TARGET.channels.grid
LEFT = GRID.points()[..., 0] < 0
IDENTITY = Warp.from_affine(np.eye(4), GRID)


@pytest.mark.parametrize("name", ATLASES)
def test_every_region_is_there_on_its_own_side(name):
    atlas = load_parcellation(AtlasChoice(name))
    nodes = atlas.nodes_on(GRID, IDENTITY).data
    assert len(atlas.names) == int(name.lstrip("ALSchaefr")) == nodes.max()
    on_left = np.bincount(nodes.ravel(), LEFT.ravel())[1:] / np.bincount(nodes.ravel())[1:] > 0.5
    assert on_left.tolist() == [label.endswith("_L") or "_LH_" in label for label in atlas.names.values()]


def test_the_users_table_sets_the_nodes_and_their_order(tmp_path):
    image = save_volume(Volume(np.where(LEFT, 1001, 17) * TARGET.brain, GRID.affine), tmp_path / "a.nii.gz")
    (tmp_path / "a.tsv").write_text("index\tname\n0\tnothing\n1001\tleft\n5\tlost\n17\tright\n")
    atlas = load_parcellation(AtlasChoice("a", str(image), str(tmp_path / "a.tsv")))
    assert list(atlas.names.values()) == ["left", "lost", "right"]
    np.testing.assert_array_equal(atlas.nodes_on(GRID, IDENTITY).data, np.where(LEFT, 1, 3) * TARGET.brain)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TARGET.channels.data[..., 0] * 5, "whole numbers"),
        (1 * TARGET.brain, "has 1 regions"),
        ((1 + LEFT) * ~TARGET.brain, "template's brain"),
        (0 * LEFT, "empty"),
    ],
)
def test_unusable_atlases(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        load_parcellation(AtlasChoice("a", str(save_volume(Volume(data, GRID.affine), tmp_path / "a.nii"))))


def test_a_solid_mask_is_no_skeleton(tmp_path):
    with pytest.raises(InputError, match="not a skeleton"):
        load_skeleton(save_volume(Volume(TARGET.brain, GRID.affine), tmp_path / "brain.nii"))
    assert load_skeleton(save_volume(load_skeleton(), tmp_path / "own.nii")).data.any()
