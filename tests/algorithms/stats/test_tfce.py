import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.stats.tfce import Tfce


@pytest.mark.parametrize(("connectivity", "extent"), [(1, 0.5), (3, 1.0)])
def test_equals_labelling_at_every_height(connectivity, extent):
    rng = np.random.default_rng(connectivity)
    mask = rng.random((12, 11, 10)) < 0.7
    values = 12 * ndimage.gaussian_filter(rng.normal(size=mask.shape), 1) * mask
    expected = np.zeros(mask.shape)
    for sign in (1, -1):
        for height in np.arange(1, 100) / 10:
            structure = ndimage.generate_binary_structure(3, connectivity)
            labels, _ = ndimage.label(sign * values > height, structure)
            expected += sign * (labels > 0) * np.bincount(labels.ravel())[labels] ** extent * height**2 / 10
    ours = Tfce(mask, extent, connectivity=connectivity)(values[mask])
    assert ours == pytest.approx(expected[mask], rel=1e-9, abs=1e-9)


def test_equals_mrtrix3(require_tool, tmp_path):
    rng = np.random.default_rng(0)
    mask = rng.random((10, 10, 10)) < 0.8
    nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)).to_filename(tmp_path / "mask.nii")
    for person in range(8):
        image = ndimage.gaussian_filter(rng.normal(size=mask.shape), 1).astype(np.float32)
        nib.Nifti1Image(image, np.eye(4)).to_filename(tmp_path / f"{person}.nii")
    (tmp_path / "files.txt").write_text("".join(f"{person}.nii\n" for person in range(8)))
    (tmp_path / "design.txt").write_text("1 0\n" * 4 + "1 1\n" * 4)
    (tmp_path / "contrast.txt").write_text("0 1\n")
    options = (
        "files.txt design.txt contrast.txt mask.nii out_ -notest -connectivity -tfce_e 1 -nthreads 0 -quiet"
    )
    subprocess.run([require_tool("mrclusterstats"), *options.split()], cwd=tmp_path, check=True)
    for name in ("Zstat", "tfce"):
        subprocess.run(["mrconvert", "-quiet", f"out_{name}.mif", f"{name}.nii"], cwd=tmp_path, check=True)
    z, theirs = (nib.load(tmp_path / f"{name}.nii").get_fdata()[mask] for name in ("Zstat", "tfce"))
    assert theirs.max() > 100
    # MRtrix3 enhances only positive values, and leaves out the constant factor dh.
    assert Tfce(mask)(z).clip(0) / 0.1 == pytest.approx(theirs, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("step", [0.1, 0.01])
def test_a_lone_peak_is_the_sum_of_its_heights_and_nan_parts_clusters(step):
    found = Tfce(np.ones((3, 1, 1), bool), step=step)(np.array([400 + step / 2, np.nan, 400 + step / 2]))
    steps = round(400 / step)
    peak = step**3 * steps * (steps + 1) * (2 * steps + 1) / 6
    assert found == pytest.approx([peak, 0, peak])


def test_a_map_of_another_mask_is_refused():
    with pytest.raises(ValueError, match="8 voxels"):
        Tfce(np.ones((2, 2, 2), bool))(np.ones(7))
