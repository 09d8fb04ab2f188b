"""Pictures of the cohort's maps: axial slices over the template, the left side on the left."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from matplotlib import colormaps
from matplotlib.image import imsave
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.reports.group.data import PublishedGroup, Row, read_rows, split
from smallvessel.resources.template import template_array

HEIGHTS_MM = (-2.0, 8.0, 18.0, 26.0, 34.0, 44.0)
TESTED, POSITIVE, NEGATIVE = (1, 0.95, 0.45), (0.85, 0.05, 0.05), (0.1, 0.5, 1)
PROBABILITY_COLOURS = colormaps["plasma"]
_MAX_PICTURES = 90
_MAX_MAPS = 16


@cache
def _template() -> tuple[Volume, Volume]:
    return Volume(*template_array("T1w")), Volume(*template_array("brain_mask"))


class _Slices:
    """The world coordinates of one wide picture's pixels, and the template there."""

    def __init__(self, heights: Sequence[float]) -> None:
        y, z, x = np.meshgrid(np.arange(78.0, -112, -1), heights, np.arange(-78.0, 79), indexing="ij")
        self._points = np.stack([x, y, z], axis=-1).reshape(len(y), -1, 3)
        head, brain = _template()
        self._grey = 0.8 * (self.sample(head, 1) * self.sample(brain, 0))[..., None]

    def sample(self, volume: Volume, order: int) -> NDArray:
        index = transform_points(np.linalg.inv(volume.affine), self._points)
        return ndimage.map_coordinates(volume.data, np.moveaxis(index, -1, 0), float, order)

    def picture(self, colour: NDArray, opacity: NDArray) -> NDArray:
        return (self._grey + opacity[..., None] * (colour - self._grey)).clip(0, 1)

    def probability(self, share: NDArray) -> NDArray:
        """`share` is of the colour scale."""
        return self.picture(PROBABILITY_COLOURS(share)[..., :3], (share * 20).clip(0, 1))


def as_jpeg(picture: NDArray) -> str:
    """A data URI."""
    imsave(stream := io.BytesIO(), picture, format="jpeg", pil_kwargs={"quality": 88, "subsampling": 0})
    return f"data:image/jpeg;base64,{base64.b64encode(stream.getvalue()).decode()}"


class LesionPictures:
    """Each group's probability at `shares` of the covariate's range, all on one colour scale up to `top`."""

    def __init__(self, published: PublishedGroup, curves: list[Row], shares: Sequence[float]) -> None:
        self._slices, self._planes = _Slices(HEIGHTS_MM), {}
        for (group, file), rows in split(curves, "group", "map").items():
            series = published.volume(f"lesions/{file}")
            self._planes[group] = [
                (rows[at], self._slices.sample(series.with_data(series.data[..., at]), 1))
                for at in np.unique(np.multiply(shares, len(rows) - 1).round().astype(int))
            ]
        self.groups = list(self._planes)
        self.top = _top_of(plane for frames in self._planes.values() for _, plane in frames)

    def of(self, group: str) -> Iterator[tuple[Row, NDArray]]:
        """Each picture, with its row of lesion_curves.tsv."""
        for row, plane in self._planes[group]:
            yield row, self._slices.probability(plane / self.top)


def lesion_frames(published: PublishedGroup, curves: list[Row]) -> Row | None:
    """What the page's slider moves through."""
    if not curves:
        return None
    each = max(2, _MAX_PICTURES // len(split(curves, "group")))
    pictures = LesionPictures(published, curves, np.linspace(0, 1, each).tolist())
    return {
        "covariate": curves[0]["covariate"],
        "top": pictures.top,
        "colours": (255 * PROBABILITY_COLOURS(np.linspace(0, 1, 9))[:, :3]).round().tolist(),
        "groups": [
            {
                "name": group,
                "frames": [
                    {"value": row["value"], "volume": row["expected_volume_ml"], "picture": as_jpeg(picture)}
                    for row, picture in pictures.of(group)
                ],
            }
            for group in pictures.groups
        ],
    }


def growth_pictures(published: PublishedGroup, rows: list[Row]) -> tuple[list[NDArray], float]:
    """One for each row of lesion_growth.tsv, and the top of their colour scale."""
    slices = _Slices(HEIGHTS_MM)
    planes = [slices.sample(published.volume(f"lesions/{row['map']}"), 1) for row in rows]
    top = _top_of(planes)
    return [slices.probability(plane / top) for plane in planes], top


def _top_of(planes: Iterable[NDArray]) -> float:
    return float(max(np.ceil(20 * max(plane.max() for plane in planes)) / 20, 0.05))


@dataclass(frozen=True)
class SignificantMap:
    """`source` is the path of the map of corrected p, and `heights` are the slices' in mm."""

    source: str
    caption: str
    warning: str | None
    picture: NDArray
    heights: list[float]


def significant_maps(published: PublishedGroup) -> Iterator[SignificantMap]:
    """The first of the voxelwise tests that found anything."""
    tests = [
        (name.partition("/")[0], row)
        for name in (
            "lesions/lesion_tests",
            "skeleton/skeleton_tests",
            "skeleton/skeleton_sites",
            "whole_brain/whole_brain_sites",
        )
        for row in read_rows(published, name)
        if row["significant_positive"] + row["significant_negative"]
    ]
    for folder, row in tests[:_MAX_MAPS]:
        where = folder.capitalize().replace("_", "-")
        what = f"{where} {row['parameter'].upper()}" if "parameter" in row else "Lesion masks"
        caption = (
            f"{what}{', harmonized' * bool(row.get('harmonized'))}: {row['term']}"
            f"{' in ' + row['model'] if 'model' in row else ''}. Corrected p ≤ 0.05 in "
            f"{row['significant_positive']:.0f} voxels with positive t (red) and "
            f"{row['significant_negative']:.0f} with negative t (blue); the other tested voxels are yellow."
        )
        t, p = (published.volume(f"{folder}/{row[column]}") for column in ("t_map", "pfwe_map"))
        yield SignificantMap(f"{folder}/{row['pfwe_map']}", caption, row.get("warning"), *_busiest(t, p))


def _busiest(t: Volume, p: Volume) -> tuple[NDArray, list[float]]:
    """The slices with the most significant voxels: red where t is positive, blue where negative."""
    significant = p.data <= 0.05 + 1e-6
    counts = significant.sum(axis=(0, 1))
    heights: list[float] = []
    busiest = [
        (t.affine @ [0, 0, at, 1])[2] for at in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    ]
    for height in (*busiest, *HEIGHTS_MM):
        if len(heights) < len(HEIGHTS_MM) and all(abs(height - other) >= 6 for other in heights):
            heights.append(height)
    slices = _Slices(sorted(heights))
    values, found = slices.sample(t, 0), slices.sample(t.with_data(significant.astype(np.uint8)), 0) > 0
    colour = np.where(found[..., None], np.where(values[..., None] > 0, POSITIVE, NEGATIVE), TESTED)
    return slices.picture(colour, np.where(found, 1, 0.45 * (values != 0))), sorted(heights)
