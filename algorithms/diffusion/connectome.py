"""From streamlines to connectivity matrices."""

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.settings import EDGE_MEASURES
from smallvessel.algorithms.diffusion.tracking import Streamlines
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.kernels import kernel


class ConnectomeBuilder:
    """Sums streamlines into edges, a batch at a time, so that none needs to be kept.

    `regions` holds node numbers from 1 to `node_count`. A node with no voxel keeps its row.
    """

    def __init__(self, regions: Volume, node_count: int, search_radius_mm: float = 4.0) -> None:
        self._regions = Volume(np.ascontiguousarray(regions.data, np.int32), regions.affine)
        self._radius = float(search_radius_mm)
        self._sums = np.zeros((node_count, node_count, len(EDGE_MEASURES)))
        self._mm_in_wmh: NDArray | None = None

    def add(self, streamlines: Streamlines) -> None:
        """Add streamlines whose sampled maps are FA, MD and perhaps WMH. Loops back to a node are ignored."""
        voxels = apply_affine(np.linalg.inv(self._regions.affine), streamlines.ends.reshape(-1, 3))
        spacing = np.asarray(self._regions.spacing, float)
        nodes = _nearest_regions(self._regions.data, voxels, spacing, self._radius).reshape(-1, 2)
        joined = (nodes > 0).all(axis=1) & (nodes[:, 0] != nodes[:, 1])
        edges, lengths, means = tuple(nodes[joined].T - 1), streamlines.lengths_mm, streamlines.means
        np.add.at(self._sums, edges, np.column_stack([np.ones(len(nodes)), lengths, means[:, :2]])[joined])
        if means.shape[1] > 2:
            if self._mm_in_wmh is None:
                self._mm_in_wmh = np.zeros(self._sums.shape[:2])
            np.add.at(self._mm_in_wmh, edges, (lengths * means[:, 2])[joined])

    def matrices(self) -> dict[str, NDArray[np.float64]]:
        """The number of streamlines of each edge, and their mean length (mm), FA and MD.

        If WMH were sampled, `wmh` is the share of the streamlines' summed length that lies in them.
        """
        sums = self._sums + self._sums.transpose(1, 0, 2)
        in_wmh = {}
        if self._mm_in_wmh is not None:
            in_wmh["wmh"] = (self._mm_in_wmh + self._mm_in_wmh.T) / np.maximum(sums[..., 1], 1e-9)
        sums[..., 1:] /= np.maximum(sums[..., :1], 1)
        return {name: sums[..., column] for column, name in enumerate(EDGE_MEASURES)} | in_wmh


@kernel
def _nearest_regions(
    regions: NDArray[np.int32],
    voxels: NDArray[np.float64],
    spacing: NDArray[np.float64],
    radius: float,
) -> NDArray[np.int32]:
    """The label of the nearest labelled voxel centre within the radius of each point, or 0."""
    found = np.zeros(len(voxels), np.int32)
    ru, rv, rw = radius / spacing
    nu, nv, nw = regions.shape
    for point in range(len(voxels)):
        u, v, w = voxels[point]
        i, j, k = round(u), round(v), round(w)
        if 0 <= i < nu and 0 <= j < nv and 0 <= k < nw and regions[i, j, k]:
            found[point] = regions[i, j, k]
            continue
        best = radius * radius
        for i in range(max(0, int(np.ceil(u - ru))), min(nu, int(u + ru) + 1)):
            for j in range(max(0, int(np.ceil(v - rv))), min(nv, int(v + rv) + 1)):
                in_plane = ((i - u) * spacing[0]) ** 2 + ((j - v) * spacing[1]) ** 2
                for k in range(max(0, int(np.ceil(w - rw))), min(nw, int(w + rw) + 1)):
                    distance = in_plane + ((k - w) * spacing[2]) ** 2
                    if regions[i, j, k] and distance < best:
                        best, found[point] = distance, regions[i, j, k]
    return found
