import numpy as np
import pytest

from smallvessel.algorithms.cnn.sweeping import add_slices


def middle_slice(inputs):
    return inputs[:, 1:2]


@pytest.mark.parametrize("across", range(3))
@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("skip", [False, True])
def test_a_quick_sweep_gives_back_a_ramp_inside_the_mask_for_less_work(across, mirrored, skip):
    i, j, k = np.indices((40, 37, 34))
    image = (i + 2 * j + 3 * k).astype(np.float32)
    within = ((i - 12) ** 2 + (j - 25) ** 2 + (k - 27) ** 2 < 80) | (i + j + k == 0)
    total, pixels = np.zeros((1, *image.shape), np.float32), []

    def predict(inputs):
        pixels.append(inputs[0, 0].size)
        return middle_slice(inputs)

    add_slices(total, predict, 4, image, None, across, 1.0, mirrored, within, skip)
    assert np.array_equal(total[0][within], image[within])
    assert sum(pixels) < image.size / (6 if skip else 4)
