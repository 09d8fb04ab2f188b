"""Pictures of the cohort's maps: axial slices over the template, the left side on the left."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.image import imsave
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.reports.group.data import PublishedGroup, Row, split
from smallvessel.resources.template import template_array

_HEIGHTS_MM = (-2.0, 8.0, 18.0, 26.0, 34.0, 44.0)
_MAX_PICTURES = 90
_TESTED, _POSITIVE, _NEGATIVE = (0.2, 0.7, 0.3), (1, 0.2, 0.1), (0.1, 0.5, 1)


class _Slices:
    """The world coordinates of one wide picture's pixels, and the template there."""

    def __init__(self, heights: Sequence[float]) -> None:
        y, z, x = np.meshgrid(np.arange(78.0, -112, -1), heights, np.arange(-78.0, 79), indexing="ij")
        self._points = np.stack([x, y, z], axis=-1).reshape(len(y), -1, 3)
        brain = self.sample(Volume(*template_array("brain_mask")), 0)
        self._grey = 0.8 * (self.sample(Volume(*template_array("T1w")), 1) * brain)[..., None]

    def sample(self, volume: Volume, order: int, outside: float = 0) -> NDArray:
        index = transform_points(np.linalg.inv(volume.affine), self._points)
        return ndimage.map_coordinates(volume.data, np.moveaxis(index, -1, 0), float, order, cval=outside)

    def picture(self, colour: NDArray, opacity: NDArray) -> str:
        image, stream = self._grey + opacity[..., None] * (colour - self._grey), io.BytesIO()
        imsave(stream, image.clip(0, 1), format="jpeg", pil_kwargs={"quality": 88, "subsampling": 0})
        return f"data:image/jpeg;base64,{base64.b64encode(stream.getvalue()).decode()}"


def lesion_frames(published: PublishedGroup, curves: list[Row]) -> Row | None:
    """Each group's pictures along the covariate, all on one colour scale."""
    if not curves:
        return None
    slices, groups = _Slices(_HEIGHTS_MM), split(curves, "group", "map")
    sampled = {}
    for (group, file), rows in groups.items():
        series = published.volume(f"lesions/{file}")
        shown = np.unique(
            np.linspace(0, len(rows) - 1, max(2, _MAX_PICTURES // len(groups))).round().astype(int)
        )
        sampled[group] = [
            (rows[at], slices.sample(series.with_data(series.data[..., at]), 1)) for at in shown
        ]
    top = max(np.ceil(20 * max(plane.max() for frames in sampled.values() for _, plane in frames)) / 20, 0.05)
    colours = colormaps["plasma"]
    return {
        "covariate": curves[0]["covariate"],
        "top": float(top),
        "colours": [(255 * colours(np.linspace(0, 1, 9))[at, :3]).round().tolist() for at in range(9)],
        "groups": [
            {
                "name": group,
                "frames": [
                    {
                        "value": row["value"],
                        "volume": row["expected_volume_ml"],
                        "picture": slices.picture(
                            colours(plane / top)[..., :3], (plane / top * 20).clip(0, 1)
                        ),
                    }
                    for row, plane in frames
                ],
            }
            for group, frames in sampled.items()
        ],
    }


def significance_picture(t: Volume, p: Volume) -> str:
    """The slices with the most significant voxels: red where t is positive, blue where negative."""
    significant = p.data <= 0.05 + 1e-6
    counts = significant.sum(axis=(0, 1))
    heights: list[float] = []
    busiest = [
        (t.affine @ [0, 0, at, 1])[2] for at in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    ]
    for height in (*busiest, *_HEIGHTS_MM):
        if len(heights) < len(_HEIGHTS_MM) and all(abs(height - other) >= 6 for other in heights):
            heights.append(height)
    slices = _Slices(sorted(heights))
    values, found = slices.sample(t, 0), slices.sample(t.with_data(significant.astype(np.uint8)), 0) > 0
    colour = np.where(found[..., None], np.where(values[..., None] > 0, _POSITIVE, _NEGATIVE), _TESTED)
    return slices.picture(colour, np.where(found, 1, 0.45 * (values != 0)))
