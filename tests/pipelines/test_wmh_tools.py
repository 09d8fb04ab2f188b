import csv

import nibabel as nib
import numpy as np
import pytest

from smallvessel.pipelines.tools_cli import main


def write(path, width, affine=None):
    data = np.zeros((10, 10, 4), np.uint8)
    data[:width] = 1
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, np.eye(4) if affine is None else affine), path)
    return path


def rows(text):
    return list(csv.DictReader(text.splitlines(), delimiter="\t"))


def test_confluence_goes_on_past_a_bad_file(tmp_path, capsys):
    files = [write(tmp_path / "full.nii", 10), tmp_path / "absent.nii", write(tmp_path / "none.nii", 0)]
    assert main(["confluence", *files]) == 1
    printed = capsys.readouterr()
    assert [row["confluence"] for row in rows(printed.out)] == ["1", "n/a"]
    assert "absent.nii: there is no such file" in printed.err


def test_evaluate_pairs_native_masks_by_subject_and_names_those_left_out(tmp_path, capsys, caplog):
    for subject, width in (("01", 4), ("02", 2)):
        write(tmp_path / f"ours/sub-{subject}/anat/sub-{subject}_run-1_label-WMH_mask.nii.gz", width)
        for other in ("desc-brain_mask", "label-WMH_probseg", "space-MNI152NLin2009cAsym_label-WMH_mask"):
            write(tmp_path / f"ours/sub-{subject}/anat/sub-{subject}_run-1_{other}.nii.gz", 10)
    for subject in ("01", "02", "03"):
        write(tmp_path / f"truth/sub-{subject}_label-WMH_dseg.nii", 4)
    assert main(["evaluate", tmp_path / "ours", tmp_path / "truth"]) == 0
    found = {row["scan"]: float(row["dice"]) for row in rows(capsys.readouterr().out)}
    assert found == pytest.approx({"sub-01": 1, "sub-02": 2 / 3})
    assert "sub-03" in caplog.text


def test_evaluate_refuses_masks_on_different_grids(tmp_path, capsys):
    files = write(tmp_path / "a.nii", 3), write(tmp_path / "b.nii", 3, np.diag([2, 2, 2, 1.0]))
    assert main(["evaluate", *files]) == 65
    assert "not on the grid of" in capsys.readouterr().err
