import nibabel as nib
import numpy as np
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.lesion_masks import drawn_on, holds_other_lesions, load_lesion_mask


def write(path, values=(0, 1), shape=(12, 12, 6), origin=0):
    data = np.resize(np.array(values, np.float32), shape)
    nib.save(nib.Nifti1Image(data, nib.affines.from_matvec(np.eye(3), [origin, 0, 0])), path)
    return path


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("a_label-lesion_roi.nii", [0, 1], [0, 1]),
        ("a_label-lesion_roi.nii", [0, 255], [0, 1]),
        ("a_label-lesion_roi.nii", [0, 1, 2, 7], [0, 1, 1, 1]),
        ("a_label-lesion_roi.nii", [np.nan, 1], [0, 1]),
        ("a_label-lesion_roi.nii", [0, 0], [0, 0]),
        ("a_label-lesion_mask.nii", [-0.05, 0.3, 0.6, 1.04], [0, 0, 1, 1]),
        ("a_label-WMH_mask.nii", [0, 1, 2], [0, 0, 1]),
    ],
)
def test_masks_are_read_however_they_hold_their_lesions(name, values, expected, tmp_path):
    mask = load_lesion_mask(write(tmp_path / name, values)).data
    assert np.array_equal(mask, np.resize(expected, mask.shape))


def test_a_scan_is_not_taken_for_a_mask(tmp_path):
    with pytest.raises(InputError, match="no lesion mask"):
        load_lesion_mask(write(tmp_path / "a_label-lesion_roi.nii", range(400)))


@pytest.mark.parametrize(("values", "held"), [([0, 1], False), ([0, 255], False), ([0, 1, 2], True)])
def test_only_label_2_of_a_wmh_mask_is_another_lesion(values, held, tmp_path):
    assert holds_other_lesions(write(tmp_path / "a_label-WMH_mask.nii", values)) is held


def test_the_grid_says_which_scan_a_mask_is_of(tmp_path):
    scans = {"FLAIR": write(tmp_path / "FLAIR.nii"), "T1w": write(tmp_path / "T1w.nii", shape=(12, 10, 12))}
    path = tmp_path / "a_label-lesion_roi.nii"
    assert drawn_on(write(path), scans) == "FLAIR"
    nib.save(nib.load(scans["T1w"]).as_reoriented([[2, -1], [0, 1], [1, -1]]), path)
    assert drawn_on(path, scans) == "T1w"
    with pytest.raises(InputError, match=r"roi\.nii.*no known grid.*FLAIR\.nii.*elsewhere.*T1w\.nii.*shape"):
        drawn_on(write(path, origin=3), scans)


@pytest.mark.parametrize(
    ("name", "contrast"),
    [("label-lesion_roi", "T1w"), ("space-FLAIR_label-lesion_roi", "FLAIR"), ("label-lesion_mask", "FLAIR")],
)
def test_where_both_scans_have_its_grid_the_name_decides(name, contrast, tmp_path):
    scans = {key: write(tmp_path / f"{key}.nii") for key in ("FLAIR", "T1w")}
    assert drawn_on(write(tmp_path / f"a_{name}.nii"), scans) == contrast
