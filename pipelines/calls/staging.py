"""Putting a user's scan, in whatever form it came, where a BIDS dataset would have it."""

import gzip
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.interfaces.io.tables import require_file
from smallvessel.pipelines.calls.dicom import convert_series

ScanSource: TypeAlias = str | os.PathLike | SpatialImage
_NIFTI2_HEADER_BYTES = 540
_EXTENSION = re.compile(r"(?<=.)\.(nii|hdr|img|mgh|mgz|mnc)(\.gz|\.bz2)?$", re.IGNORECASE)


def path_of(source: Any) -> Path | None:
    """None for what is no path, such as an image in memory."""
    return Path(os.fsdecode(source)).expanduser() if isinstance(source, str | os.PathLike) else None


def stem_of(path: Path) -> str:
    return _EXTENSION.sub("", Path(os.path.abspath(path)).name)


def beside(image: Path | None, extension: str) -> Path | None:
    """The file of the image's name with this extension, if there is one."""
    path = image and image.with_name(stem_of(image) + extension)
    return path if path and os.path.lexists(path) else None


def stage_scan(source: ScanSource, shown: str | Path, stem: Path, scratch: Path) -> tuple[Path, Path | None]:
    """Make `stem`.nii[.gz], and return it with the file beside which its sidecars would lie.

    Errors call the scan `shown`. `scratch` is a folder that does not exist yet.
    """
    stem.parent.mkdir(parents=True, exist_ok=True)
    if (path := path_of(source)) is None:
        return _write(source, shown, stem), None
    if source == "":  # as from a variable that was never set, and not the current folder
        raise UsageError("the path of a scan is empty", "Give a NIfTI file, or the folder of a DICOM series")
    path = convert_series(path, scratch) if path.is_dir() else require_file(path)
    start, compressed = _start_of(path)
    if start[344:347] != b"n+1" and start[4:7] != b"n+2":
        if start[128:132] == b"DICM":
            raise InputError("this is one DICOM file", "Give the folder of its series", path)
        if (image := _in_another_format(path)) is not None:
            return _write(image, shown, stem), path
    # A link, so that the app reads, checks and refuses the very bytes that it would in a dataset.
    link = stem.with_name(stem.name + (".nii.gz" if compressed else ".nii"))
    link.symlink_to(path.absolute())
    return link, path


def _start_of(path: Path) -> tuple[bytes, bool]:
    """A file's first bytes, and whether they were gzipped, whatever its name says."""
    try:
        with path.open("rb") as file:
            start = file.read(_NIFTI2_HEADER_BYTES)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})", "Check its permissions", path) from None
    if not start.startswith(b"\x1f\x8b"):
        return start, False
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as stream:
        return stream.read(_NIFTI2_HEADER_BYTES), True
    return b"", True


def _in_another_format(path: Path) -> Any:
    try:
        return nib.load(path)
    except Exception:  # each of nibabel's readers has errors of its own
        return None


def _write(image: Any, shown: str | Path, stem: Path) -> Path:
    """As float32, which is how the app reads any file. The caller's image is left as it is."""
    if not isinstance(image, SpatialImage):
        cause = f"this is of type {type(image).__name__}, which has no voxel size or orientation"
        raise UsageError(cause, "Give a path or a nibabel image", shown)
    is_nifti = isinstance(image, nib.Nifti1Pair)
    if not is_nifti and (image.affine is None or isinstance(image, nib.AnalyzeImage)):
        raise InputError("its format does not tell left from right", "Give the scan as NIfTI", shown)
    if image.dataobj.dtype.kind not in "biuf":
        raise InputError("its voxels are colours or complex numbers", "Give the magnitude image", shown)
    try:
        data = image.get_fdata(caching="unchanged", dtype=np.float32)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError("its voxels cannot be read", "Copy or convert the scan again", shown) from error
    kind = nib.Nifti2Image if isinstance(image, nib.Nifti2Pair | nib.Nifti2Image) else nib.Nifti1Image
    target = stem.with_name(f"{stem.name}.nii")
    kind(data, image.affine, image.header if is_nifti else None, dtype=np.float32).to_filename(target)
    return target
