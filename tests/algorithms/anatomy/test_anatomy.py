"""Anatomy on a simulated person, whose true shape and tissues are known."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.alignment import align_scans
from smallvessel.algorithms.anatomy.bias import correct_bias
from smallvessel.algorithms.anatomy.extraction import icv_from_template, is_stripped
from smallvessel.algorithms.anatomy.foreground import normalise
from smallvessel.algorithms.anatomy.labelling import label_anatomy
from smallvessel.algorithms.anatomy.labels import Structure
from smallvessel.algorithms.anatomy.normalization import normalize
from smallvessel.algorithms.anatomy.quality import (
    alignment_flags,
    anatomy_flags,
    anatomy_volumes,
    flair_contrast,
    head_proportion,
    surface_ratio,
)
from smallvessel.algorithms.anatomy.settings import SLOPPY_REGISTRATION
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.wmh.scores import dice
from smallvessel.bids_examples.person import make_person
from smallvessel.bids_examples.structural import scan_structure
from smallvessel.interfaces.io.template import load_template

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("anatomy")]


@pytest.fixture(scope="module")
def template():
    return load_template()


@pytest.fixture(scope="module")
def person():
    return make_person(1, age=85, wmh_ml=40)


def scan_of(person, contrast):
    scan = scan_structure(person, contrast, (2, 2, 3), seed=0)
    return normalise(scan.with_data(scan.data.astype(np.float32)))


@pytest.fixture(scope="module")
def flair(person):
    return scan_of(person, "FLAIR")


@pytest.fixture(scope="module")
def matter(person, flair):
    return resample(person.matter, flair.grid).data


@pytest.fixture(scope="module")
def icv(flair, matter):
    return flair.with_data(matter[..., :4].sum(-1) > 0.5)


@pytest.fixture(scope="module")
def registered(flair, icv, template, tmp_path_factory):
    return normalize(flair, "FLAIR", icv, template, SLOPPY_REGISTRATION, tmp_path_factory.mktemp("ants"))


@pytest.fixture(scope="module")
def labels(flair, icv, template, registered):
    return label_anatomy(flair, "FLAIR", icv, template, registered.from_template)


def far_and_tilted():
    move = np.eye(4)
    move[:3, :3], move[:3, 3] = Rotation.from_rotvec([22, 4, -9], degrees=True).as_matrix(), (310, -150, 90)
    return move


def test_the_skull_is_found_however_the_head_lies(person, icv, template, tmp_path):
    t1w = scan_of(person, "T1w")
    found = icv_from_template(Volume(t1w.data, far_and_tilted() @ t1w.affine), "T1w", template, tmp_path, 0)
    assert dice(found.data, icv.data) > 0.96


def test_a_stripped_scan_is_told_from_a_head_on_a_blank_background(flair, matter, icv):
    assert is_stripped(flair.with_data(flair.data * icv.data))
    assert not is_stripped(flair.with_data(flair.data * (flair.data > 0.15)))


def test_a_t1w_with_a_rewritten_header_is_aligned(person, flair, icv):
    t1w, move = scan_of(person, "T1w"), far_and_tilted()
    pose, correlation = align_scans(flair, icv, Volume(t1w.data, move @ t1w.affine))
    assert not alignment_flags(correlation)
    points = flair.grid.points()[icv.data]
    assert np.linalg.norm(transform_points(pose, points) - transform_points(move, points), axis=1).max() < 1


def test_n4_removes_a_known_bias(flair, matter):
    biased = flair.with_data(flair.data * np.exp(0.004 * flair.grid.points()[..., 1]))
    corrected = correct_bias(biased, matter[..., 1:3].sum(-1) > 0.9).data
    white = matter[..., 2] > 0.98
    assert corrected[white].std() / corrected[white].mean() < 0.06 < biased.data[white].std() / 2


def test_registration_recovers_the_true_warp(person, flair, matter, registered):
    points = flair.grid.points()[matter[..., 1:4].sum(-1) > 0.5]
    error = registered.from_template.map_points(points) - person.template_points.map_points(points)
    assert np.median(np.linalg.norm(error, axis=1)) < 2  # half a voxel of these coarse settings
    assert registered.correlation > 0.85
    assert registered.coverage > 0.98
    assert not registered.overturned


def test_a_cavity_bends_the_warp_far_less_when_it_is_excluded(flair, icv, template, registered, tmp_path):
    lesion = icv.data & (np.linalg.norm(flair.grid.points() - (45, -10, 20), axis=-1) < 28)
    cavity = flair.with_data(np.where(lesion, 0.1, flair.data).astype(np.float32))
    points = flair.grid.points()[lesion]

    def shift_mm(excluded):
        found = normalize(cavity, "FLAIR", icv, template, SLOPPY_REGISTRATION, tmp_path, excluded=excluded)
        assert found.coverage > 0.98
        moved = found.from_template.map_points(points) - registered.from_template.map_points(points)
        return np.linalg.norm(moved, axis=1).mean()

    assert shift_mm(lesion) < shift_mm(None) / 2


@pytest.mark.parametrize(
    ("stretch", "flags"), [(1, set()), (0.72, {"implausible_shape"}), (1.3, {"implausible_shape"})]
)
def test_a_wrong_slice_spacing_is_flagged(icv, registered, stretch, flags):
    warp = registered.from_template.between(np.eye(4), wrong := np.diag([1, 1, stretch, 1]))
    proportion = head_proportion(Volume(icv.data, wrong @ icv.affine), warp)
    assert (
        set(anatomy_flags({"head_proportion": proportion, "registration_correlation": 0.9}, False)) == flags
    )


def test_most_of_the_orbits_that_a_mask_took_in_is_left_out(person, flair, icv, labels, template, tmp_path):
    places = person.template_points.source_points(flair.grid)
    places[..., 0] = abs(places[..., 0])
    orbits = (np.linalg.norm((places - (30, 50, -32)) / (16, 22, 16), axis=-1) < 1) & ~icv.data
    scan, leaky = flair.with_data(np.where(orbits, 0.5, flair.data)), icv.with_data(icv.data | orbits)
    warp = normalize(scan, "FLAIR", leaky, template, SLOPPY_REGISTRATION, tmp_path).from_template
    assert (label_anatomy(scan, "FLAIR", leaky, template, warp).tissues[orbits] > 0).mean() < 1 / 3
    assert (labels.tissues[icv.data] > 0).mean() > 0.995


def test_enlarged_ventricles_are_the_subjects_own(person, flair, template, labels):
    truth = person.template_points.pull(template.lateral_ventricles, flair.grid).data > 0.5
    assert truth.sum() * flair.voxel_ml > 1.3 * template.lateral_ventricles.data.sum() / 1000
    assert dice(labels.structures == Structure.LATERAL_VENTRICLES, truth) > 0.8


def test_volumes_are_true_and_raise_no_flag(flair, matter, labels, registered):
    markers = anatomy_volumes(flair.with_data(labels.tissues), labels.structures, registered.coverage)
    assert markers["brain_volume_ml"] == pytest.approx(matter[..., 1:4].sum() * flair.voxel_ml, rel=0.06)
    markers |= flair_contrast(flair.data, labels.priors, labels.structures, flair.spacing)
    assert anatomy_flags(markers | {"registration_correlation": registered.correlation}, False) == {}


@pytest.mark.parametrize("brightness", [(0.2, 0.68, 1.0, 0.7), (2.6, 1.35, 1.0, 1.8)], ids=["T1w", "T2w"])
def test_another_contrast_is_flagged(flair, matter, labels, brightness):
    markers = flair_contrast(matter[..., :4] @ brightness, labels.priors, labels.structures, flair.spacing)
    assert set(anatomy_flags(markers | {"registration_correlation": 0.9}, False)) == {"not_flair"}


@pytest.mark.parametrize(("cortex", "flags"), [(0.75, {"not_flair"}), (1.05, set()), (1.3, set())])
def test_a_dark_cortex_is_flagged_where_the_priors_were_fooled(cortex, flags):
    spacing = np.array([1, 4, 0.8])
    radius = np.linalg.norm((np.indices((90, 22, 110)).T * spacing - 44).T, axis=0)
    scan = Volume(np.select([radius < 35, radius < 39], [1, cortex], 0.1), np.diag([*spacing, 1]))
    surface = surface_ratio(scan, radius < 42, np.zeros(scan.shape, np.uint8))
    assert surface == pytest.approx(cortex)
    fooled = {"registration_correlation": 0.8, "flair_fluid_ratio": 0.2, "flair_cortex_ratio": 1.15}
    assert set(anatomy_flags(fooled, False, surface)) == flags
    assert anatomy_flags(fooled | {"registration_correlation": 0.9}, False, surface) == {}


def test_swapped_axes_are_flagged(flair, icv, template, tmp_path):
    affine = np.diag([*flair.spacing[::-1], 1])
    swapped, mask = (Volume(volume.data.T.copy(), affine) for volume in (flair, icv))
    assert normalize(swapped, "FLAIR", mask, template, SLOPPY_REGISTRATION, tmp_path).overturned


@pytest.mark.parametrize("padded", [False, True])
def test_a_missing_top_lowers_the_coverage(flair, icv, template, tmp_path, padded):
    keep = np.arange(icv.shape[2]) < np.flatnonzero(icv.data.any((0, 1)))[-1] - 10
    scan, mask = (v.with_data(v.data * keep if padded else v.data[..., keep]) for v in (flair, icv))
    found = normalize(scan, "FLAIR", mask, template, SLOPPY_REGISTRATION, tmp_path)
    assert found.coverage == pytest.approx(mask.data.sum() / icv.data.sum(), abs=0.04)


def test_scale_and_offset_do_not_matter_but_blank_scans_are_refused(flair):
    np.testing.assert_allclose(normalise(flair.with_data(100 * flair.data)).data, flair.data, atol=1e-3)
    assert (
        np.corrcoef(normalise(flair.with_data(flair.data - 0.4)).data.ravel(), flair.data.ravel())[0, 1]
        > 0.99
    )
    with pytest.raises(InputError, match="every voxel is 0"):
        normalise(flair.with_data(0 * flair.data))
