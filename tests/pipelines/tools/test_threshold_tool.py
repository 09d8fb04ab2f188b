import argparse

import numpy as np
import pytest

from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.network.connectome import to_matrix, to_vector
from smallvessel.pipelines.tools import threshold


def run(*arguments):
    parser = argparse.ArgumentParser()
    threshold.add_arguments(parser)
    return threshold.run(parser.parse_args(map(str, arguments)))


@pytest.fixture
def matrices(tmp_path):
    for name, edges in {"a": [9, 8, 1, 7, 0, 0], "b": [9, 0, 1, 7, 30, 0]}.items():
        np.save(tmp_path / f"{name}.npy", to_matrix(np.array(edges)))
    return tmp_path / "a.npy", tmp_path / "b.npy"


@pytest.mark.parametrize(
    ("rule", "kept"),
    [(["--density", 0.5], [9, 8, 1, 0, 0, 0]), (["--min-streamlines", 7], [9, 8, 0, 7, 0, 0])],
)
def test_one_matrix(matrices, tmp_path, capsys, rule, kept):
    assert run(matrices[0], *rule, "-o", tmp_path / "out.csv") == 0
    assert to_vector(np.loadtxt(tmp_path / "out.csv", delimiter=",")).tolist() == kept
    header, row = (line.split("\t") for line in capsys.readouterr().out.splitlines())
    assert row[header.index("thresholded_density")] == "0.5"


def test_a_group_keeps_its_common_edges(matrices, tmp_path):
    run(*matrices, "--group-density", 0.5, "-o", tmp_path / "out")
    assert to_vector(np.loadtxt(tmp_path / "out/b_thresholded.tsv")).tolist() == [9, 0, 1, 7, 0, 0]


def test_nothing_is_overwritten(matrices, tmp_path):
    with pytest.raises(UsageError, match="overwritten"):
        run(matrices[0], "-o", matrices[0])
    with pytest.raises(UsageError, match="one file"):
        run(*matrices, "-o", tmp_path / "out.tsv")
