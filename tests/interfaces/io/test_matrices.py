import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.matrices import read_matrix, write_matrix

MATRIX = np.array([[0, 1, 2, 3], [1, 0, 0, 2.5], [2, 0, 0, 40], [3, 2.5, 40, 0]])
NAMED = pd.DataFrame(MATRIX, list("abcd"), list("abcd"))
WRITERS = {
    "own.tsv": lambda path: write_matrix(path, MATRIX),
    "own.csv": lambda path: write_matrix(path, MATRIX),
    "own.npy": lambda path: write_matrix(path, MATRIX),
    "own.mat": lambda path: write_matrix(path, MATRIX),
    "mrtrix.csv": lambda path: np.savetxt(path, np.triu(MATRIX) + np.eye(4), "%g", ",", header="command"),
    "spaces.txt": lambda path: np.savetxt(path, MATRIX, "%8.2f"),
    "named.csv": NAMED.to_csv,
    "header.csv": lambda path: NAMED.to_csv(path, index=False),
    "row_names.csv": lambda path: NAMED.to_csv(path, header=False),
    "r.txt": lambda path: NAMED.to_csv(path, sep=" ", index_label=False),
    "numbered.csv": pd.DataFrame(MATRIX).to_csv,
    "numbered_header.csv": lambda path: pd.DataFrame(MATRIX).to_csv(path, index=False),
    "german.csv": lambda path: NAMED.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "gaps.csv": lambda path: NAMED.where(NAMED > 0).to_csv(path, index=False, header=False),
    "named_gaps.csv": NAMED.where(NAMED > 0).to_csv,
    "sparse.mat": lambda path: io.savemat(path, {"CM": sparse.csc_array(MATRIX), "name": "x"}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_matrix(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_matrix(tmp_path / name), MATRIX)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5,2\n5,0,3\n", "not square"),
        ("0,1,4\n1,0,x\n4,3,0\n", "row 2, column 3 is 'x'"),
        ("0,-1\n-1,0\n", "row 1, column 2 is -1"),
        ("0,5\n7,0\n", "not symmetric"),
        ("0\t1,234\n1,234\t0\n", "thousands"),
        ("# nothing\n", "no matrix"),
    ],
)
def test_bad_text_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_matrix(tmp_path / "m.csv")


def test_pickles_and_unnamed_choices_are_refused(tmp_path):
    np.save(tmp_path / "m.npy", np.array([{}]))
    with pytest.raises(InputError, match="plain NumPy"):
        read_matrix(tmp_path / "m.npy")
    io.savemat(tmp_path / "m.mat", {"a": MATRIX, "b": 2 * MATRIX})
    with pytest.raises(InputError, match=r"--variable \(a, b\)"):
        read_matrix(tmp_path / "m.mat")
    np.testing.assert_array_equal(read_matrix(tmp_path / "m.mat", "b"), 2 * MATRIX)
