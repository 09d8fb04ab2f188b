"""The noise in MD, against scans whose noise is known."""

import numpy as np
import pytest

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.diffusion.noise_matching import lacking_noise, md_variance, peak_width

COUNT = 20_000


def table(directions, b0s=1):
    return Gradients(
        np.repeat([0.0, 1000.0], [b0s, directions]), np.vstack([np.zeros((b0s, 3)), hemisphere(directions)])
    )


def scanned(md, gradients, noise, seed):
    """The signal, and the MD that it shows."""
    signal = np.exp(-md[:, None] * gradients.bvals)
    signal += np.random.default_rng(seed).normal(0, noise, signal.shape)
    logs = np.log(signal)
    return signal, (logs[:, gradients.is_b0].mean(1) - logs[:, ~gradients.is_b0].mean(1)) / 1000


def width(values):
    return np.ptp(np.percentile(values, [5, 95]))


@pytest.mark.parametrize(("directions", "b0s"), [(30, 1), (60, 6)])
def test_the_residuals_give_the_variance_of_md(directions, b0s):
    signal, md = scanned(np.full(COUNT, 7e-4), gradients := table(directions, b0s), 0.03, 0)
    assert md_variance(signal, gradients) == pytest.approx(md.var(), rel=0.08)


@pytest.mark.parametrize("rise", [1.0, 1.1])
def test_a_noisier_visit_has_no_wider_md_and_a_true_rise_stays(rise):
    departures, gradients = 4e-5 * np.random.default_rng(1).gamma(4, 0.5, COUNT) - 8e-5, table(20)
    visits = [
        scanned(7e-4 + scale * departures, gradients, noise, seed)
        for seed, (scale, noise) in enumerate([(1, 0.015), (rise, 0.03)])
    ]
    md = np.array([found for _, found in visits])
    lacking = lacking_noise(md, [md_variance(signal, gradients) for signal, _ in visits])
    first, second = (peak_width(*visit) for visit in zip(md, lacking, strict=True))
    halfway = np.hypot(0.015, 0.03) / np.sqrt(2)
    truths = [width(scanned(7e-4 + scale * departures, gradients, halfway, 2)[1]) for scale in (1, rise)]
    assert width(md[1]) / width(md[0]) > 1.15 * truths[1] / truths[0]
    assert [first, second] == pytest.approx(truths, rel=0.03)


def test_six_directions_say_nothing_of_the_noise_and_change_nothing():
    signal, md = scanned(np.full(100, 7e-4), gradients := table(6), 0.03, 0)
    assert md_variance(signal, gradients) is None
    assert not lacking_noise(np.array([md, md[::-1]]), [None, 1e-9]).any()
