import numpy as np
import pytest

from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.network.connectome import to_matrix, to_vector
from smallvessel.algorithms.network.settings import ThresholdSettings
from smallvessel.algorithms.network.threshold import (
    absolute_threshold,
    density_threshold,
    group_threshold,
)


def kruskal_then_strongest(nos, count):
    pairs = [(i, j) for i in range(len(nos)) for j in range(i + 1, len(nos)) if nos[i, j] > 0]
    pairs.sort(key=lambda pair: (-nos[pair], pair))
    component, kept = list(range(len(nos))), []
    for i, j in pairs:
        if (old := component[i]) != (new := component[j]):
            component = [new if label == old else label for label in component]
            kept.append((i, j))
    return set(kept + [pair for pair in pairs if pair not in kept][: max(0, count - len(kept))])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("density", "count"), [(0.02, 9), (0.15, 65), (0.3, 131), (1, 435)])
def test_fixed_density_equals_brute_force_despite_ties(seed, density, count):
    rng = np.random.default_rng(seed)
    nos = to_matrix(rng.integers(1, 6, 435) * (rng.random(435) < 0.08 * (seed + 1)))
    np.fill_diagonal(nos, 99)
    kept = density_threshold(nos, density)
    assert set(map(tuple, np.argwhere(np.triu(kept)))) == kruskal_then_strongest(nos, count)
    assert (kept == kept.T).all()


def test_absolute_threshold_keeps_the_count_itself():
    assert to_vector(absolute_threshold(to_matrix(np.array([4, 5, 6])), 5)).tolist() == [0, 1, 1]


def test_group_threshold_prefers_frequency_then_weight():
    nos = np.array([[1.0, 900, 2, 5, 0, 0], [1, 0, 2, 5, 0, 0]])
    assert np.flatnonzero(group_threshold(nos, 1 / 3)).tolist() == [2, 3]
    assert np.flatnonzero(group_threshold(nos, 1)).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("density", [0, 15, float("nan")])
def test_a_density_that_is_no_share_is_refused(density):
    with pytest.raises(UsageError, match="density"):
        ThresholdSettings(density=density)
