import tomllib
from importlib.resources import files

import bct
import numpy as np
import pytest

from smallvessel.algorithms.network.connectome import to_matrix
from smallvessel.algorithms.network.settings import ThresholdSettings
from smallvessel.interfaces.diffusion.network import NetworkMeasures, Threshold
from smallvessel.interfaces.io.matrices import write_matrix
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.publishing.findings import Findings


@pytest.mark.parametrize(("density", "flags"), [(0.2, []), (0.9, ["sparse_network"])])
def test_threshold_then_measures(tmp_path, monkeypatch, density, flags):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    nos = to_matrix(rng.integers(0, 3, 190) * rng.integers(1, 50, 190))
    fa = to_matrix(rng.uniform(0.3, 0.6, 190)) * (nos > 0)
    nos_file, fa_file = write_matrix(tmp_path / "nos.tsv", nos), write_matrix(tmp_path / "fa.tsv", fa)
    chosen = Threshold(nos=nos_file, settings=ThresholdSettings(density)).run().outputs
    assert list(Findings.load(chosen.findings).flags) == flags
    outputs = NetworkMeasures(nos=nos_file, fa=fa_file, md=fa_file, kept=chosen.kept).run().outputs
    markers, kept = Findings.load(outputs.findings).markers, np.loadtxt(chosen.kept)
    assert markers["global_efficiency_fa"] == pytest.approx(bct.efficiency_wei(fa * kept), abs=1e-9)
    assert [int(row["degree"]) for row in read_table(outputs.node_measures)] == kept.sum(axis=0).tolist()
    described = tomllib.loads((files("smallvessel.resources") / "markers/network.toml").read_text())
    assert set(markers) == {
        name for name in described if not name.startswith(("pipeline", "streamline_", "tracking_"))
    }
