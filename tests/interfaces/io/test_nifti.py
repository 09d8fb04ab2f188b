"""Files whose name, type or header misleads."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.images import load_volume, open_image, was_wrapped
from smallvessel.interfaces.io.sparse_images import load_sparse

RADIUS = np.linalg.norm(np.indices((24, 24, 24)).T - 11.5, axis=-1)
HEAD = ndimage.gaussian_filter(np.select([RADIUS < 3, RADIUS < 9], [1.0, 0.6]), 1)
HEAD /= HEAD.max()


def raw(data):
    return nib.Nifti1Image(data, np.eye(4)).to_bytes()


@pytest.mark.parametrize(("name", "pack"), [("a.nii", gzip.compress), ("a.nii.gz", bytes)])
def test_the_content_and_not_the_name_says_whether_a_file_is_compressed(name, pack, tmp_path):
    (path := tmp_path / name).write_bytes(pack(raw(HEAD.astype(np.float32))))
    np.testing.assert_allclose(load_volume(path).data, HEAD, atol=1e-6)
    assert load_sparse(path).values.sum() == pytest.approx(HEAD.sum())


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (bytes(128) + b"DICM" + bytes(500), "DICOM"),
        (b"NRRD0004\n" + bytes(600), "NRRD"),
        (gzip.compress(gzip.compress(raw(HEAD))), "compressed twice"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_under_our_extension_is_named(content, kind, tmp_path):
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match=kind):
        open_image(tmp_path / "a.nii.gz")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("shape", "offset", "cause"),
    [((640, 640, 640), 352, "truncated.*640 × 640 × 640"), ((8, 8, 8), 2**31, "extension of 2,048 MB")],
)
def test_a_header_that_claims_too_much_is_refused_unread(shape, offset, cause, pack, tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_offset(offset)
    (tmp_path / "a.nii.gz").write_bytes(pack(header.binaryblock + bytes(4000)))
    with pytest.raises(InputError, match=cause):
        open_image(tmp_path / "a.nii.gz")


@pytest.mark.parametrize(
    ("unsigned", "signed", "peak"), [("u2", "i2", 34_000), ("u2", "i2", 65_000), ("u1", "i1", 250)]
)
@pytest.mark.parametrize("resaved", [False, True])
def test_unsigned_integers_stored_as_signed_are_read_whole(unsigned, signed, peak, resaved, tmp_path):
    true = np.rint(HEAD * peak).astype(unsigned)
    stored = true.view(signed)
    (path := tmp_path / "a.nii").write_bytes(raw(stored.astype("f4") if resaved and peak > 255 else stored))
    assert was_wrapped(path)
    assert np.array_equal(load_volume(path).data, true)


@pytest.mark.parametrize(
    "values",
    [
        HEAD * 60_000 - 30_000,
        np.where(RADIUS < 9, HEAD * 30_000, -32_768),
        np.where(RADIUS < 9, HEAD * 60_000 - 30_000, 0),
        (RADIUS * 20_000) % 65_536 - 32_768,
    ],
    ids=["centred", "filled", "centred in the brain", "phase"],
)
def test_truly_signed_images_stay_as_they_are(values, tmp_path):
    (path := tmp_path / "a.nii").write_bytes(raw(values.astype("i2")))
    assert np.array_equal(load_volume(path).data, values.astype("i2"))
