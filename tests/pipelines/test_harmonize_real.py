"""Both commands on real scans. One head a site tests the mechanics, and nothing more."""

import shutil

import numpy as np
import pytest

from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.cli import main
from smallvessel.pipelines.state.published import list_sessions

SITES = ("canon", "toshiba")
QUICK = ["--sloppy", "--dwi-resolution", "4", "--skip-corrections", "motion", "--nprocs", "1"]


@pytest.mark.slow
def test_two_scanners_from_a_fresh_output_folder(real_data, tmp_path, capsys):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for site in SITES:
        shutil.copytree(real_data / f"dwi/sub-{site}/ses-ortho", bids / f"sub-{site}/ses-ortho")
    shutil.copy(real_data / "dwi/dataset_description.json", bids)
    rows = [f"sub-{site}\t{site}\tcontrol\n" for site in SITES]
    (bids / "participants.tsv").write_text("participant_id\tsite\tgroup\n" + "".join(rows))

    training = ["--site-column", "site", "--reference-site", "canon", "--controls", "group == control"]
    assert main([bids, out, "harmonize", *training, *QUICK]) == 0
    assert "Site toshiba has too few training controls" in capsys.readouterr().err
    for order in (0, 2):
        scale = load_volume(out / f"harmonization/site-toshiba_order-{order}_scale.nii.gz").data
        assert 0.3 < scale.min() < scale.max() < 3.1

    folders = [SessionFolder(out, site, "ortho") for site in SITES]
    preprocessed = folders[1].file("dwi/desc-preproc_dwi.nii.gz")
    written = preprocessed.stat().st_mtime_ns
    applying = ["--harmonization", out / "harmonization", "--pipelines", "diffusion"]
    shutil.rmtree(tmp_path / "out_work")
    assert main([bids, out, "participant", *applying, *QUICK]) == 0
    assert {path.name for path in tmp_path.glob("out_work/participant/*/*/*")} == {"harmonized", "summary"}
    assert preprocessed.stat().st_mtime_ns == written
    assert [session.state for session in list_sessions(out, bids)] == ["done", "done"]

    gaps = {}
    for harmonized in (False, True):
        rows = [read_table(folder.markers_file(harmonized))[0] for folder in folders]
        assert {row["harmonized"] for row in rows} == {str(harmonized).lower()}
        gaps[harmonized] = np.ptp([float(row["skeleton_md"]) for row in rows])
    assert gaps[True] < 0.5 * gaps[False]
