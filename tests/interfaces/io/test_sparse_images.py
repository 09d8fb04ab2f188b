import itertools

import nibabel as nib
import numpy as np
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.sparse_images import canonical_grid, load_sparse


def test_every_axis_order_and_type_reads_as_the_dense_loader_does(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.random((5, 6, 7, 1)) * (rng.random((5, 6, 7, 1)) < 0.3)
    layouts = itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3))
    for number, (order, signs) in enumerate(layouts):
        affine = (np.eye(4)[:, [*order, 3]] * [*signs, 1]) @ np.diag([1, 2, 3, 1])
        kind = (nib.Nifti1Image, nib.Nifti2Image)[number % 2]
        image = kind(
            np.where(data > 0.9, np.nan, data), affine, dtype=(np.int16, np.float32, np.uint8)[number % 3]
        )
        image.to_filename(path := tmp_path / ("a.nii.gz" if number % 5 else "a.nii"))
        dense, found = load_volume(path), load_sparse(path)
        rebuilt = np.zeros(found.grid.shape)
        rebuilt[tuple(found.index)] = found.values
        assert found.grid.matches(dense.grid) and canonical_grid(path).matches(dense.grid)
        np.testing.assert_allclose(rebuilt, dense.data, atol=1e-6)


def test_a_cut_file_is_refused(tmp_path):
    path = tmp_path / "a.nii.gz"
    nib.Nifti1Image(np.random.default_rng(0).random((30, 30, 30)), np.eye(4)).to_filename(path)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated"):
        load_sparse(path)
