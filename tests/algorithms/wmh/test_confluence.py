import numpy as np
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.confluence import array_confluence, confluence, confluence_3d
from smallvessel.interfaces.io.images import load_stored


def pair_kernel(shape, decay):
    places = np.argwhere(np.ones(shape))
    return np.exp(-decay * np.square(places[:, None] - places).sum(-1))


@pytest.mark.parametrize("seed", range(8))
def test_it_equals_the_sum_over_all_pairs(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(3, 14, 2) if seed % 2 else rng.integers(3, 8, 3)
    wmh = rng.random(shape) * (rng.random(shape) > 0.6)
    kernel, values = pair_kernel(shape, 0.04), wmh.ravel()
    expected = values @ kernel @ values / (kernel.sum() / wmh.size * wmh.sum())
    assert array_confluence(wmh) == pytest.approx(expected, abs=1e-9)


def test_the_script_counts_each_pair_once_and_skips_single_voxels():
    data = np.zeros((9, 9, 3))
    data[..., 0] = np.random.default_rng(0).random((9, 9)) - 0.5
    data[4, 4, 1] = 1
    values = (data[..., 0] > 0).ravel()
    expected = values @ np.triu(pair_kernel((9, 9), 0.05), 1) @ values / values.sum() / 30.20349728
    assert confluence(Volume(data, np.eye(4)), "script") == pytest.approx(expected, abs=1e-9)


def test_all_lesion_is_one_and_none_is_missing():
    assert confluence(Volume(np.ones((7, 9, 2)), np.eye(4))) == pytest.approx(1)
    empty = Volume(np.zeros((7, 9, 2)), np.eye(4))
    assert np.isnan([confluence(empty), confluence(empty, "script"), confluence_3d(empty)]).all()


def test_axial_is_read_from_the_affine_and_255_is_a_mask():
    data = np.random.default_rng(0).random((12, 10, 4)) > 0.7
    affine = np.diag([1, 1, 6.0, 1])
    turned = Volume(255 * data.transpose(2, 0, 1), affine[:, [2, 0, 1, 3]])
    assert confluence(turned) == pytest.approx(confluence(Volume(data, affine)))


def test_a_label_image_is_refused():
    with pytest.raises(InputError, match="neither a mask nor"):
        confluence(Volume(np.arange(27).reshape(3, 3, 3), np.eye(4)))


@pytest.mark.parametrize(
    ("subject", "paper", "script"),
    [("01", 0.243203, 0.259976), ("07", 0.111741, 0.120255), ("19", 0.393407, 0.417092)],
)
def test_real_masks_give_the_known_values(real_data, subject, paper, script):
    mask = load_stored(next(real_data.glob(f"lesion-masks/sub-{subject}_*")))
    assert (confluence(mask), confluence(mask, "script")) == pytest.approx((paper, script), abs=1e-6)
