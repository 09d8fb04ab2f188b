"""Whatever form a scan comes in, the app reads the same voxels at the same places."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from smallvessel import InputError
from smallvessel.interfaces.io.images import header_doubts, load_volume
from smallvessel.pipelines.calls.naming import require_writable, result_names
from smallvessel.pipelines.calls.staging import stage_scan


def stage(source, tmp_path):
    return stage_scan(source, "shown", tmp_path / "bids/scan", tmp_path / "conversion")[0]


def saved(image, path):
    nib.save(image, path)
    return path


def written(path, content):
    path.write_bytes(content)
    return path


FORMS = {
    "in memory": lambda image, at: image,
    "loaded": lambda image, at: nib.load(saved(image, at / "a.nii.gz")),
    "NIfTI-2": lambda image, at: nib.Nifti2Image(image.dataobj, image.affine),
    "text": lambda image, at: str(saved(image, at / "é 'a', [b] %s.nii")),
    "no extension": lambda image, at: written(at / "scan", gzip.compress(image.to_bytes())),
    "not gzipped after all": lambda image, at: written(at / "SCAN.NII.GZ", image.to_bytes()),
    "pair": lambda image, at: saved(nib.Nifti1Pair(image.dataobj, image.affine), at / "a.img"),
    "mgz": lambda image, at: saved(nib.MGHImage(image.dataobj, image.affine), at / "a.mgz"),
}


@pytest.mark.parametrize("form", [*FORMS, "DICOM"])
def test_every_form_gives_the_same_volume(form, small_image, tmp_path, write_series):
    make = FORMS.get(form) or (
        lambda image, at: write_series(image, at / ("é %s " + "x" * 200) / ("y" * 250))
    )
    found = load_volume(stage(make(small_image, tmp_path), tmp_path))
    assert np.array_equal(found.data, small_image.dataobj)
    assert np.allclose(found.affine, small_image.affine, atol=1e-3)


@pytest.mark.parametrize("scan", ["wmh/sub-clinic01/anat", "heads/sub-raw01/ses-1/anat"])
def test_a_real_scan_comes_back_from_dicom_voxel_for_voxel(scan, real_data, tmp_path, write_series):
    path = next((real_data / scan).glob("*_FLAIR.nii.gz"))
    found, original = (
        load_volume(stage(write_series(nib.load(path), tmp_path / "s"), tmp_path)),
        load_volume(path),
    )
    assert np.array_equal(found.data, np.rint(original.data))
    assert np.allclose(found.affine, original.affine, atol=1e-2)


def test_an_image_in_memory_is_neither_changed_nor_rounded_to_its_headers_type(small_image, tmp_path):
    values = small_image.get_fdata(dtype=np.float32) ** 3 / 7
    image = nib.Nifti1Image(values, small_image.affine, small_image.header)
    header = image.header.binaryblock
    assert np.array_equal(load_volume(stage(image, tmp_path)).data, values)
    assert image.header.binaryblock == header and image.get_filename() is None


def test_an_image_without_orientation_is_still_flagged(small_image, tmp_path):
    assert "ambiguous_orientation" in header_doubts(
        stage(nib.Nifti1Image(small_image.dataobj, None), tmp_path)
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda image: np.asarray(image.dataobj), "no voxel size"),
        (lambda image: nib.AnalyzeImage(image.dataobj, image.affine), "left from right"),
        (lambda image: nib.Nifti1Image(image.get_fdata() * 1j, image.affine), "complex"),
        (lambda image: "", "empty"),
    ],
)
def test_what_is_no_scan_is_refused(make, cause, small_image, tmp_path):
    with pytest.raises(InputError, match=cause):
        stage(make(small_image), tmp_path)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-100])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda at, again: [path.write_text("no scan") for path in at.iterdir()], "no DICOM images"),
        (lambda at, again: again(at / "more", 2, "T1 MPRAGE"), "2 series, not one: 1_FLAIR.*2_T1_MPRAGE"),
        (lambda at, again: (at / "IM1_0003").unlink(), "slices are missing"),
        (lambda at, again: cut_short(at / "IM1_0007"), "cannot convert all"),
    ],
)
def test_a_dicom_folder_must_hold_one_whole_series(spoil, cause, small_image, tmp_path, write_series):
    folder = write_series(small_image, tmp_path / "series")
    spoil(folder, lambda *more: write_series(small_image, *more))
    with pytest.raises(InputError, match=cause) as caught:
        stage(folder, tmp_path)
    assert caught.value.path == folder


def test_one_dicom_file_is_sent_to_its_folder(small_image, tmp_path, write_series):
    with pytest.raises(InputError, match="folder of its series"):
        stage(write_series(small_image, tmp_path / "series") / "IM1_0000", tmp_path)


def test_results_of_like_named_scans_are_told_apart(tmp_path):
    given = [
        "p1/anat/FLAIR.nii.gz",
        "p2/anat/flair.nii",
        "p3/b.v2.nii.gz",
        "p3/c.nii",
        "p3/c.nii.gz",
        "p4/c_1",
    ]
    names = result_names([tmp_path / name for name in given], tmp_path, ".json")
    assert names == ["p1_anat_FLAIR", "p2_anat_flair", "b.v2", "c_2", "c_3", "c_1"]


def test_a_later_call_replaces_only_the_same_scans_results(tmp_path):
    first, second = tmp_path / "p1/FLAIR.nii", tmp_path / "p2/FLAIR.nii"
    (tmp_path / "FLAIR.json").write_text(f'{{"Sources": ["{first.as_uri()}"]}}')
    assert [result_names([scan], tmp_path, ".json") for scan in (first, second)] == [["FLAIR"], ["p2_FLAIR"]]


def test_no_result_goes_over_or_into_an_input(tmp_path):
    with pytest.raises(InputError, match="never written"):
        require_writable(tmp_path, [tmp_path / "a_mask.nii"], [tmp_path / "a_mask.nii"])
    with pytest.raises(InputError, match="never written"):
        require_writable(tmp_path / "series/out", [], [tmp_path / "series"])
