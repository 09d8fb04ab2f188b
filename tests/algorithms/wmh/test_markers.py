import numpy as np
import pytest

from smallvessel.algorithms.anatomy.labels import Lobe, Structure, Tissue
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.combination import disagreement
from smallvessel.algorithms.wmh.markers import (
    bright_white_matter,
    lesion_quality,
    missed_lesions,
    volume_markers,
)

AFFINE = np.diag([2, 1, 5.0, 1])  # 0.01 ml a voxel


def slab():
    """A ventricle at 0 mm and cortex at 40 mm along x; frontal, then parietal along y."""
    tissues, structures = np.full((21, 10, 4), Tissue.WHITE_MATTER), np.zeros((21, 10, 4), int)
    tissues[0], structures[0], tissues[20] = Tissue.CSF, Structure.LATERAL_VENTRICLES, Tissue.GREY_MATTER
    lobes = np.full(tissues.shape, Lobe.FRONTAL)
    lobes[:, 5:] = Lobe.PARIETAL
    return tissues, structures, lobes


def test_each_lesion_is_counted_where_it_lies():
    wmh = np.zeros((21, 10, 4), bool)
    wmh[2, :3, 1] = wmh[5, 7, 1] = wmh[6, 8, 2] = wmh[18, 8:, 0] = True
    markers = volume_markers(Volume(wmh, AFFINE), *slab())
    voxels = {"volume": 7, "periventricular": 4, "deep": 3, "frontal": 3, "parietal": 4, "temporal": 0}
    voxels |= {"layer1": 3, "layer2": 2, "layer3": 0, "layer4": 2}
    assert {name: 100 * markers[f"wmh_{name}_ml"] for name in voxels} == pytest.approx(voxels)
    assert markers["wmh_count"] == 3


@pytest.mark.parametrize("seed", range(5))
def test_every_division_adds_up(seed):
    markers = volume_markers(Volume(np.random.default_rng(seed).random((21, 10, 4)) > 0.8, AFFINE), *slab())
    for names in (["periventricular", "deep"], [f"layer{n}" for n in "1234"], [n.name.lower() for n in Lobe]):
        assert sum(markers[f"wmh_{name}_ml"] for name in names) == pytest.approx(markers["wmh_volume_ml"])


def test_without_ventricles_distances_are_missing_not_deep():
    tissues, structures, lobes = slab()
    markers = volume_markers(Volume(tissues == Tissue.WHITE_MATTER, AFFINE), tissues, 0 * structures, lobes)
    assert np.isnan(markers["wmh_deep_ml"])
    assert markers["wmh_volume_ml"] == pytest.approx(7.6)


def test_a_misplaced_mask_is_flagged():
    tissues = slab()[0]
    wmh = np.zeros(tissues.shape, bool)
    wmh[5:8] = True
    assert lesion_quality(wmh, 1 + 0.5 * wmh, tissues) == ({"wmh_contrast_ratio": 1.5}, {})
    tissues[7] = 0
    assert set(lesion_quality(wmh, np.ones(wmh.shape), tissues)[1]) == {"faint_wmh", "wmh_outside_brain"}


def test_disagreement_is_flagged_only_for_loads_that_matter():
    first, second = np.arange(1000) < 100, (np.arange(1000) >= 80) & (np.arange(1000) < 180)
    assert disagreement(first, second, 0.001) == (pytest.approx(0.8), {})
    assert "wmh_methods_disagree" in disagreement(first, second, 0.1)[1]


@pytest.mark.parametrize(
    ("lesion_rows", "drawn_rows", "flagged"), [(10, 0, True), (10, 6, False), (0, 0, False)]
)
def test_much_bright_white_matter_beside_an_empty_mask_is_flagged(lesion_rows, drawn_rows, flagged):
    rows = np.indices((40, 30, 4))[0]
    priors = 255 * np.stack([rows < 0, rows >= 32, rows < 32], -1)
    noise = np.random.default_rng(0).normal(0, 0.08, rows.shape)
    flair = Volume(np.select([rows < lesion_rows, rows < 32], [1.7, 1.0], 1.25) + noise, AFFINE)
    bright = bright_white_matter(flair, priors, 0 * rows)
    assert bright.sum() == pytest.approx((rows < lesion_rows).sum(), rel=0.05)
    assert bool(missed_lesions(flair.with_data(bright), rows < drawn_rows)) is flagged
