"""The shipped model, on a FLAIR made from the template, which the simulator never saw."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.cnn.regions import VENTRICLES
from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.robustness import scramble
from smallvessel.algorithms.wmh.scores import dice, score
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume
from smallvessel.interfaces.io.wmh_model import load_model
from smallvessel.resources.template import template_file

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cnn")]


@pytest.fixture(scope="module")
def model():
    return load_model()


@pytest.fixture(scope="module")
def case(model):
    grey, white = (load_volume(template_file(name)) for name in ("GM", "WM"))
    brain = load_mask(template_file("brain_mask")).data
    points = grey.grid.points()
    lesion = np.zeros(grey.shape)
    for centre, radius in (((-26, -10, 30), 7), ((24, 22, 20), 5), ((30, -45, 26), 6)):
        lesion += np.linalg.norm(points - centre, axis=-1) < radius
    image = 0.12 + 1.1 * grey.data / grey.data.max() + 0.88 * white.data / white.data.max()
    image = (image + 0.7 * ndimage.gaussian_filter(lesion, 0.8)) * np.exp(points[..., 1] / 600)

    def thick(data):
        return data[..., 88:118].reshape(*data.shape[:2], 6, 5).mean(-1)

    noise = np.random.default_rng(0).normal(0, 0.025, thick(image).shape)
    flair = Volume(500 * np.abs(thick(image) + noise) * (thick(brain) > 0.5), np.diag([1, 1, 5, 1.0]))
    regions = segment_regions(flair, model)
    return flair, regions, segment_wmh(flair, regions, model).data, thick(lesion) > 0.4


def test_it_finds_the_brain_and_the_lesions(model, case):
    flair, regions, probability, truth = case
    assert dice(regions.data > 0, flair.data > 0) > 0.98
    assert dice(probability >= model.threshold, truth) > 0.75


def test_storage_order_and_intensity_scale_change_nothing(model, case):
    flair, regions, probability, _ = case
    turn = [[2, -1], [0, 1], [1, -1]]
    affine = flair.affine @ nib.orientations.inv_ornt_aff(turn, flair.shape)
    stored = Volume(nib.apply_orientation(flair.data, turn) / 1024, affine)
    stored_regions = segment_regions(stored, model, threads=2)
    assert np.array_equal(stored_regions.data, nib.apply_orientation(regions.data, turn))
    again = segment_wmh(stored, stored_regions, model, threads=2).data
    assert np.allclose(again, nib.apply_orientation(probability, turn), atol=1e-3)


def test_stage_two_withstands_a_scrambled_orientation(model, case):
    flair, regions, probability, _ = case
    scrambled = segment_wmh(scramble(flair), scramble(regions), model).data.swapaxes(0, 2)
    assert dice(scrambled >= model.threshold, probability >= model.threshold) > 0.85


def test_a_map_on_another_grid_or_without_brain_is_refused(model, case):
    flair, regions, _, _ = case
    with pytest.raises(InputError, match="grid"):
        segment_wmh(flair, regions.with_data(regions.data[1:]), model)
    with pytest.raises(InputError, match="no white matter"):
        segment_wmh(flair, regions.with_data(0 * regions.data), model)


def test_a_real_head_with_thick_slices(model, real_data):
    flair = load_volume(real_data / "wmh/sub-clinic02/anat/sub-clinic02_FLAIR.nii.gz")
    stem = real_data / "wmh/derivatives/reference/sub-clinic02/anat/sub-clinic02_label"
    regions = segment_regions(flair, model)
    mask = segment_wmh(flair, regions, model).data >= model.threshold
    assert dice(np.isin(regions.data, VENTRICLES), load_mask(f"{stem}-ventricles_mask.nii.gz").data) > 0.8
    assert score(mask, load_labels(f"{stem}-WMH_dseg.nii.gz"))["dice"] > 0.71  # LST-LPA's
