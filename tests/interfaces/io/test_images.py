import gzip

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.images import header_doubts, load_compact, load_volume, open_image, save_like
from smallvessel.interfaces.io.masks import load_wmh_labels

DATA = np.random.default_rng(0).integers(0, 200, (16, 18, 10)).astype(np.float32)
AFFINE = nib.affines.from_matvec(Rotation.from_rotvec([0.2, 0.1, 0]).as_matrix() * [2, 2, 5], [-300, 20, 700])


def image(data=DATA, kind=nib.Nifti1Image):
    return kind(data, AFFINE)


def qform_only():
    result = image()
    result.set_qform(AFFINE, 1)
    result.set_sform(None, 0)
    return result


def forms_differ():
    result = image()
    result.set_qform(np.eye(4), 1)
    return result


def scaled():
    result = image((2 * DATA - 20).astype(np.int16))
    result.header.set_slope_inter(0.5, 10)
    return result


def in_metres():
    result = nib.Nifti1Image(DATA, np.diag([1e-3] * 3 + [1]) @ AFFINE)
    result.header.set_xyzt_units("meter")
    return result


FORMS = {
    "qform only": qform_only,
    "forms differ": forms_differ,
    "slope": scaled,
    "metres": in_metres,
    "bytes": lambda: image(DATA.astype(np.uint8)),
    "doubles": lambda: image(DATA.astype(np.float64)),
    "big-endian": lambda: nib.Nifti1Image(DATA, AFFINE, nib.Nifti1Header(endianness=">")),
    "NIfTI-2": lambda: image(kind=nib.Nifti2Image),
    "fourth axis": lambda: image(DATA[..., None]),
    "NaN": lambda: image(np.where(DATA == 0, np.nan, DATA)),
    "turned": lambda: image().as_reoriented([[2, -1], [0, 1], [1, -1]]),
}


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike_and_results_return_to_its_header(form, extension, tmp_path):
    path = tmp_path / f"scan{extension}"
    nib.save(FORMS[form](), path)
    volume = load_volume(path)
    assert np.array_equal(volume.data, DATA)
    np.testing.assert_allclose(volume.affine, AFFINE, atol=1e-3)

    source, mask = nib.load(path), nib.load(save_like(DATA > 100, path, tmp_path / "mask.nii.gz"))
    assert np.array_equal(mask.get_fdata(), source.get_fdata().reshape(source.shape[:3]) > 100)
    for field in ("sform_code", "qform_code", "srow_x", "quatern_b", "qoffset_z"):
        assert np.array_equal(mask.header[field], source.header[field])


@pytest.mark.parametrize("slope", [1, 0.5])
def test_bytes_stay_bytes_unless_they_are_scaled(slope, tmp_path):
    stored = image(DATA.astype(np.uint8)).as_reoriented([[2, -1], [0, 1], [1, -1]])
    stored.header.set_slope_inter(slope, 0)
    nib.save(stored, path := tmp_path / "labels.nii.gz")
    found = load_compact(path).data
    assert np.array_equal(found, slope * DATA) and (found.dtype == np.uint8) == (slope == 1)


def test_gzip_in_several_members_and_with_padding_reads_whole(tmp_path):
    content, path = image().to_bytes(), tmp_path / "scan.nii.gz"
    path.write_bytes(gzip.compress(content[:1000]) + gzip.compress(content[1000:]) + bytes(512))
    assert np.array_equal(load_volume(path).data, DATA)


@pytest.mark.parametrize("at", [0.1, 0.5, 0.9, 0.9995])
def test_a_flipped_byte_in_a_gzip_file_is_refused(at, tmp_path):
    packed = bytearray(gzip.compress(image().to_bytes()))
    packed[int(at * (len(packed) - 4))] ^= 0x55
    (path := tmp_path / "scan.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        load_volume(path)


@pytest.mark.parametrize(
    ("sform", "codes", "flags"),
    [
        (AFFINE, (1, 1), set()),
        (AFFINE, (0, 0), {"ambiguous_orientation"}),
        (np.diag([-1, 1, 1, 1]) @ AFFINE, (1, 1), {"ambiguous_orientation"}),
        (np.diag([1.1, 1.1, 1.15, 1]) @ AFFINE, (4, 1), {"ambiguous_voxel_size"}),
    ],
)
def test_ambiguous_headers_are_flagged(sform, codes, flags, tmp_path):
    stored = nib.Nifti1Image(DATA, None)
    stored.header.set_qform(AFFINE, codes[1])
    stored.header.set_sform(sform, codes[0])
    nib.save(stored, tmp_path / "scan.nii")
    assert set(header_doubts(tmp_path / "scan.nii")) == flags


def flipped_bit(raw):
    packed = bytearray(gzip.compress(raw, 0))
    packed[2000] ^= 1
    return bytes(packed)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda raw: b"", "empty"),
        (lambda raw: gzip.compress(raw)[:2000], "truncated"),
        (lambda raw: gzip.compress(raw[:2000]), "truncated"),
        (lambda raw: b"<html>Not found</html>", "not a NIfTI"),
        (flipped_bit, "damaged"),
        (lambda raw: gzip.compress(image(DATA[..., 0]).to_bytes()), "2D"),
        (lambda raw: gzip.compress(image(DATA[..., :1]).to_bytes()), "2D"),
        (lambda raw: gzip.compress(image(np.stack([DATA] * 3, -1)).to_bytes()), "3 volumes"),
        (lambda raw: gzip.compress(image(DATA.astype(np.complex64)).to_bytes()), "complex"),
    ],
)
def test_bad_images_are_refused_by_name_and_cause(content, cause, tmp_path):
    path = tmp_path / "scan.nii.gz"
    path.write_bytes(content(image().to_bytes()))
    with pytest.raises(InputError, match=rf"scan\.nii\.gz.*{cause}"):
        load_volume(path)


@pytest.mark.parametrize("shape", [(900, 900, 900), (64, 64, 40, 2001)])
def test_an_image_past_the_limits_is_refused_from_its_header(shape, tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "huge.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(InputError, match="past the limits"):
        open_image(tmp_path / "huge.nii", series=True)


@pytest.mark.parametrize(
    ("values", "labels"),
    [([0, 1], [0, 1]), ([0, 255], [0, 1]), ([0, 1, 2], [0, 1, 2]), ([0, 2], [0, 2]), ([0.2, 0.7], [0, 1])],
)
def test_masks_are_read_however_they_hold_their_labels(values, labels, tmp_path):
    which = DATA.astype(int) % len(values)
    nib.save(image(np.array(values, np.float32)[which]), tmp_path / "mask.nii")
    assert np.array_equal(load_wmh_labels(tmp_path / "mask.nii").data, np.array(labels)[which])


def test_a_scan_is_not_taken_for_a_mask(tmp_path):
    nib.save(image(), tmp_path / "mask.nii")
    with pytest.raises(InputError, match="no WMH mask"):
        load_wmh_labels(tmp_path / "mask.nii")
