import argparse
import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.lesion_model import load_model
from smallvessel.pipelines.tools import lesion_model

AFFINE = np.diag([-2.0, 2, 2, 1])


def run(*arguments):
    parser = argparse.ArgumentParser()
    lesion_model.add_arguments(parser)
    return lesion_model.run(parser.parse_args(map(str, arguments)))


def write_mask(path, *boxes, shape=(16, 12, 10)):
    mask = np.zeros(shape, np.uint8)
    for label, box in boxes:
        mask[box] = label
    nib.Nifti1Image(mask, AFFINE).to_filename(path)
    return path


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("study"), ["participant_id;age;group", "nomask;70;control"]
    for number in range(42):
        age, sick = 50 + number * 0.7, number % 2
        boxes = [(1, np.s_[1 : 3 + number // 10, 2:6, 2:6]), (sick, np.s_[12:15, 8:11, 6:9])]
        write_mask(folder / f"sub-{number:03}_space-MNI_mask.nii.gz", *boxes)
        rows.append(f"{number:03};{age:.1f};{'svd' if sick else 'control'}".replace(".", ","))
    (folder / "people.csv").write_text("\n".join(rows))
    options = ["--by", "group", "--test", "group + age", "--permutations", 100]
    assert run("fit", folder, "--table", folder / "people.csv", "-o", folder / "out", *options) == 0
    return folder


def test_the_released_files_and_columns_are_written(study, broken_promises):
    assert not broken_promises("lesion-model fit", study / "out")


def test_the_group_difference_is_mapped_where_it_is(study):
    row = pd.read_csv(study / "out/lesion_tests.tsv", sep="\t").iloc[0]
    image = nib.load(study / "out" / row["pfwe_map"])
    found = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() <= 0.05))
    assert row["significant_positive"] == len(found) == 27
    assert found.mean(axis=0) == pytest.approx([-26, 18, 14])


@pytest.mark.parametrize(("group", "unusual"), [("control", 27), ("svd", 0)])
def test_a_patient_is_unusual_only_among_controls(study, tmp_path, capsys, group, unusual):
    mask = study / "sub-019_space-MNI_mask.nii.gz"
    run("apply", study / "out", mask, "--age", 65, "--group", group, "-o", tmp_path)
    row = dict(zip(*(line.split("\t") for line in capsys.readouterr().out.splitlines()), strict=True))
    assert (float(row["centile"]) >= 90) == bool(unusual)
    written = nib.load(tmp_path / "sub-019_space-MNI_desc-unusual_mask.nii.gz")
    assert (written.affine == AFFINE).all()
    assert written.get_fdata().sum() == written.get_fdata()[12:15].sum() == unusual


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a_space-Other_mask.nii", {}, "in Other space, and the lesion model in MNI"),
        ("a.nii", {"shape": (16, 12, 11)}, "different grid"),
    ],
)
def test_a_mask_from_elsewhere_is_refused(study, tmp_path, name, options, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        run("apply", study / "out", write_mask(tmp_path / name, **options), "--age", 65, "--group", "svd")


def test_masks_that_cannot_be_fitted_are_refused(study, tmp_path):
    def fit(extra):
        run("fit", study, extra, "--table", study / "people.csv", "-o", tmp_path / "out")

    with pytest.raises(InputError, match=r"nomask.nii: .*different grid"):
        fit(write_mask(tmp_path / "nomask.nii", shape=(8, 8, 8)))
    with pytest.raises(InputError, match="several labels"):
        fit(write_mask(tmp_path / "nomask.nii", (1, np.s_[0]), (2, np.s_[1])))
    with pytest.raises(InputError, match=r"stranger.nii: no participant_id"):
        fit(write_mask(tmp_path / "stranger.nii"))
    assert not (tmp_path / "out").exists()


def test_a_newer_or_damaged_model_is_refused(study, tmp_path):
    saved = dict(np.load(study / "out/lesion_model.npz"))
    saved["header"] = json.dumps(json.loads(saved["header"].item()) | {"format_version": 2})
    np.savez(tmp_path / "newer.npz", **saved)
    with pytest.raises(InputError, match="version 2"):
        load_model(tmp_path / "newer.npz")
    (tmp_path / "cut.npz").write_bytes((study / "out/lesion_model.npz").read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path / "cut.npz")
