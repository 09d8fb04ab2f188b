import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from smallvessel.algorithms.diffusion.unwrapping import TURN, to_radians, unwrap, wrap

SHAPE = (24, 26, 20)
BALL = np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1) - (12, 13, 10), axis=-1) < 11


@pytest.mark.parametrize("seed", range(5))
def test_unwrapping_finds_its_way_around_a_void(seed):
    rng = np.random.default_rng(seed)
    truth = gaussian_filter(rng.normal(size=SHAPE), 5)
    truth *= 2 / max(np.abs(np.diff(truth, axis=axis)).max() for axis in range(3))
    void = np.zeros(SHAPE, bool)
    void[11:13, 4:20, :] = True
    stored = wrap(np.where(void, rng.uniform(0, TURN, SHAPE), truth + rng.normal(0, 0.1, SHAPE)))
    error = (unwrap(stored, BALL, np.where(void, 0.1, 1)) - truth)[BALL & ~void]
    assert np.ptp(truth[BALL]) > 1.5 * TURN and np.ptp(error) < 1.2


SCALES = {
    "radians": lambda phase: phase,
    "Siemens, signed": lambda phase: np.floor(phase / np.pi * 2048) * 2,
    "twelve bits": lambda phase: np.floor((phase / np.pi + 1) * 2048),
    "milliradians": lambda phase: np.rint(1000 * phase),
    "degrees": np.degrees,
    "half turns": lambda phase: phase / np.pi,
}


@pytest.mark.parametrize("scale", SCALES)
def test_noise_shows_the_scale(scale):
    phase = np.where(BALL, 0.4, np.random.default_rng(0).uniform(-np.pi, np.pi, SHAPE))
    np.testing.assert_allclose(to_radians(SCALES[scale](phase)), phase, atol=0.01)


def test_a_masked_map_is_not_stretched_to_a_whole_turn():
    phase = BALL * np.linspace(-0.6, 0.9, SHAPE[2])
    np.testing.assert_array_equal(to_radians(phase), phase)
    stored = SCALES["Siemens, signed"](phase)
    np.testing.assert_allclose(to_radians(stored, said_radians=True, siemens=True), phase, atol=0.01)
    assert to_radians(stored) is None
