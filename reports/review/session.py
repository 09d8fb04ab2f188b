"""One session's files for the review page, from its published derivatives."""

import base64
import io
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.algorithms.wmh.lesions import find_lesions
from smallvessel.reports import diffusion
from smallvessel.reports.page import Published
from smallvessel.reports.review.stacks import pack_labels, pack_slices, thumbnail, webp
from smallvessel.reports.slices import CYAN, GREEN
from smallvessel.resources.template import SPACE, template_array

REVISION = 1  # raise it when these files change, so that those of an earlier release are made again
SCRIPT, THUMBNAIL = "volumes.js", "thumbnail.webp"
_MOST_BYTES = 1_380_000  # for a session, which leaves room for whole blocks on disk under 1.5 MB
_FIGURE_BYTES, _COLOUR_FA_BYTES, _LEAST_FLAIR_BYTES = 45_000, 200_000, 300_000
_MARGIN_MM = 15
_FLAIR_WINDOW = (0.1, 1.9)  # in multiples of typical tissue
_OTHER_OUTLINES = {
    "anat/desc-excluded_mask.nii.gz": ("excluded lesion", GREEN),
    "anat/label-infarct_mask.nii.gz": ("possible infarct", "#ff70ff"),
}


def session_files(stamp: str, published: Published, wmh: Volume | None) -> dict[str, bytes]:
    """By file name. The page knows them by `stamp`, and `wmh` is the mask before any click.

    The volumes come in a script, since a page opened from a disk may read no other file's bytes.
    """
    files: dict[str, bytes] = {}
    content: dict[str, Any] = {"checks": _diffusion_checks(published, files)}
    if colour_fa := _colour_fa(published):
        content["fa"], files[THUMBNAIL] = colour_fa
    if wmh is not None:
        spent = len(json.dumps(content)) + sum(map(len, files.values()))
        content["flair"], files[THUMBNAIL] = _flair(published, wmh, _MOST_BYTES - spent)
    return files | {SCRIPT: f"volumesArrived({json.dumps(stamp)}, {json.dumps(content)});\n".encode()}


def _flair(published: Published, wmh: Volume, most_bytes: int) -> tuple[dict[str, Any], bytes]:
    flair, brain = (published.volume(f"anat/desc-{name}.nii.gz") for name in ("preproc_FLAIR", "brain_mask"))
    assert flair is not None and brain is not None
    inside = (brain.data > 0) | wmh.data
    box = _every_slice(inside, flair.spacing)
    brightest = max(2.2, float(np.percentile(flair.data[inside], 99.95))) if inside.any() else 2.2
    lesions = find_lesions(wmh.data)
    outlines = {("brain", CYAN): brain.data > 0}
    for file, style in _OTHER_OUTLINES.items():
        if (mask := published.volume(file)) and mask.data.any():
            outlines[style] = mask.data > 0
    stack = _stack(flair, box, outlines) | {
        "labels": pack_labels(lesions.labels[box]),
        "lesions": lesions.names,
        "lesionMl": (lesions.voxel_counts * wmh.voxel_ml).round(5).tolist(),
        "window": [255 * value / brightest for value in _FLAIR_WINDOW],
        "pose": _pose(published.warp(f"anat/from-FLAIR_to-{SPACE}_mode-image_xfm.nii.gz")),
    }
    part = flair.cropped(box)
    area, load = inside[box].sum((0, 1)), wmh.data[box].sum((0, 1))
    # The slices with most WMH, at the level of the ventricles and above them.
    slabs = [_slab(area, 0.42, 0.62), _slab(area, 0.72, 0.85)]
    slices = [int(slab[load[slab].argmax() if load[slab].any() else len(slab) // 2]) for slab in slabs]
    small = thumbnail(part.with_data(_to_bytes(part.data, *_FLAIR_WINDOW)), slices, wmh.data[box])
    room = max(most_bytes - len(json.dumps(stack)) - len(small), _LEAST_FLAIR_BYTES)
    return stack | pack_slices(_to_bytes(part.data, 0, brightest), room), small


def _colour_fa(published: Published) -> tuple[dict[str, Any], bytes] | None:
    fa, v1 = (published.volume(f"dwi/model-tensor_param-{name}_dwimap.nii.gz") for name in ("fa", "v1"))
    brain = published.volume("dwi/desc-brain_mask.nii.gz")
    if not (fa and v1 and brain):
        return None
    box = _every_slice(brain.data > 0, fa.spacing)
    colour = fa.with_data(_to_bytes(np.abs(v1.data) * fa.data[..., None], 0, 1)).cropped(box)
    stack = _stack(fa, box, {("brain", CYAN): brain.data > 0}) | pack_slices(colour.data, _COLOUR_FA_BYTES)
    area = (brain.data[box] > 0).sum((0, 1))
    slices = [int(_slab(area, share, share)[0]) for share in (0.5, 0.7)]
    return stack | {"window": [0, 180]}, thumbnail(colour.with_data(_to_bytes(colour.data, 0, 180)), slices)


def _diffusion_checks(published: Published, files: dict[str, bytes]) -> list[dict[str, str]]:
    """The figures of the subject's report, added to `files`."""
    checks = []
    for section in diffusion.sections(published):
        for figure in section.figures:
            name = f"check-{len(files) + 1}.webp"
            picture = Image.open(io.BytesIO(base64.b64decode(figure.source.partition(",")[2])))
            files[name] = webp(picture.convert("RGB"), _FIGURE_BYTES, quality=75)
            pipeline = "connectome" if section.title == "Connectome" else "diffusion"
            checks.append({"pipeline": pipeline, "file": name, "caption": figure.caption})
    return checks


def _every_slice(brain: NDArray, spacing: NDArray) -> tuple[slice, ...]:
    """The head's part of each slice. No slice is dropped, for a wrong brain mask must show."""
    box = list(bounding_box(brain, _MARGIN_MM / spacing))
    box[_slice_axis(spacing)] = slice(0, brain.shape[_slice_axis(spacing)])
    return tuple(box)


def _slice_axis(spacing: NDArray) -> int:
    return int(spacing.argmax()) if spacing.max() > 1.5 * spacing[2] else 2


def _stack(
    volume: Volume, box: tuple[slice, ...], outlines: dict[tuple[str, str], NDArray]
) -> dict[str, Any]:
    grid = volume.grid.cropped(box)
    bits = np.sum([mask[box].astype(np.uint8) << bit for bit, mask in enumerate(outlines.values())], axis=0)
    return {
        "shape": grid.shape,
        "affine": grid.affine.tolist(),
        "spacing": grid.spacing.tolist(),
        "axis": _slice_axis(volume.spacing),
        "outlines": [{"name": name, "colour": colour} for name, colour in outlines],
        "outlineBits": pack_labels(bits),
    }


def _slab(area: NDArray, start: float, end: float) -> NDArray:
    """The slices between two shares of the brain's height."""
    filled = np.flatnonzero(area >= 0.05 * area.max())
    return filled[int(start * len(filled)) : int(end * len(filled)) + 1]


def _to_bytes(values: NDArray, low: float, high: float) -> NDArray[np.uint8]:
    return np.rint((values.astype(np.float32) - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)


def _pose(to_template: Warp | None) -> list[list[float]] | None:
    """The rigid part of the warp, from the template to the scan. Two visits' poses align them."""
    if to_template is None:
        return None
    brain, affine = template_array("brain_mask")
    points = transform_points(affine, np.argwhere(brain[::6, ::6, ::6]) * 6.0)
    found = to_template.map_points(points)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.align_vectors(found - found.mean(0), points - points.mean(0))[0].as_matrix()
    pose[:3, 3] = found.mean(0) - pose[:3, :3] @ points.mean(0)
    return pose.tolist()
