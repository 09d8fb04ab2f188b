import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.formula.api as smf
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import Select

from smallvessel.algorithms.network.connectome import to_matrix, to_vector
from smallvessel.bids_examples.group_derivatives import Recipe, write_group_example
from smallvessel.pipelines.cli import main
from smallvessel.pipelines.state.status import SessionStatus, SubjectStatus

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("group")]

SVD = "=1+1</script><b id=x>"
QUICK = ["--nprocs", 1, "--sweep-densities", 0.15, 0.3, "--sweep-streamlines", 3, "--permutations", 40]
TINY = {"nodes": 16, "voxel_mm": 8, "harmonized": False}


def group(root, *options, skip=("figures",)):
    return main([root / "bids", root / "out", "group", *QUICK, *options, "--skip-analyses", *skip])


def example(root, **recipe):
    return write_group_example(root / "bids", root / "out", Recipe(**recipe))


def table(root, name):
    return pd.read_csv(root / f"out/group/{name}.tsv", sep="\t", dtype={"site": str})


def reasons(root):
    return table(root, "left_out").fillna("").to_csv()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Sub-0040 failed, sub-0041's connectome is damaged, and sub-gone was never scanned."""
    root = tmp_path_factory.mktemp("größe study")
    truth = example(root, people=42, nodes=40, voxel_mm=8, groups=("control", SVD), sites=("01", "02"))
    SubjectStatus(root / "out", "0040", {"1": SessionStatus("failed", "The FLAIR is empty.")}).save()
    next((root / "out/sub-0041").rglob("*meas-nos_relmat*")).write_text("0\t1\n")
    with (root / "bids/participants.tsv").open("a") as people:
        people.write("sub-gone\t70\tF\tcontrol\t01\n")
    markers = root / "out/sub-0002/ses-1/sub-0002_ses-1_markers.tsv"
    pd.read_csv(markers, sep="\t").assign(node_strength_fa=0.9).to_csv(markers, sep="\t", index=False)
    for number, path in enumerate(sorted((root / "out").rglob("*fa_desc-skeleton*"))):
        image = nib.load(path)
        image.get_fdata()[tuple(np.argwhere(truth.skeleton)[number::60].T)] = 0  # each loses its own voxels
        nib.Nifti1Image(image.get_fdata(), image.affine).to_filename(path)
    np.savetxt(root / "reference.csv", to_matrix(truth.edges), "%d", ",")
    options = ["--model", "psmd ~ group + age + site", "--reference-edges", root / "reference.csv"]
    assert group(root, *options, "--lesion-by", "group") == 0
    return root, truth


def test_everyone_is_in_the_table(study):
    root, _ = study
    rows = table(root, "markers").set_index("participant_id")
    assert rows["processing_status"].value_counts().to_dict() == {"done": 110, "failed": 1, "missing": 1}
    assert rows.loc["sub-0003", "age"].diff().tolist()[1:] == [0, 2, 0]
    assert "node_strength_fa" in rows.loc["sub-0002", "outliers"].iloc[0]
    assert set(rows["group"]) == {"control", f"'{SVD}"} and set(rows["site"]) == {"01", "02"}
    for text in ("sub-0040_ses-1,The FLAIR is empty", "sub-gone", "sub-0041_ses-1"):
        assert text in reasons(root)


def test_the_released_files_and_columns_are_written(study, broken_promises):
    assert not broken_promises("group", study[0] / "out")


def test_every_column_is_described(study):
    folder = study[0] / "out/group"
    for path in set(folder.rglob("*.tsv")) - set(folder.rglob("*.dense.tsv")):
        sidecar = json.loads(path.with_suffix(".json").read_text())
        for column in pd.read_csv(path, sep="\t", nrows=0):
            assert sidecar[column]["Description"] != column, path.name


def test_the_model_is_a_mixed_model_of_the_published_table(study):
    root, _ = study
    rows = table(root, "markers").query("processing_status == 'done' and not harmonized")
    rows = rows.assign(y=rows["psmd"] * 1e4, sick=rows["group"] != "control")
    theirs = smf.mixedlm("y ~ sick + age + site", rows, groups="participant_id").fit()
    ours = table(root, "statistics/model_markers").iloc[0]
    assert ours["estimate"] * 1e4 == pytest.approx(theirs.params["sick[T.True]"], rel=1e-3)
    assert ours["ci_low"] < 6e-5 < ours["ci_high"]
    assert (ours["people"], ours["sessions"], ours["df"]) == (41, 55, 37)


def test_harmonization_removes_the_site_effect(study):
    root, _ = study
    before, after = table(root, "statistics/sites").query("marker == 'skeleton_fa'")["p"]
    assert before < 1e-4 and after > 0.05
    before, after = table(root, "networks/site_differences").query("thresholded")["fa_difference_percent"]
    assert before > 7 and after < 3
    before, after = table(root, "skeleton/skeleton_sites").query("parameter == 'fa'")["significant_positive"]
    assert before > 500 and after == 0


def test_the_disease_is_found_where_it_was_put(study):
    root, truth = study
    found = table(root, "networks/detection").query("harmonized and thresholded and site == 'all'").iloc[0]
    assert min(found["sensitivity"], found["precision"]) > 0.9
    assert table(root, "statistics/model_edges").query("harmonized and p_fdr < 0.01")["t"].max() < 0
    name = table(root, "skeleton/skeleton_tests").iloc[0]["pfwe_map"]
    significant = nib.load(root / "out/group/skeleton" / name).get_fdata()[truth.skeleton] <= 0.051
    assert significant[truth.left].mean() > 0.9 and significant[~truth.left].mean() < 0.05
    assert (table(root, "lesions/lesion_tests")["significant_positive"] > 0).all()
    scores = table(root, "lesions/lesion_scores").merge(
        table(root, "markers").query("not harmonized"), on=["participant_id", "session_id"]
    )
    assert scores["lesion_volume_ml"].tolist() == pytest.approx(scores["wmh_volume_ml"].tolist())
    assert scores["in_model"].sum() == 41


def test_rescans_and_change_equal_a_direct_calculation(study):
    root, _ = study
    first, second = (
        to_vector(np.loadtxt(path)) for path in sorted((root / "out/sub-0003").rglob("*nos_relmat*"))
    )
    both = (first >= 3) & (second >= 3)
    long = pd.DataFrame({"a": first[both], "b": second[both]}).reset_index().melt("index")
    row = (
        table(root, "networks/rescan")
        .query("participant_id == 'sub-0003' and method == 'streamlines'")
        .iloc[0]
    )
    assert row["dice"] == pytest.approx(2 * both.sum() / ((first >= 3).sum() + (second >= 3).sum()))
    assert row["icc_nos"] == pytest.approx(
        pingouin.intraclass_corr(long, "index", "variable", "value")["ICC"].iloc[0]
    )
    before, after = table(root, "markers").query("participant_id == 'sub-0003' and not harmonized")["psmd"]
    change = table(root, "change").query("participant_id == 'sub-0003' and marker == 'psmd'").iloc[0]
    assert change["change_per_year"] == pytest.approx((after - before) / 2)
    kept = table(root, "networks/kept_removed").query("weight == 'nos'")
    assert (kept["kept"] > kept["removed"]).all()


def test_the_page_works_offline_and_names_stay_text(study, browser):
    root, _ = study
    browser.get((root / "out/group.html").as_uri())
    find = browser.find_element
    assert not browser.find_elements("id", "x")
    assert SVD in find("css selector", "#distribution .legend").text
    Select(find("id", "marker")).select_by_visible_text("skeleton_fa")
    height = (
        "return [...document.querySelectorAll('#distribution circle')].map(dot => dot.getAttribute('cy'))"
    )
    scanned = browser.execute_script(height)
    Select(find("id", "signal")).select_by_visible_text("harmonized")
    assert len(scanned) == 55 and browser.execute_script(height) != scanned

    find("id", "lesion-slider").send_keys(Keys.HOME)
    young, youngest = find("id", "lesion-map").get_attribute("src"), find("id", "lesion-value").text
    find("id", "lesion-slider").send_keys(Keys.END)
    assert find("id", "lesion-map").get_attribute("src") != young
    assert float(find("id", "lesion-value").text.split()[1]) > float(youngest.split()[1])
    assert len(browser.find_elements("css selector", "[data-chart=consistency] polyline")) == 4
    browser.execute_script("""for (const select of document.querySelectorAll("select"))
        for (const option of select.options) {
            option.selected = true;
            select.dispatchEvent(new Event("change"));
        }""")
    links = browser.execute_script(
        "return [...document.querySelectorAll('a[href^=group]')].map(a => a.getAttribute('href'))"
    )
    assert links and all((root / "out" / link).is_file() for link in links)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []

    Select(find("id", "marker")).select_by_visible_text("node_strength_fa")
    Select(find("id", "signal")).select_by_visible_text("as scanned")
    highest = min(
        browser.find_elements("css selector", "#distribution .doubtful"), key=lambda dot: dot.rect["y"]
    )
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", highest)
    highest.click()
    assert browser.title == "sub-0002"


def test_one_person_without_a_table(tmp_path, capsys):
    example(tmp_path, people=1, **TINY)
    shutil.rmtree(tmp_path / "bids")
    (tmp_path / "bids").mkdir()
    assert group(tmp_path) == 0
    assert "no participants.tsv" in capsys.readouterr().err
    assert table(tmp_path, "networks/rescan_summary")["people"].max() == 1
    assert "lesion model" in reasons(tmp_path) and "no group column" in reasons(tmp_path)
    page = (tmp_path / "out/group.html").read_text()
    assert group(tmp_path, "--reports-only") == 0
    assert (tmp_path / "out/group.html").read_text() == page


def test_a_second_run_replaces_only_its_own_files(study, tmp_path):
    example(tmp_path, people=6, **TINY)
    for path in (tmp_path / "out/sub-0001").rglob("*.*.*"):
        path.unlink()
    model = study[0] / "out/group/lesions"
    assert group(tmp_path, "--lesion-model", model) == 0
    assert "sub-0001_ses-1" in reasons(tmp_path) and "has no group 'svd'" in reasons(tmp_path)
    assert not table(tmp_path, "lesions/lesion_scores")["in_model"].any()
    (tmp_path / "out/group/mine.txt").write_text("notes")
    for path in (tmp_path / "out").rglob("dwi"):
        shutil.rmtree(path)
    assert group(tmp_path, "--exclude", "sub-0003_ses-2", skip=("lesion-model", "figures")) == 0
    assert not (tmp_path / "out/group/networks").exists() and (tmp_path / "out/group/mine.txt").exists()
    assert "sub-0003_ses-2" in reasons(tmp_path) and "No session has a usable connectome" in reasons(tmp_path)
    assert set(table(tmp_path, "change")["participant_id"]) == {"sub-0000"}


def test_results_that_a_flag_rules_out_are_in_no_analysis(tmp_path):
    example(tmp_path, people=3, rescan_every=1, **TINY)
    for subject, flag in (("sub-0000", "bvec_axes"), ("sub-0001", "dwi_coverage,sloppy")):
        path = tmp_path / f"out/{subject}/ses-2/{subject}_ses-2_markers.tsv"
        path.write_text(path.read_text().replace("n/a", flag))
    assert group(tmp_path) == 0
    assert set(table(tmp_path, "networks/rescan")["participant_id"]) == {"sub-0002"}
    changed = set(table(tmp_path, "change").query("participant_id == 'sub-0000'")["marker"])
    assert "psmd" in changed and "node_strength_fa" not in changed
    assert "sub-0000_ses-2" in reasons(tmp_path) and "sub-0001_ses-2" in reasons(tmp_path)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    root = tmp_path_factory.mktemp("small")
    example(root, people=7, **TINY)
    people = pd.read_csv(root / "bids/participants.tsv", sep="\t")
    people = people.assign(field=3, arm=people["group"], rare=list("aaaaaab"), mmse=[*range(24, 30), "?!"])
    people.to_csv(root / "bids/participants.tsv", sep="\t", index=False)
    return root


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        (["--model", "psmd ~ smoking"], 65, "named 'smoking'"),
        (["--model", "psmd ~ field"], 65, "field has one value"),
        (["--model", "psmd ~ rare"], 65, "group of one (sub-0006)"),
        (["--model", ". ~ group + arm"], 65, "rank-deficient"),
        (["--model", "psmd ~ mmse"], 65, "row of sub-0006, column 'mmse'"),
        (["--model", "psmd ~ open(age)"], 64, "calls 'open'"),
        (["--lesion-covariate", "field"], 65, "has one value"),
        (["--lesion-by", "rare"], 65, "has 1 in group 'b'"),
        (["--group-column", "diagnosis"], 65, "no column 'diagnosis'"),
        (["--control-group", "healthy"], 65, "control, svd"),
        (["--participant-label", "nobody"], 18, "no subject nobody"),
        (["--exclude", "sub-9"], 64, "not in the cohort"),
        (["--exclude", "sub-0001", "dwi_moton"], 64, "Did you mean dwi_motion?"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_runs(small, capsys, options, code, cause):
    assert group(small, *options) == code
    assert cause in capsys.readouterr().err
    assert not (small / "out/group").exists() and not (small / "out_work").exists()


def test_masks_on_different_grids_and_an_empty_output_are_refused(tmp_path, capsys):
    example(tmp_path, people=2, **TINY)
    mask = next((tmp_path / "out/sub-0001").rglob("*_mask.nii.gz"))
    nib.Nifti1Image(np.ones((9, 9, 9), np.uint8), np.eye(4)).to_filename(mask)
    assert group(tmp_path) == 65
    assert f"{mask}: This mask is on a different grid" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "out")
    assert group(tmp_path) == 66
    assert "Run the participant level first" in capsys.readouterr().err
