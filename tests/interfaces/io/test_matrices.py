import gzip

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
    "old.mat": lambda path: io.savemat(path, {"CM": MATRIX}, format="4"),
    "arrays.npz": lambda path: np.savez(path, counts=MATRIX, sizes=np.arange(4)),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(MATRIX)),
    "numbered_gaps.csv": pd.DataFrame(MATRIX).replace(0, np.nan).to_csv,
    "commas.txt": lambda path: NAMED.to_csv(path, sep=" ", decimal=",", index=False, header=False),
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
        ("0\t1.500\n1.500\t0\n", "'1.500' may be a fraction or a number in the thousands"),
        ("0,1.234,20\n1.234,0,7\n20,7,0\n", "thousands"),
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


@pytest.mark.parametrize("name", WRITERS)
def test_the_content_says_how_it_is_read(tmp_path, name):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    for other in ("m", "m.csv", "m.npy", "m.mat"):
        for saved in (content, gzip.compress(content)):
            (tmp_path / other).write_bytes(saved)
            np.testing.assert_array_equal(read_matrix(tmp_path / other), MATRIX)


def counts(nodes, density):
    rng = np.random.default_rng(nodes)
    upper = np.triu(rng.integers(1, 900, (nodes, nodes)) * (rng.random((nodes, nodes)) < density), 1)
    return (upper + upper.T).astype(float)


@pytest.mark.parametrize("nodes", [3, 5, 30])
@pytest.mark.parametrize("density", [0.6, 1])
@pytest.mark.parametrize("separator", ",\t ")
@pytest.mark.parametrize("corner", ["NaN", "n/a", ""])
def test_a_missing_first_cell_makes_no_labels_of_the_first_node(tmp_path, nodes, density, separator, corner):
    matrix = counts(nodes, density)
    text = "\n".join(separator.join(f"{value:g}" for value in row) for row in matrix)
    (tmp_path / "m.txt").write_text(corner + text[1:])
    np.testing.assert_array_equal(read_matrix(tmp_path / "m.txt"), matrix)


@pytest.mark.parametrize(
    "labels", [range(1, 13), range(2001, 2121, 10), [*range(1001, 1009), 10, 11, 12, 26]]
)
@pytest.mark.parametrize("gap", ["0", "", "NaN"])
def test_an_atlas_s_numbers_are_labels(tmp_path, labels, gap):
    matrix = counts(12, 0.6)
    pd.DataFrame(matrix, labels, labels).replace(0, np.nan).to_csv(tmp_path / "m.csv", na_rep=gap)
    np.testing.assert_array_equal(read_matrix(tmp_path / "m.csv"), matrix)


@pytest.mark.parametrize("node", [0, 2, 5])
@pytest.mark.parametrize("separator", ",\t")
def test_a_blank_row_among_blanks_is_a_node_without_edges(tmp_path, node, separator):
    matrix = counts(6, 1)
    matrix[node] = matrix[:, node] = 0
    rows = (separator.join(f"{value:g}" if value else "" for value in row) for row in matrix)
    (tmp_path / "m.txt").write_text("\n".join(rows) + "\n")
    np.testing.assert_array_equal(read_matrix(tmp_path / "m.txt"), matrix)


@pytest.mark.parametrize("text", ["0.000 1.500\n1.500 0.000", "0 1.5\n1.5 0", "0;1,5\n1,500;0"])
def test_other_cells_can_show_a_fraction(tmp_path, text):
    (tmp_path / "m.txt").write_text(text)
    assert read_matrix(tmp_path / "m.txt")[0, 1] == 1.5
