"""The change pipeline from end to end, through `smallvessel-tools change`, on the example study's patient."""

import csv
import io
import json

import nibabel as nib
import numpy as np
import pytest

import smallvessel
from smallvessel.bids_examples.follow_up import follow_up
from smallvessel.bids_examples.person import make_person
from smallvessel.bids_examples.structural import scan_structure, write_image
from smallvessel.pipelines import tools_cli
from smallvessel.pipelines.calls.naming import pair_name


@pytest.mark.slow
def test_the_tool_finds_the_change_that_was_simulated(tmp_path, temp_folder, capsys):
    person = make_person(1, age=65, wmh_ml=16)
    later = follow_up(person, growth_ml=1.6, new_lesions=3, seed=0)
    scans = [tmp_path / "before.nii.gz", tmp_path / "after.nii.gz"]
    for seed, (visit, path, tesla) in enumerate(zip((person, later.person), scans, (1.5, 3), strict=True)):
        write_image(scan_structure(visit, "FLAIR", (2, 2, 5), seed), path)
        (tmp_path / path.name.replace("nii.gz", "json")).write_text(json.dumps({"MagneticFieldStrength": tesla}))
    nib.save(nib.load(scans[1]).as_reoriented([[2, -1], [0, 1], [1, -1]]), scans[1])
    options = ["--years", 2, "-o", tmp_path / "out", "--sloppy", "--wmh-method", "cnn", "--nprocs", 1]
    code = tools_cli.main(["change", *scans, *options])
    out, err = capsys.readouterr()
    assert code == 0, err
    (row,) = csv.DictReader(io.StringIO(out), delimiter="\t")
    for column, error in (("wmh_gained_ml", 0.5), ("wmh_lost_ml", 0.1), ("new_lesion_count", 0)):
        assert float(row[column]) == pytest.approx(later.truth[column], abs=error), row
    assert float(row["wmh_net_ml_per_year"]) == pytest.approx(float(row["wmh_net_ml"]) / 2)
    assert {"scanner_changed", "sloppy"} <= set(row["quality_flags"].split(",")) and "1.5 to 3" in err
    labels, scan = nib.load(tmp_path / "out/before_to_after_seg-change_dseg.nii.gz"), nib.load(scans[1])
    assert labels.shape == scan.shape and np.allclose(labels.affine, scan.affine)
    assert np.median(scan.get_fdata()[labels.get_fdata() == 3]) > 1.3 * 400  # white matter's signal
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
