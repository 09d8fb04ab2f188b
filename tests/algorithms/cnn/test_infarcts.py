"""The shipped infarct network, on a FLAIR made from the template, which the simulator never saw."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.cnn.infarcts import candidates
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_mask, load_volume, save_volume
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.wmh.network import FindInfarcts, SegmentRegions
from smallvessel.resources.template import template_file

pytestmark = pytest.mark.xdist_group("cnn")


def thick(data):
    return data[..., 88:118].reshape(*data.shape[:2], 6, 5).mean(-1)


@pytest.fixture(scope="module")
def scans():
    """A head with WMH, the same with an infarct through the cortex, and that infarct."""
    grey, white = (load_volume(template_file(name)) for name in ("GM", "WM"))
    points, brain = grey.grid.points(), thick(load_mask(template_file("brain_mask")).data) > 0.5
    tissue = 1.1 * grey.data / grey.data.max() + 0.88 * white.data / white.data.max()
    wmh = sum(np.linalg.norm(points - centre, axis=-1) < 7 for centre in ((-26, -10, 30), (24, 22, 20)))
    infarct = (np.linalg.norm(points - (58, -25, 25), axis=-1) < 24) & (tissue > 0.5)
    noise = np.random.default_rng(0).normal(0, 0.025, brain.shape)
    images = (
        0.12 + tissue + 0.7 * ndimage.gaussian_filter(1.0 * bright, 0.8) for bright in (wmh, wmh + infarct)
    )
    flairs = (Volume(np.abs(thick(image) + noise) * brain, np.diag([1, 1, 5, 1.0])) for image in images)
    return *flairs, thick(infarct) > 0.5


def find(flair, folder, model=None):
    path = save_volume(flair, folder / "flair.nii.gz")
    nib.save(nib.load(path).as_reoriented([[2, -1], [0, 1], [1, -1]]), path)
    regions = SegmentRegions(model, flair=path).run(cwd=folder).outputs.regions
    outputs = FindInfarcts(model, flair=path, regions=regions).run(cwd=folder).outputs
    return outputs.mask, Findings.load(outputs.findings)


def test_an_infarct_is_flagged_and_outlined(scans, tmp_path):
    file, findings = find(scans[1], tmp_path)
    mask, truth = load_mask(file), scans[2]
    assert mask.data[truth].mean() > 0.8
    assert truth[mask.data].mean() > 0.7
    assert findings.markers["possible_infarct_ml"] == pytest.approx(mask.data.sum() * 0.005)
    assert list(findings.flags) == ["possible_infarct"]


def test_weights_without_the_class_say_nothing_rather_than_none_found(scans, tmp_path):
    file, findings = find(scans[1], tmp_path, "684b9c68ceb2")
    assert not file
    assert (findings.markers, findings.flags) == ({"possible_infarct_ml": None}, {})


def test_a_candidate_needs_a_sure_core_in_tissue_and_then_keeps_its_edge():
    probability = np.zeros((30, 10, 10))
    probability[:8] = probability[10:18] = 0.6
    probability[:6] = probability[10:12] = 0.99
    probability[20:28] = 0.99
    regions = Volume(np.full(probability.shape, Region.CORTEX), np.eye(4))
    regions.data[21:] = Region.OTHER_VENTRICLE
    found = candidates(regions.with_data(probability), regions, edge=0.5, sure=0.9, least_sure_ml=0.5)
    assert np.flatnonzero(found.any((1, 2))).tolist() == list(range(8))


def test_a_smaller_patch_is_a_candidate_only_beside_a_sure_one():
    probability = np.zeros((30, 10, 10))
    probability[10:13] = 0.99
    regions = Volume(np.full(probability.shape, Region.CORTEX), np.eye(4))
    assert not candidates(regions.with_data(probability), regions, least_sure_ml=0.5).any()
    probability[:6] = 0.99
    assert candidates(regions.with_data(probability), regions, least_sure_ml=0.5).sum() == 900
