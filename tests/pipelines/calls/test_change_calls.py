"""`smallvessel-tools change` and `smallvessel.measure_change`."""

import csv
import io
import json

import nibabel as nib
import numpy as np
import pytest

import smallvessel
from smallvessel.pipelines import tools_cli
from smallvessel.pipelines.calls.naming import pair_name


@pytest.mark.slow
def test_the_tool_finds_the_change_that_was_simulated(phantom, stand_ins, tmp_path, temp_folder, capsys):
    visits = phantom.make_visit(), phantom.make_visit(phantom.LESIONS | {(0, -8, 19): 4}, seed=1, degrees=5)
    scans = [tmp_path / "before.nii.gz", tmp_path / "after.nii.gz"]
    for visit, path, tesla in zip(visits, scans, (1.5, 3), strict=True):
        stand_ins.write_scan(visit, path)
        (tmp_path / path.name.replace("nii.gz", "json")).write_text(
            json.dumps({"MagneticFieldStrength": tesla})
        )
    nib.save(nib.load(scans[1]).as_reoriented([[2, -1], [0, 1], [1, -1]]), scans[1])
    options = ["--years", 2, "-o", tmp_path / "out", "--sloppy", "--nprocs", 1]
    code = tools_cli.main(["change", *scans, *options])
    out, err = capsys.readouterr()
    assert code == 0, err
    (row,) = csv.DictReader(io.StringIO(out), delimiter="\t")
    assert float(row["wmh_new_ml"]) == pytest.approx(0.268, rel=0.2) and row["new_lesion_count"] == "1"
    assert float(row["wmh_net_ml_per_year"]) == pytest.approx(float(row["wmh_net_ml"]) / 2)
    assert {"scanner_changed", "sloppy"} <= set(row["quality_flags"].split(",")) and "1.5 to 3" in err
    labels, scan = nib.load(tmp_path / "out/before_to_after_seg-change_dseg.nii.gz"), nib.load(scans[1])
    assert labels.shape == scan.shape and np.allclose(labels.affine, scan.affine)
    assert np.median(scan.get_fdata()[labels.get_fdata() == 3]) > 1.2 * 400  # white matter's signal
    page = (tmp_path / "out/before_to_after_change.html").read_text()
    assert 'class="blink"' in page and "Markers over time" in page and "sub-plain" not in page


@pytest.mark.parametrize("years", [0, -1, float("nan"), "2", 730])
def test_a_time_that_cannot_be_years_is_refused(years, temp_folder):
    with pytest.raises(smallvessel.InputError, match="earlier scan first"):
        smallvessel.measure_change("a.nii", "b.nii", years=years)


def test_another_pair_of_like_names_keeps_the_first_ones_results(tmp_path):
    first, second = ([tmp_path / person / name for name in ("a.nii", "b.nii")] for person in ("p1", "p2"))
    (tmp_path / "a_to_b.json").write_text(json.dumps({"Sources": [path.as_uri() for path in first]}))
    assert [pair_name(*pair, tmp_path, ".json") for pair in (first, second)] == ["a_to_b", "a_to_b_2"]
