"""A folder of one DICOM series as a NIfTI file, by dcm2niix."""

import re
import subprocess
from pathlib import Path

import dcm2niix

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.messages import some

_NO_DICOM = 2  # dcm2niix's exit code
# It converts such a series all the same, and volumes would come out wrong.
_GAPS = re.compile(r"Interslice distance varies|Missing images|not divisible by", re.IGNORECASE)


def convert_series(folder: Path, scratch: Path) -> Path:
    """The image, in the new folder `scratch`, with its sidecar and any gradient files beside it."""
    converted, link = scratch / "converted", scratch / "series"
    converted.mkdir(parents=True)
    link.symlink_to(folder.absolute())  # dcm2niix cuts long paths short
    # -g i ignores the user's file of defaults, which could have it crop or skip scans.
    options = ["-g", "i", "-b", "y", "-z", "n", "-f", "%s_%d", "-o", converted.name, link.name]
    done = subprocess.run(
        [dcm2niix.bin, *options],
        cwd=scratch,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    images = sorted(converted.glob("*.nii"))
    if done.returncode == _NO_DICOM:
        remedy = "Give a NIfTI file, or the folder of one DICOM series"
        raise MissingInputError("this folder holds no DICOM images", remedy, folder)
    if len(names := [image.stem for image in images if not re.search(r"_(Eq|Tilt)_\d+$", image.stem)]) > 1:
        cause = f"this folder holds {len(names)} series, not one: {some(names)}"
        raise InputError(cause, "Give a folder with one series, or convert it with dcm2niix", folder)
    if _GAPS.search(done.stdout):
        raise InputError("slices are missing or unevenly spaced", "Export the whole series again", folder)
    if done.returncode or len(images) != 1:
        said = re.findall(r"(?:Error|Warning): *(.+)", done.stdout) or [f"exit code {done.returncode}"]
        cause = f"dcm2niix cannot convert all of it ({said[0].strip().replace(link.name + '/', '')})"
        raise InputError(cause, "Export the series again", folder)
    return images[0]
