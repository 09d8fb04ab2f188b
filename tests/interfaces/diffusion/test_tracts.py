import numpy as np
import pytest

from smallvessel.algorithms.image.resample import regrid, sample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.diffusion.tracts import TractMeans
from smallvessel.interfaces.io.images import save_volume, save_warp
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.io.template import template_volume
from smallvessel.interfaces.publishing.findings import Findings


def test_tracts_take_their_own_side_s_values_and_a_cut_one_has_none(tmp_path):
    """The head lies back to front in the scanner, the slab misses its top, and CSF is strewn through it."""
    brain, turn = template_volume("brain_mask"), np.diag([-1.0, -1, 1, 1])
    grid = regrid(brain.grid, 4)
    points = transform_points(turn, grid.points())
    left, fluid = points[..., 0] < 0, np.random.default_rng(0).random(grid.shape) < 0.1
    maps = {
        "mask": (sample(brain, points, order=0) > 0) & (points[..., 2] < 35),
        "fa": np.where(left, 0.3, 0.5),
        "md": np.where(fluid, 3e-3, 8e-4),
        "free_water": np.where(fluid, 1, np.where(left, 0.25, 0.1)),
    }
    files = {k: save_volume(Volume(data, grid.affine), tmp_path / f"{k}.nii") for k, data in maps.items()}
    warp = save_warp(Warp.from_affine(turn, grid), tmp_path / "warp.nii")
    outputs = TractMeans(settings=0.85, to_template=warp, from_template=warp, **files).compute(tmp_path)

    rows = {row["tract"]: row for row in read_table(outputs["table"])}
    assert len(rows) == 64
    for side, expected in (("L", [0.3, 8e-4, 0.25]), ("R", [0.5, 8e-4, 0.1])):
        row = rows[f"Uncinate_Fasciculus_{side}"]
        assert [float(row[name]) for name in ("fa", "md", "free_water")] == pytest.approx(expected, rel=0.01)
        assert row["tissue_fa"] == "n/a"
    cut = rows["Corticospinal_Tract_L"]
    assert 0.3 < float(cut["measured_share"]) < 0.8
    assert cut["fa"] == cut["md"] == "n/a"
    assert "partly outside" in Findings.load(outputs["findings"]).notes[0]
