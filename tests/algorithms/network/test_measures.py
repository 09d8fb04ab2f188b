import bct
import numpy as np
import pytest

from smallvessel.algorithms.network import measures
from smallvessel.algorithms.network.connectome import Connectome, to_matrix


def random_weights(seed, nodes, density):
    rng = np.random.default_rng(seed)
    size = nodes * (nodes - 1) // 2
    return to_matrix(rng.uniform(0.2, 0.7, size) * (rng.random(size) < density))


@pytest.mark.parametrize(
    ("nodes", "density"), [(90, 0.01), (90, 0.03), (90, 0.15), (90, 0.4), (12, 1), (160, 0.05)]
)
def test_measures_equal_bctpy(nodes, density):
    fa = random_weights(nodes, nodes, density)
    edges = fa > 0
    binary = edges.astype(float)
    same = {"abs": 1e-9, "rel": 0}
    assert measures.global_efficiency(edges) == pytest.approx(bct.efficiency_bin(binary), **same)
    assert measures.global_efficiency(fa) == pytest.approx(bct.efficiency_wei(fa), **same)
    assert measures.betweenness(edges) == pytest.approx(bct.betweenness_bin(binary), **same)
    assert measures.density(edges) == pytest.approx(bct.density_und(binary)[0], **same)
    assert measures.degree(edges).tolist() == bct.degrees_und(fa).tolist()
    with np.errstate(invalid="ignore"):
        strength = bct.strengths_und(fa) / bct.degrees_und(fa)
    assert measures.node_strength(edges, fa) == pytest.approx(strength, nan_ok=True, **same)


def test_the_centre_of_a_star_is_its_only_hub():
    edges = np.zeros((30, 30), dtype=bool)
    edges[4] = edges[:, 4] = True
    edges[4, 4] = False
    is_hub = measures.hubs(measures.betweenness(edges))
    assert np.flatnonzero(is_hub).tolist() == [4]
    assert measures.hub_edge_share(edges, is_hub) == 1


def test_ninety_nodes_have_nine_hubs():
    assert measures.hubs(measures.betweenness(random_weights(0, 90, 0.15) > 0)).sum() == 9


def test_an_empty_network_has_no_efficiency():
    empty = np.zeros((5, 5))
    found = measures.network_measures(Connectome(empty, fa=empty), empty > 0)
    assert np.isnan([found["global_efficiency_fa"], found["node_strength_fa"]]).all()
    assert found["isolated_nodes"] == 5


def test_strength_takes_streamline_counts_as_edges():
    counts = np.array([[0, 2, 3], [2, 0, 0], [3, 0, 0]])
    fa = np.array([[0, 0.4, 0.6], [0.4, 0, 0], [0.6, 0, 0]])
    assert measures.node_strength(counts, fa) == pytest.approx([0.5, 0.4, 0.6])
