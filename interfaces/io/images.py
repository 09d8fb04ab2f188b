"""Reading any NIfTI file as a checked volume, and writing volumes and warps."""

import json
import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.resample import from_canonical, resample, to_canonical
from smallvessel.algorithms.image.volume import Grid, Volume, contiguous, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io import nifti
from smallvessel.interfaces.io.files import atomic_path
from smallvessel.interfaces.io.itk_space import itk_affine, readable_by_itk, shear
from smallvessel.interfaces.io.nifti import CONVERT_AGAIN
from smallvessel.interfaces.io.tables import require_file

MAX_VOXELS = 640**3  # in one volume
MAX_VOLUMES = 2000
MAX_VALUES = 2**31  # in a whole series
MAX_EXTENT_MM = 1000
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_ITK_SIGNS = np.array([-1, -1, 1], np.float32)
_ITK_MOVES = b"smallvessel sform-to-ITK 1 "  # opens the extension of a warp; the number is its version
_HARMLESS_SHEAR = 1e-3


def open_image(path: str | Path, series: bool = False) -> nib.Nifti1Image:
    """Check an image from its header alone; `read_voxels` gives its data. `series` allows a fourth axis."""
    path = require_file(path)
    header = nifti.read_header(path)
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    try:
        stated = header.get_best_affine()
        image = kind(ArrayProxy(str(path), header), stated if np.isfinite(stated).all() else None, header)
        affine = world_affine(image)
    except (nib.spatialimages.HeaderDataError, ValueError) as error:
        raise InputError("its header is damaged", CONVERT_AGAIN, path) from error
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
        raise InputError("the header gives no usable voxel size or orientation", CONVERT_AGAIN, path)
    if (extent := (np.linalg.norm(affine[:3, :3], axis=0) * shape[:3]).max()) > MAX_EXTENT_MM:
        cause = f"the header gives a field of view of {extent:.0f} mm, past the limit of {MAX_EXTENT_MM}"
        raise InputError(cause, "Correct its voxel size and units", path)
    nifti.require_voxels(path, header)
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


def read_voxels(path: str | Path, series: bool = False, dtype: Any = None) -> NDArray:
    """The values just as the file gives them, in its own axis order."""
    open_image(path, series)
    return nifti.read_array(Path(path), nifti.read_header(Path(path)), dtype)


def was_wrapped(path: str | Path) -> bool:
    """Whether `load_stored` reads the file's signed integers as unsigned."""
    data = np.nan_to_num(read_voxels(path, True, np.float32), posinf=0, neginf=0)
    return nifti.unwrapped(data, nifti.read_header(Path(path))) is not None


def load_stored(path: str | Path, series: bool = False) -> Volume:
    """Float32 voxels in the file's own axis order. NaN and infinity read as 0, and wrapped integers whole."""
    image, data = open_image(path, series), read_voxels(path, series, np.float32)
    if not data.flags.writeable or not np.isfinite(data).all():
        data = np.nan_to_num(data, copy=not data.flags.writeable, posinf=0, neginf=0)
    if (unwrapped := nifti.unwrapped(data, nifti.read_header(Path(path)))) is not None:
        data = unwrapped
    return _as_volume(data, image, series)


def _as_volume(data: NDArray, image: nib.Nifti1Image, series: bool) -> Volume:
    channels = (-1,) if series and math.prod(image.shape[3:]) > 1 else ()
    return Volume(data.reshape(image.shape[:3] + channels, order="F"), world_affine(image))


def load_volume(path: str | Path, series: bool = False) -> Volume:
    """As `load_stored`, with the axes in RAS+ order, so that results do not depend on how it was stored."""
    return to_canonical(load_stored(path, series))


def load_compact(path: str | Path, series: bool = False) -> Volume:
    """As `load_volume`, but plain bytes stay bytes, which takes a quarter of the time and memory."""
    image, header = open_image(path, series), nifti.read_header(Path(path))
    if header.get_data_dtype() != np.uint8 or header.get_slope_inter() not in ((None, None), (1, 0)):
        return load_volume(path, series)
    return to_canonical(_as_volume(nifti.read_array(Path(path), header), image, series))


def load_mask(path: str | Path) -> Volume:
    volume = load_compact(path)
    return volume.with_data(volume.data > 0 if volume.data.dtype == np.uint8 else volume.data >= 0.5)


def load_labels(path: str | Path) -> Volume:
    data = (volume := load_compact(path)).data
    return volume.with_data((data if data.dtype == np.uint8 else np.rint(data)).astype(np.int32))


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
    header = _derived_header(source)
    header.set_data_dtype(stored.dtype)
    header.set_intent("none")
    header["cal_min"] = header["cal_max"] = 0
    return _save(type(source)(stored, None, header), path)


def save_beside(volume: Volume, scan: str | Path, path: str | Path) -> Path:
    """Write a volume of `scan`'s space so that it lies on that scan in ITK's reading as in ours.

    Its voxels are kept, unless that would take sheared axes, which ITK lacks.
    """
    move = to_itk(scan)
    seen = move @ volume.affine
    if shear(seen) > _HARMLESS_SHEAR:
        spacing, centre = Grid(volume.shape, seen).spacing, (np.array(volume.shape[:3]) - 1) / 2
        left, _, right = np.linalg.svd(seen[:3, :3] / spacing)
        axes = left @ right * spacing
        seen = nib.affines.from_matvec(axes, transform_points(seen, centre) - axes @ centre)
        volume = resample(volume, Grid(volume.shape[:3], np.linalg.inv(move) @ seen), order=3)
    if _is_identity(move):
        return save_volume(volume, path)
    image = nib.Nifti1Image(_storable(volume.data), None)
    image.header.set_qform(seen, "scanner")
    image.header.set_sform(volume.affine, "aligned")
    image.header.set_xyzt_units("mm", "sec")
    return _save(image, path)


def to_itk(scan: str | Path | None) -> NDArray:
    """From our world coordinates of a scan to those that ITK gives it. None stands for the template."""
    if scan is None:
        return np.eye(4)
    image = open_image(scan, series=True)
    move = itk_affine(_derived_header(image)) @ np.linalg.inv(world_affine(image))
    return np.eye(4) if _is_identity(move) else move


def save_warp(
    warp: Warp, path: str | Path, *, source: str | Path | None = None, target: str | Path | None = None
) -> Path:
    """Write an ITK displacement field, with which antsApplyTransforms brings `source` to `target`.

    Name those images, but for the template, and keep the field's axes along `target`'s. Where ITK places
    them otherwise than we do, the field follows ITK, and its header tells `load_warp` how to undo that.
    """
    moves = [to_itk(source), to_itk(target)]
    moved = not all(map(_is_identity, moves))
    field = (warp.between(*moves) if moved else warp).displacement
    # Steps of 1/256 mm are far below any registration's error and halve the file.
    data = np.round(field.data * _ITK_SIGNS * 256) / 256
    image = nib.Nifti1Image(data[:, :, :, None, :].astype(np.float32), field.affine)
    image.set_qform(field.affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_intent("vector")
    if moved:
        text = _ITK_MOVES + json.dumps([move.tolist() for move in moves]).encode()
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", text))
    return _save(image, path)


def load_warp(path: str | Path) -> Warp:
    field = load_stored(path, series=True)
    warp = Warp(field.with_data(field.data * _ITK_SIGNS))
    for text in nifti.read_extensions(Path(path), nifti.read_header(Path(path))):
        if text.startswith(_ITK_MOVES):
            return warp.between(*np.linalg.inv(json.loads(text.removeprefix(_ITK_MOVES).rstrip(b"\0"))))
    return warp


def _is_identity(move: NDArray) -> bool:
    return np.allclose(move[:3, :3], np.eye(3), atol=1e-4) and np.allclose(move[:3, 3], 0, atol=0.01)


def _derived_header(source: nib.Nifti1Image) -> nib.Nifti1Header:
    """The source's header, without the faults that we read past and other tools would not."""
    header, affine = source.header.as_byteswapped("="), world_affine(source)
    if not np.isfinite(sform := header.get_sform()).all() or np.linalg.det(sform) == 0:
        header.set_sform(np.eye(4), 0)
    if np.allclose(header.get_best_affine(), affine) and int(header["xyzt_units"]) & 7 not in (0, 2):
        header["xyzt_units"] = int(header["xyzt_units"]) & 56 | 2  # it said metres or microns for mm
    return readable_by_itk(header)


def _storable(data: NDArray) -> NDArray:
    """In a type that other tools read, and a volume in the file's memory order."""
    if data.dtype == bool:
        data = data.astype(np.uint8)
    elif data.dtype.kind == "f":
        data = data.astype(np.float32, copy=False)
    elif data.dtype.itemsize == 8:
        data = data.astype(np.int32)
    return contiguous(data.T).T if data.ndim == 3 else data


def _save(image: nib.Nifti1Image, path: str | Path) -> Path:
    with atomic_path(path) as partial:
        nifti.write(image, partial)
    return Path(path)
