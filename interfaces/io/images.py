"""Reading any NIfTI file as a checked volume, and writing volumes and warps."""

import gzip
import logging
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.resample import from_canonical, to_canonical
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io.files import atomic_path
from smallvessel.interfaces.io.tables import require_file

MAX_VOXELS = 640**3  # in one volume
MAX_VOLUMES = 2000
MAX_VALUES = 2**31  # in a whole series
MAX_EXTENT_MM = 1000
_CONVERT_AGAIN = "Copy or convert the scan again"
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_ITK_SIGNS = np.array([-1, -1, 1], np.float32)

logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it reports each header field that it mends


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError("cannot be read", "Check its permissions", path) from None
    except (
        nib.filebasedimages.ImageFileError,
        nib.spatialimages.HeaderDataError,
        EOFError,
        OSError,
        ValueError,
        zlib.error,
    ) as error:
        cause = "the file is empty" if path.stat().st_size == 0 else "truncated, damaged or not a NIfTI image"
        raise InputError(cause, _CONVERT_AGAIN, path) from error


def open_image(path: str | Path, series: bool = False) -> nib.Nifti1Image:
    """Check an image from its header alone. `series` allows a fourth axis."""
    path = require_file(path)
    with _reading(path):
        image = nib.load(path, mmap=False)
        if not isinstance(image, nib.Nifti1Image):
            raise InputError("this is not a NIfTI image", "Convert it to .nii or .nii.gz", path)
        affine = world_affine(image)
    shape, size = image.shape, " × ".join(map(str, image.shape))
    volumes = math.prod(shape[3:])
    if len(shape) < 3 or min(shape[:3]) < 2 or volumes < 1:
        raise InputError(f"the image is 2D ({size})", "Give the whole 3D scan", path)
    if math.prod(shape[:3]) > MAX_VOXELS or volumes > MAX_VOLUMES or math.prod(shape) > MAX_VALUES:
        limits = f"{MAX_VOXELS:,} voxels, {MAX_VOLUMES} volumes and {MAX_VALUES:,} values"
        raise InputError(f"the image ({size}) is past the limits of {limits}", "Crop or downsample it", path)
    if volumes > 1 and not series:
        raise InputError(f"it holds {volumes} volumes, not one", "Give a single 3D volume", path)
    if image.get_data_dtype().kind not in "iuf":
        raise InputError("its voxels are colours or complex numbers", "Give the magnitude image", path)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-9:
        raise InputError("the header gives no usable voxel size or orientation", _CONVERT_AGAIN, path)
    if (extent := (np.linalg.norm(affine[:3, :3], axis=0) * shape[:3]).max()) > MAX_EXTENT_MM:
        cause = f"the header gives a field of view of {extent:.0f} mm, past the limit of {MAX_EXTENT_MM}"
        raise InputError(cause, "Correct its voxel size and units", path)
    return image


def world_affine(image: nib.Nifti1Image) -> NDArray:
    """Voxels to millimetres: the sform where it is set and sound, else the qform, else the voxel sizes."""
    header = image.header
    affine = header.get_best_affine()
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) == 0:
        affine = header.get_qform() if header["qform_code"] else affine
    scale = _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    # Converters mislabel millimetres, so a unit counts only where it gives a head's size.
    extent = (np.linalg.norm(affine[:3, :3], axis=0) * (*image.shape, 1, 1)[:3]).max()
    return np.diag([scale] * 3 + [1]) @ affine if 20 < extent * scale < MAX_EXTENT_MM else affine


def header_doubts(path: str | Path) -> dict[str, str]:
    """Quality flags for a header that can be read in more than one way."""
    image = open_image(path, series=True)
    (sform, has_sform), (qform, has_qform) = image.header.get_sform(True), image.header.get_qform(True)
    name, flags = Path(path).name, {}
    if not has_sform and not has_qform:
        flags["ambiguous_orientation"] = f"{name} has neither qform nor sform, so left and right are a guess."
    elif has_sform and has_qform and np.linalg.det(sform) * np.linalg.det(qform) < 0:
        flags["ambiguous_orientation"] = (
            f"The qform and sform of {name} mirror each other; the sform was used."
        )
    stated = float(np.prod(image.header.get_zooms()[:3]))
    if has_sform and stated > 0 and abs((ratio := abs(np.linalg.det(sform)) / stated) - 1) > 0.02:
        flags["ambiguous_voxel_size"] = (
            f"The sform of {name}, which was used, gives voxels {ratio:.2f} times as large as pixdim. "
            "If it holds a registration, volumes are not the subject's: copy the qform over it."
        )
    return flags


def load_stored(path: str | Path, series: bool = False) -> Volume:
    """Float32 voxels in the file's own axis order. NaN and infinity read as 0."""
    image = open_image(path, series)
    with _reading(Path(path)):
        if str(path).lower().endswith(".gz"):
            # Only reading to the very end makes gzip compare its checksum.
            with gzip.open(path) as stream:
                data = type(image).from_stream(stream).get_fdata(dtype=np.float32)
                while stream.read(2**20):
                    pass
        else:
            data = image.get_fdata(dtype=np.float32)
    data = np.nan_to_num(data, copy=not data.flags.writeable, posinf=0, neginf=0)
    channels = (-1,) if series and math.prod(image.shape[3:]) > 1 else ()
    return Volume(data.reshape(image.shape[:3] + channels, order="F"), world_affine(image))


def load_volume(path: str | Path, series: bool = False) -> Volume:
    """As `load_stored`, with the axes in RAS+ order, so that results do not depend on how it was stored."""
    return to_canonical(load_stored(path, series))


def load_mask(path: str | Path) -> Volume:
    volume = load_volume(path)
    return volume.with_data(volume.data >= 0.5)


def load_labels(path: str | Path) -> Volume:
    volume = load_volume(path)
    return volume.with_data(np.rint(volume.data).astype(np.int32))


def save_volume(volume: Volume, path: str | Path) -> Path:
    """Write masks as uint8, real values as float32 and integers as they are."""
    image = nib.Nifti1Image(_storable(volume.data), volume.affine)
    image.set_qform(volume.affine, "scanner")
    image.set_sform(volume.affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    return _save(image, path)


def save_like(data: NDArray, original: str | Path, path: str | Path) -> Path:
    """Write an array on the grid of `load_volume(original)` in that file's own axis order and geometry."""
    source = open_image(original, series=True)
    stored = _storable(from_canonical(data, world_affine(source)))
    header = source.header.as_byteswapped("=")
    header.set_data_dtype(stored.dtype)
    header.set_intent("none")
    header["cal_min"] = header["cal_max"] = 0
    return _save(type(source)(stored, None, header), path)


def save_warp(warp: Warp, path: str | Path) -> Path:
    """Write an ITK displacement field, which antsApplyTransforms takes."""
    field = warp.displacement
    # Steps of 1/256 mm are far below any registration's error and halve the file.
    data = np.round(field.data * _ITK_SIGNS * 256) / 256
    image = nib.Nifti1Image(data[:, :, :, None, :].astype(np.float32), field.affine)
    image.set_qform(field.affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_intent("vector")
    return _save(image, path)


def load_warp(path: str | Path) -> Warp:
    field = load_stored(path, series=True)
    return Warp(field.with_data(field.data * _ITK_SIGNS))


def _storable(data: NDArray) -> NDArray:
    if data.dtype == bool:
        return data.astype(np.uint8)
    if data.dtype.kind == "f":
        return data.astype(np.float32, copy=False)
    return data.astype(np.int32) if data.dtype.itemsize == 8 else data


def _save(image: nib.Nifti1Image, path: str | Path) -> Path:
    with atomic_path(path) as partial:
        nib.save(image, partial)
    return Path(path)
