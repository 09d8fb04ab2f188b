import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.cnn.intensity import clean_signal, relative_to_white_matter
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.sampling import Lattice
from smallvessel.algorithms.cnn.spikes import remove_spikes
from smallvessel.algorithms.cnn.sweeping import add_slices, predict_cubes
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.robustness import add_spikes


@pytest.fixture(scope="module")
def head(toy_label_map):
    noise = np.random.default_rng(0).normal(0, 2, toy_label_map.shape)
    image = np.select(
        [np.isin(toy_label_map, (0, 4, 43, 24, 515)), np.isin(toy_label_map, (2, 41))], [8, 100], 120
    )
    return np.abs(ndimage.gaussian_filter(image.astype(float), 0.7) + noise).astype(np.float32)


@pytest.mark.parametrize(
    ("spacing", "shape", "planes"),
    [
        ((0.5, 0.5, 6), (20, 30, 10), (2,)),
        ((4, 1, 1), (40, 60, 10), (0,)),
        ((0.8, 1, 1.2), (32, 60, 12), (2, 1, 0)),
    ],
)
def test_the_lattice_keeps_thick_slices_and_positions(spacing, shape, planes):
    lattice = Lattice.of((40, 60, 10), np.array(spacing, float))
    assert (lattice.shape, lattice.planes) == (shape, planes)
    i, j, k = np.indices((40, 60, 10))
    blob = np.exp(-((i - 15) ** 2 + (j - 35) ** 2) / 30 - (k - 4) ** 2 / 4)
    assert np.allclose(lattice.give_back(lattice.take(blob)), blob, atol=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_spikes_are_removed_and_a_clean_scan_is_untouched(head, seed):
    assert remove_spikes(head, np.ones(3))[0] is head
    striped = add_spikes(head, np.random.default_rng(seed), 2, 1.5)
    cleaned, count = remove_spikes(striped, np.ones(3))
    assert count == 2
    assert (cleaned - head).std() < 0.05 * (striped - head).std()


def test_a_spike_in_one_thick_slice_is_removed(head):
    scan = head[..., 20:70:5]
    striped = scan.copy()
    striped[..., 4] += 30 * np.cos(0.9 * np.arange(84)[:, None] + 0.5 * np.arange(100))
    assert (remove_spikes(striped, np.array([1, 1, 5.0]))[0] - scan).std() < 0.3 * (striped - scan).std()


def test_a_z_scored_scan_gets_its_zero_back(head):
    plain, scored = (
        clean_signal(Volume(data, np.eye(4))) for data in (head, (head - head.mean()) / head.std())
    )
    assert np.allclose(scored * head.std(), plain, atol=0.5)


def test_bias_goes_and_a_huge_unrecognised_lesion_stays(toy_label_map):
    white = np.isin(toy_label_map, (2, 41))
    regions = np.select([white, np.isin(toy_label_map, (3, 42))], [Region.WHITE_MATTER, Region.CORTEX])
    x, y, z = np.indices(white.shape)
    lesion = white & (np.abs(np.abs(x - 42) - 15) < 7) & (np.abs(z - 52) < 10)
    assert lesion.sum() > 0.25 * white.sum()
    truth = np.select([lesion, white, regions > 0], [1.6, 1, 1.2])
    bias = 700 * np.exp(0.005 * x - 0.00008 * (y - 50) ** 2)
    noisy = truth * bias * np.random.default_rng(0).normal(1, 0.02, white.shape)
    result = relative_to_white_matter(noisy.astype(np.float32), regions)
    assert np.median(result[lesion]) == pytest.approx(1.6, abs=0.04)
    assert result[white & ~lesion].std() < 0.03


def test_a_blank_scan_is_refused():
    with pytest.raises(InputError, match="blank"):
        clean_signal(Volume(np.full((8, 8, 8), 3.0), np.eye(4)))


@pytest.mark.parametrize("across", range(3))
@pytest.mark.parametrize("mirrored", [False, True])
def test_slices_come_back_where_they_were_taken(across, mirrored):
    image, context = np.random.default_rng(0).random((2, 9, 21, 14), np.float32)
    total = np.zeros((1, *image.shape), np.float32)
    add_slices(total, lambda x: x[:, 1:2] + x[:, 3:], 16, image, context[None], across, 1.0, mirrored)
    assert np.allclose(total[0], image + context)


def test_cubes_cover_the_volume():
    image = np.random.default_rng(0).random((40, 13, 29), np.float32)
    assert np.allclose(predict_cubes(lambda x: x[:, :1], 8, image, image[None], 16), image, atol=1e-5)
