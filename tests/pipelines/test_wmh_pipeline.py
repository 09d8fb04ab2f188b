"""The WMH pipeline from the command line, on a simulated person with a known mask."""

import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.stats.settings import GROUP_ANALYSES
from smallvessel.algorithms.wmh.scores import dice
from smallvessel.bids_examples.person import make_person
from smallvessel.bids_examples.structural import scan_structure, true_mask, write_image
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume
from smallvessel.interfaces.io.tables import read_table
from smallvessel.pipelines import cli
from smallvessel.resources.marker_definitions import marker_definitions
from smallvessel.resources.template import template_array

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("wmh_pipeline")]

VOXEL_MM = (1.5, 1.5, 5)
STEM = "sub-01/anat/sub-01_acq-fast_run-2_"
AFTER_A_CLICK = {"review", "measure", "locate", "fill", "publish_wmh", "summary"}
EXPECTED = """desc-brain_mask.nii.gz desc-icv_mask.nii.gz desc-preproc_FLAIR.nii.gz desc-preproc_T1w.nii.gz
from-FLAIR_to-MNI152NLin2009cAsym_mode-image_xfm.nii.gz
from-MNI152NLin2009cAsym_to-FLAIR_mode-image_xfm.nii.gz
from-T1w_to-FLAIR_mode-image_xfm.txt label-WMH_confluence.tsv label-WMH_mask.nii.gz label-WMH_probseg.nii.gz
seg-lobes_dseg.nii.gz seg-lobes_dseg.tsv seg-structures_dseg.nii.gz seg-structures_dseg.tsv
seg-tissues_dseg.nii.gz seg-tissues_dseg.tsv atlas-HCP1065_lesions.tsv desc-filled_T1w.nii.gz
space-MNI152NLin2009cAsym_label-WMH_mask.nii.gz label-infarct_mask.nii.gz"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The FLAIR is stored in an unusual axis order; the true mask is not."""
    root = tmp_path_factory.mktemp("study")
    person = make_person(3, age=75, wmh_ml=25)
    flair = root / "bids" / f"{STEM}FLAIR.nii.gz"
    write_image(scan_structure(person, "FLAIR", VOXEL_MM, 0), flair)
    nib.save(nib.load(flair).as_reoriented([[2, -1], [0, 1], [1, -1]]), flair)
    write_image(scan_structure(person, "T1w", 2.5, 1), root / "bids/sub-01/anat/sub-01_T1w.nii")
    write_image(true_mask(person, VOXEL_MM), root / "truth/sub-01/anat/sub-01_label-WMH_mask.nii.gz")
    (root / "bids/dataset_description.json").write_text('{"Name": "One person", "BIDSVersion": "1.10.0"}')
    return root


def run(study, name, *options):
    """Into its own output folder, but from one work folder, so that the anatomy is made once."""
    arguments = [study / "bids", study / name, "participant", "--sloppy", "-w", study / "work", *options]
    done = subprocess.run(
        [sys.executable, "-m", "smallvessel.pipelines.cli", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return study / name


@pytest.fixture(scope="module")
def output(study):
    return run(study, "combined", "--wmh-method", "combined")


@pytest.fixture(scope="module")
def truth(study):
    return load_mask(study / "truth/sub-01/anat/sub-01_label-WMH_mask.nii.gz")


def markers_of(output):
    return read_table(output / "sub-01/sub-01_markers.tsv")[0]


def test_a_click_and_a_fail_in_the_browser_reach_both_levels(study, output, published, rater):
    """It comes first, while the work folder still holds the steps of `output`."""
    shutil.copytree(output, published.out, dirs_exist_ok=True)
    published.add("02")  # its scans are archived
    (study / "bids/participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    rater.visit(published.review(), "Ada")
    rater.press(Keys.ENTER, "[[[[[[jj")
    rater.click(*rater.chosen_lesion())
    rater.press("jip", Keys.RIGHT, "fnMoved" + Keys.ENTER)
    rater.reload()
    ratings = rater.save()

    def run_level(level, *options):
        assert (
            cli.main([study / "bids", published.out, level, "--sloppy", "-w", study / "work", *options]) == 0
        )

    def results():
        return {path.parent.name: path.stat().st_mtime_ns for path in (study / "work").rglob("result_*.pklz")}

    before = results()
    run_level("participant", "--ratings", ratings)
    assert {name for name, _ in results().items() - before.items()} == AFTER_A_CLICK
    seen, left = (load_mask(at / f"{STEM}label-WMH_mask.nii.gz") for at in (output, published.out))
    labels = ndimage.label(seen.data, np.ones((3, 3, 3)))[0]
    false_ml, infarct_ml = np.sort(np.bincount(labels[seen.data]))[[-2, -3]] * seen.voxel_ml
    assert (seen.data.sum() - left.data.sum()) * seen.voxel_ml == pytest.approx(false_ml + infarct_ml)

    run_level("group", "--ratings", ratings, "--skip-analyses", *GROUP_ANALYSES)
    first, second = read_table(published.out / "group/markers.tsv")
    volume = float(markers_of(output)["wmh_volume_ml"]) - false_ml - infarct_ml
    assert (float(first["wmh_volume_ml"]), first["processing_status"]) == (pytest.approx(volume), "done")
    assert float(first["excluded_lesion_ml"]) == pytest.approx(infarct_ml)
    assert second["processing_status"] == "excluded"
    reasons = {row["part"]: row["reason"] for row in read_table(published.out / "group/left_out.tsv")}
    assert reasons["sub-02"] == "Failed in review of wmh, by Ada (Moved)."

    published.review()
    rater.visit(published.out / "review.html")
    assert rater.texts(".badge") == ["WMH pass", "WMH fail"], "a verdict outlives its own clicks"


@pytest.mark.parametrize("method", ["combined", "gmm", "cnn"])
def test_each_method_finds_the_lesions(study, output, truth, method):
    output = output if method == "combined" else run(study, method, "--wmh-method", method)
    found, markers = load_mask(output / f"{STEM}label-WMH_mask.nii.gz"), markers_of(output)
    assert dice(found.data, truth.data) > 0.75
    assert float(markers["wmh_volume_ml"]) == pytest.approx(found.data.sum() * np.prod(VOXEL_MM) / 1000)
    assert (markers["wmh_method"], markers["quality_flags"]) == (method, "sloppy")


def test_the_outputs_are_those_documented_each_with_a_sidecar(output):
    names = {path.name.removeprefix("sub-01_acq-fast_run-2_") for path in (output / "sub-01/anat").iterdir()}
    sidecars = {name.partition(".")[0] + ".json" for name in EXPECTED.split()}
    assert names == {*EXPECTED.split(), *sidecars}
    for name in sidecars:
        assert f"bids:raw:{STEM}FLAIR.nii.gz" in json.loads((output / f"{STEM}{name}").read_text())["Sources"]
    assert set(markers_of(output)) <= set(marker_definitions())


def test_the_released_files_and_columns_are_written(output, broken_promises):
    assert not broken_promises("structural", output)


def test_the_mask_has_the_flairs_own_grid(study, output):
    flair, mask = (
        nib.load(study / "bids" / f"{STEM}FLAIR.nii.gz"),
        nib.load(output / f"{STEM}label-WMH_mask.nii.gz"),
    )
    assert mask.shape == flair.shape
    assert np.array_equal(mask.affine, flair.affine)
    assert flair.get_fdata()[mask.get_fdata() > 0].mean() > 550  # white matter is 400


def test_the_template_mask_lies_in_the_templates_white_matter(output):
    mask = load_mask(output / f"{STEM}space-MNI152NLin2009cAsym_label-WMH_mask.nii.gz")
    assert template_array("WM")[0][mask.data].mean() > 0.75


def test_the_users_mask_is_measured_as_it_is(study, output, truth):
    markers = markers_of(run(study, "user", "--derivatives", study / "truth"))
    assert markers["wmh_method"] == "user"
    assert float(markers["wmh_volume_ml"]) == pytest.approx(truth.data.sum() * truth.voxel_ml)
    assert float(markers["wmh_percent_icv"]) == pytest.approx(
        100 * float(markers["wmh_volume_ml"]) / float(markers_of(output)["icv_ml"])
    )


def test_sides_and_territories_add_up_and_tracts_are_listed(output):
    markers = markers_of(output)
    sides = [f"wmh_{side}_ml" for side in ("left", "right")]
    territories = [name for name in markers if name.endswith(("left_ml", "right_ml")) and name not in sides]
    for parts in (sides, territories):
        assert sum(float(markers[name]) for name in parts) == pytest.approx(float(markers["wmh_volume_ml"]))
    shares = {
        row["tract"]: float(row["wmh_share"])
        for row in read_table(output / f"{STEM}atlas-HCP1065_lesions.tsv")
    }
    assert len(shares) == 64
    assert shares["Corpus_Callosum_Tapetum"] > 5 * shares["Superior_Longitudinal_Fasciculus3_L"]


def test_the_filled_t1w_is_the_scan_with_white_matter_for_lesions(study, output, truth):
    scan = load_volume(study / "bids/sub-01/anat/sub-01_T1w.nii")
    filled, lesions = (
        load_volume(output / f"{STEM}desc-filled_T1w.nii.gz"),
        resample(truth, scan.grid).data > 0.8,
    )
    assert filled.grid.matches(scan.grid) and np.mean(filled.data != scan.data) < 0.01
    assert scan.data[lesions].mean() < 320 < 375 < filled.data[lesions].mean()  # white matter is 400


def test_the_report_opens_offline_with_its_pictures_and_numbers(output, browser):
    browser.get_log("browser")
    browser.get((output / "sub-01.html").as_uri())
    images = browser.find_elements(By.TAG_NAME, "img")
    captions = " ".join(image.get_attribute("alt") for image in images)
    assert all(
        topic in captions for topic in ("WMH (red)", "tract", "mixture", "Brain mask", "T1w", "Registration")
    )
    assert all(image.get_property("naturalWidth") > 500 for image in images)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []
    assert (
        browser.find_element(By.CSS_SELECTOR, ".tiles dd").text
        == f"{float(markers_of(output)['wmh_volume_ml']):.4g}"
    )
    assert "--sloppy" in browser.find_element(By.CLASS_NAME, "warning").text
    assert "Sudre et al." in browser.find_element(By.TAG_NAME, "main").text


def test_a_real_clinical_scan_is_segmented_better_than_by_lst_lpa(real_data, tmp_path):
    arguments = [real_data / "wmh", tmp_path / "out", "participant", "--participant-label", "clinic03"]
    subprocess.run([sys.executable, "-m", "smallvessel.pipelines.cli", *arguments], check=True)

    def score(path):
        reference = load_labels(
            real_data / "wmh/derivatives/reference/sub-clinic03/anat/sub-clinic03_label-WMH_dseg.nii.gz"
        ).data
        return dice(load_mask(path).data & (reference != 2), reference == 1)

    peer = next(real_data.glob("wmh/derivatives/peers/sub-clinic03/anat/*desc-lpa*"))
    assert score(tmp_path / "out/sub-clinic03/anat/sub-clinic03_label-WMH_mask.nii.gz") > score(peer)
