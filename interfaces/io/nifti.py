"""The bytes of a NIfTI file, read by what they hold and not by the file's name or the header's claims."""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, igzip_lib
from nibabel.arrayproxy import ArrayProxy
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.signal import is_wrapped

MAX_EXTENSION_MB = 64
CONVERT_AGAIN = "Copy or convert the scan again"
_GZIP = b"\x1f\x8b"
_CHUNK = 2**24
_BAD_DEFLATE: Any = igzip_lib.IsalError  # its stub declares an instance
_BEST_COMPRESSION = 50  # of a scan; a file that claims more is counted before it is believed
_OTHER_FORMATS = {
    (128, b"DICM"): "a DICOM file",
    (344, b"ni1\0"): "the header of a .hdr and .img pair",
    (0, b"NRRD"): "an NRRD image",
    (0, b"mrtrix image"): "an MRtrix image",
    (0, b"PK\x03\x04"): "a zip archive",
    (0, _GZIP): "a file that was compressed twice",
    (0, b"version https://git-lfs"): "a Git LFS pointer to a file that was not fetched",
    (0, b"/annex/objects/"): "a git-annex pointer to a file that was not fetched",
}

logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it reports each header field that it mends


def read_header(path: Path) -> nib.Nifti1Header:
    """A NIfTI-1 or NIfTI-2 header, without its extensions."""
    with _opened(path) as stream:
        start = stream.read(nib.Nifti2Header.sizeof_hdr)
        for kind in (nib.Nifti2Header, nib.Nifti1Header):
            if kind.may_contain_header(start):
                header = kind(start[: kind.sizeof_hdr])
                if header["magic"] == kind.single_magic:
                    break
        else:
            found = [name for (at, mark), name in _OTHER_FORMATS.items() if start.startswith(mark, at)]
            if found:
                remedy = "Fetch, unpack or convert it to .nii or .nii.gz"
                raise InputError(f"this is not a NIfTI image but {found[0]}", remedy, path)
            raise EOFError
        if not np.isfinite(header["vox_offset"]):
            raise EOFError
        header.set_data_offset(max(header.get_data_offset(), header.single_vox_offset))
        header.get_slope_inter()  # raises if they are unusable
    if (megabytes := header.get_data_offset() / 2**20) > MAX_EXTENSION_MB:
        cause = f"its header claims an extension of {megabytes:,.0f} MB, past the limit of {MAX_EXTENSION_MB}"
        raise InputError(cause, "Remove the extension, or convert the scan again", path)
    return header


def require_voxels(path: Path, header: nib.Nifti1Header) -> None:
    """Refuse a file that is too small for what its header claims, before memory is set aside for that."""
    claimed, held = header.get_data_offset() + _voxel_bytes(header), path.stat().st_size
    with _opened(path) as stream:
        if isinstance(stream, igzip.IGzipFile):
            if claimed < _BEST_COMPRESSION * held or _stated_length(path) == claimed % 2**32 < 1032 * held:
                return
            held = 0
            while held < claimed and (chunk := stream.read(_CHUNK)):
                held += len(chunk)
    if held < claimed:
        size = " × ".join(map(str, header.get_data_shape()))
        cause = f"truncated: its header claims {size} voxels in {claimed:,} bytes, but it holds {held:,}"
        raise InputError(cause, CONVERT_AGAIN, path)


def read_array(path: Path, header: nib.Nifti1Header, dtype: Any = None) -> NDArray:
    """The voxels with their scaling applied, in the file's own order."""
    with _opened(path) as stream:
        data = np.asanyarray(ArrayProxy(stream, header, mmap=False), dtype)
        while stream.read(_CHUNK):  # only reading to the very end makes gzip compare its checksum
            pass
    return data


def unwrapped(data: NDArray[np.float32], header: nib.Nifti1Header) -> NDArray[np.float32] | None:
    """Unsigned integers that were stored as signed, put right. None if they were not."""
    slope, intercept = header.get_slope_inter()
    slope, intercept = slope or 1.0, intercept or 0.0
    bits = 8 if header.get_data_dtype() == np.int8 else 16
    if slope < 0 or data.min() > intercept - slope * 2 ** (bits - 3):
        return None
    stored = (data - np.float32(intercept)) / np.float32(slope)
    # A later tool may have saved the wrapped numbers as floats.
    if abs(stored - np.rint(stored)).max() > 0.05 or not is_wrapped(stored, bits):
        return None
    return (data + np.float32(slope * 2**bits) * (stored < -0.5)).astype(np.float32, copy=False)


def read_extensions(path: Path, header: nib.Nifti1Header) -> list[bytes]:
    with _opened(path) as stream:
        whole = type(header).from_fileobj(io.BytesIO(stream.read(header.get_data_offset())))
    return [extension.content for extension in whole.extensions]


def write(image: nib.Nifti1Image, path: Path) -> None:
    """Gzipped if its name says so. ISA-L packs several times as fast as zlib."""
    with path.open("wb") as file:
        if path.suffix != ".gz":
            return image.to_stream(file)
        with igzip.IGzipFile("", "wb", fileobj=file, mtime=0) as packed:
            image.to_stream(packed)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file:
            yield igzip.IGzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
    except InputError:
        raise
    except PermissionError:
        raise InputError("cannot be read", "Check its permissions", path) from None
    except (nib.spatialimages.HeaderDataError, EOFError, OSError, ValueError, _BAD_DEFLATE) as error:
        cause = "the file is empty" if path.stat().st_size == 0 else "truncated, damaged or not a NIfTI image"
        raise InputError(cause, CONVERT_AGAIN, path) from error


def _voxel_bytes(header: nib.Nifti1Header) -> int:
    return math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize


def _stated_length(path: Path) -> int:
    """What a gzip file's last bytes say that it unpacks to, modulo 2³²."""
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        return int.from_bytes(file.read(), "little")
