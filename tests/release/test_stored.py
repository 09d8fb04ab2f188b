"""What earlier versions stored opens whole, and gives the values that they gave. See make_stored.py."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.interfaces.cnn_model import load_model
from smallvessel.interfaces.images import load_labels, load_volume
from smallvessel.pipelines import cli, tools_cli

STORED = Path(__file__).with_name("stored")


def read(source):
    return pd.read_csv(source, sep="\t")


def printed(capsys, *words):
    capsys.readouterr()
    assert tools_cli.main(list(map(str, words))) == 0
    return read(io.StringIO(capsys.readouterr().out))


def assert_holds(table, stored, keys=(), rtol=1e-6):
    """Every stored row and column is in the table, which may have gained others."""
    if keys:
        table = stored[list(keys)].merge(table, how="left")
    pd.testing.assert_frame_equal(table[stored.columns], stored, check_dtype=False, rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("group", ["control", "patient"])
def test_a_lesion_model_gives_its_scores(group, capsys):
    folder = STORED / "lesion_model"
    apply = ["apply", folder, folder / "mask.nii.gz", "--age", 70, "--group", group]
    assert_holds(printed(capsys, "lesion-model", *apply), read(folder / f"{group}.tsv"))


def test_weights_give_their_regions_and_probabilities():
    folder = STORED / "weights"
    model, flair = load_model(folder / "model"), load_volume(folder / "FLAIR.nii.gz")
    regions, percent = load_labels(folder / "regions.nii.gz"), load_volume(folder / "wmh_percent.nii.gz")
    assert model.threshold == json.loads((folder / "model/model.json").read_text())["threshold"]
    # Processors round differently, which moves a voxel here and there.
    assert (segment_regions(flair, model).data == regions.data)[regions.data > 0].mean() > 0.995
    np.testing.assert_allclose(100 * segment_wmh(flair, regions, model).data, percent.data, atol=1)


@pytest.fixture
def study(tmp_path):
    """The demo's derivatives, with its scans archived elsewhere. Large images and pages are stand-ins."""
    with tarfile.open(STORED / "derivatives/study.tar.xz") as archive:
        files = {entry.name: archive.extractfile(entry).read() for entry in archive}
    sizes = json.loads(files.pop("left_out.json"))
    files |= {f"out/sub-0{number}.html": b"<html></html>" for number in range(1, 9)}
    for name in [*files, *sizes]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        with open(tmp_path / name, "wb") as file:
            file.write(files[name]) if name in files else file.truncate(sizes[name])
    return tmp_path


def test_stored_sessions_are_done_until_a_recorded_file_goes(study, capsys):
    assert list(printed(capsys, "status", study / "out").state) == ["done"] * 10
    (study / "out/sub-03/ses-1/anat/sub-03_ses-1_label-WMH_mask.nii.gz").unlink()
    status = printed(capsys, "status", study / "out")
    assert set(status.participant_id[status.state != "done"]) == {"sub-03"}


def test_the_tools_keep_their_files_and_columns(study, output_names, broken_promises):
    tables = output_names["quick_tools"](study)
    tables["status"] = output_names["printed_columns"]("status", study / "out")
    assert not broken_promises("tools", tables=tables)
    del tables["confluence"], tables["status"][0]
    assert broken_promises("tools", tables=tables) == ["confluence", "status: level"]


@pytest.mark.slow
def test_the_group_level_gives_its_tables_from_stored_derivatives(study):
    stored, made = STORED / "derivatives", study / "out/group"
    options = ["--config-file", stored / "config.toml", "--lesion-model", stored / "lesion_model.npz"]
    options += ["--model", ". ~ group + age", "--skip-analyses", "skeleton", "lesion-tests", "figures"]
    options += ["--sweep-densities", 0.15, "--sweep-streamlines", 3]
    assert cli.main([study / "bids", study / "out", "group", "--sloppy", "--nprocs", "1", *options]) == 0
    session = ["participant_id", "session_id"]
    markers = read(stored / "markers.tsv").drop(columns="report")  # the subjects' pages are left out
    assert_holds(read(made / "markers.tsv"), markers, [*session, "harmonized"])
    term = ["harmonized", "marker", "term"]
    estimates = read(stored / "model_markers.tsv")[[*term, "sessions", "estimate"]]
    assert_holds(read(made / "statistics/model_markers.tsv"), estimates, term, rtol=1e-4)
    scores = read(stored / "lesion_scores.tsv").drop(columns="in_model")
    assert_holds(read(made / "lesions/lesion_scores.tsv"), scores, session)
    edges = np.loadtxt(made / "networks/group-all_atlas-AAL90_meas-probability_relmat.dense.tsv")
    np.testing.assert_allclose(edges, np.loadtxt(stored / "edge_probability.tsv"))


@pytest.mark.slow
def test_rish_models_of_both_formats_move_the_markers_as_they_did(tmp_path, broken_promises):
    """The run takes its settings from a stored config file, and a model refuses any others."""

    def shift(table):
        """Unlike the markers themselves, this outlives a better tensor fit or registration."""
        markers = table.set_index("harmonized")[["wm_fa", "wm_md"]]
        return markers.loc[True] / markers.loc[False]

    folder = STORED / "rish"
    command = [folder / "bids", tmp_path / "out", "participant", "--config-file", folder / "config.toml"]
    for name, pipeline in (("format-1", "diffusion"), ("format-2", "connectome")):
        assert cli.main([*command, "--harmonization", folder / name, "--pipelines", pipeline]) == 0
        markers = pd.concat(map(read, tmp_path.glob("out/sub-04/*_markers.tsv")))
        # The two models' shifts in FA are 2.7% apart, since only format 2 has the sharpness filter.
        np.testing.assert_allclose(shift(markers), shift(read(folder / f"{name}.tsv")), rtol=0.01)
    assert not broken_promises("harmonized", tmp_path / "out")
