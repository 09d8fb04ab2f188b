"""Whole volumes packed small, for the page's viewer. volume.js unpacks them."""

import base64
import io
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

from smallvessel.algorithms.image.volume import Volume

_BEST_QUALITY, _LOWEST_QUALITY = 92, 5
_BLOCK = 16  # WebP's; slices that begin on one do not bleed into each other
_THUMBNAIL_PIXELS = 170
_OUTLINE = (255, 64, 64)


def webp(picture: Image.Image, most_bytes: float = math.inf, quality: int = _BEST_QUALITY) -> bytes:
    """At the best quality that fits, or else at the lowest."""
    while True:
        packed = io.BytesIO()
        picture.save(packed, "webp", quality=quality, method=2)
        if packed.tell() <= most_bytes or quality == _LOWEST_QUALITY:
            return packed.getvalue()
        # The size falls by about 5% a step at the top of the scale, and by 1.5% below 75.
        excess = math.log(packed.tell() / most_bytes)
        quality = max(quality - math.ceil(excess / (0.05 if quality > 75 else 0.015)) - 1, _LOWEST_QUALITY)


def pack_slices(values: NDArray[np.uint8], most_bytes: float) -> dict[str, Any]:
    """Every slice of the third axis, grey or RGB, side by side in one picture of at most this much text."""
    width, height = (-(-size // _BLOCK) * _BLOCK for size in values.shape[:2])
    count, channels = values.shape[2], values.shape[3:]
    columns = math.ceil(math.sqrt(count * height / width))
    sheet = np.zeros((-(-count // columns) * height, columns * width, *channels), np.uint8)
    for index in range(count):
        top, left = index // columns * height, index % columns * width
        sheet[top : top + values.shape[1], left : left + values.shape[0]] = values[:, :, index].swapaxes(0, 1)
    picture = webp(Image.fromarray(sheet), most_bytes * 3 / 4)
    return {"webp": base64.b64encode(picture).decode(), "tile": [width, height], "colour": bool(channels)}


def pack_labels(labels: NDArray) -> dict[str, Any]:
    """Without loss, the first axis running fastest."""
    kind = np.min_scalar_type(int(labels.max())).newbyteorder("<")
    packed = zlib.compress(labels.astype(kind).tobytes(order="F"))
    return {"deflate": base64.b64encode(packed).decode(), "bytes": kind.itemsize}


def thumbnail(shown: Volume, slices: Sequence[int], outlined: NDArray | None = None) -> bytes:
    """Axial slices of an 8-bit volume in RAS+ order, side by side."""
    extent = shown.spacing[:2] * shown.shape[:2]
    size = (max(round(_THUMBNAIL_PIXELS * extent[0] / extent[1]), 1), _THUMBNAIL_PIXELS)

    def upright(plane: NDArray) -> Image.Image:
        return Image.fromarray(plane.swapaxes(0, 1)[::-1].copy()).resize(size, Image.Resampling.BILINEAR)

    panels = []
    for index in slices:
        panel = np.array(upright(shown.data[:, :, index]).convert("RGB"))
        if outlined is not None:
            inside = np.array(upright(outlined[:, :, index].astype(np.uint8) * 255)) > 100
            panel[ndimage.binary_dilation(inside) & ~inside] = _OUTLINE
        panels.append(panel)
    return webp(Image.fromarray(np.hstack(panels)), quality=80)
