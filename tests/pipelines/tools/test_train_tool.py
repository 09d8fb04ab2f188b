import importlib.util
import shutil

import nibabel as nib
import numpy as np
import pytest

from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_volume, save_volume
from smallvessel.interfaces.io.wmh_model import check_model
from smallvessel.pipelines.tools_cli import main
from smallvessel.resources.template import template_file

needs_torch = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="needs the train extra")
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cnn")]


@pytest.fixture
def maps(tmp_path, toy_label_map):
    (folder := tmp_path / "maps").mkdir()
    nib.save(nib.Nifti1Image(toy_label_map, np.eye(4)), folder / "head.nii.gz")
    return folder


@pytest.fixture
def dataset(tmp_path):
    grey, white = (load_volume(template_file(name)).data[..., 92:112:4] for name in ("GM", "WM"))
    mask = np.zeros(grey.shape, bool)
    mask[66:74, 115:125, 3:] = True
    image = 0.1 + 1.1 * grey / grey.max() + 0.9 * white / white.max() + 0.6 * mask
    affine = np.diag([1, 1, 4, 1.0])
    save_volume(Volume(image * (grey + white > 0), affine), tmp_path / "bids/sub-1/anat/sub-1_FLAIR.nii.gz")
    save_volume(Volume(mask, affine), tmp_path / "masks/sub-1/anat/sub-1_label-WMH_mask.nii.gz")
    return tmp_path / "bids", tmp_path / "masks"


@needs_torch
def test_simulation_then_fine_tuning_on_a_labelled_dataset(maps, dataset, tmp_path, capsys):
    common = ["--preset", "tiny", "--lesion-steps", 4, "--nprocs", 1]
    assert main(["train", tmp_path / "first", "--label-maps", maps, "--region-steps", 0, *common]) == 0
    assert "lesions branch 3 1/1" in capsys.readouterr().err
    tune = ["train", tmp_path / "tuned", "--labelled", *dataset, "--from-model", tmp_path / "first", *common]
    assert main(tune) == 0
    first, tuned = check_model(tmp_path / "first"), check_model(tmp_path / "tuned")
    assert tuned.regions == first.regions == check_model().regions
    assert tuned.lesions != first.lesions
    assert first.lesions.finest_pixel_mm < tuned.lesions.finest_pixel_mm == 1
    assert tuned.history[-1]["from_model"] == first.version
    assert str(tmp_path) not in (tmp_path / "tuned/model.json").read_text()
    assert not (tmp_path / "tuned/checkpoints").exists()
    assert main(tune) == 64
    assert "already holds a model" in capsys.readouterr().err


@needs_torch
def test_bad_data_is_refused_with_the_cause(maps, dataset, tmp_path, capsys):
    def refused(*arguments):
        assert main(["train", tmp_path / "out", "--preset", "tiny", *arguments]) >= 64
        return capsys.readouterr().err

    assert "nothing to train on" in refused()
    assert "sub-9 matches no file" in refused("--label-maps", maps, "--exclude", "sub-9")
    assert "no label maps" in refused("--label-maps", tmp_path / "nowhere")
    assert "another architecture" in refused("--label-maps", maps, "--from-model", "shipped")
    assert "FreeSurfer's numbers" in refused("--label-maps", dataset[1] / "sub-1/anat")
    assert "other data or options" in refused("--label-maps", maps)
    shutil.copy(next(dataset[0].rglob("*.gz")), dataset[0] / "sub-1/anat/sub-1_run-2_FLAIR.nii.gz")
    assert "run-2_FLAIR.nii.gz: no masks" in refused("--labelled", *dataset)


def test_without_the_extra_it_says_what_to_install(maps, tmp_path, capsys, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name == "torch" else find(name, *a)
    )
    assert main(["train", tmp_path / "out", "--label-maps", maps]) == 64
    assert "smallvessel[train]" in capsys.readouterr().err
