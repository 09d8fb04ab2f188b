import numpy as np
import pytest
import surface_distance

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.scores import score
from smallvessel.interfaces.io.images import load_labels, load_mask


def test_a_case_counted_by_hand():
    reference, found = np.zeros((20, 20, 6), np.uint8), np.zeros((20, 20, 6), bool)
    reference[2:6, 2:6, 2] = reference[12, 12, 2] = reference[13, 13, 3] = 1  # 16 voxels, and 2 at a corner
    reference[17:, :, :] = 2
    found[2:6, 2:4, 2] = found[8, 15, 4] = found[10, 2, 1] = found[18, 5:9, 2] = True
    scores = score(found, Volume(reference, np.diag([1, 1, 5.0, 1])))
    expected = {
        "dice": 16 / 28,
        "sensitivity": 8 / 18,
        "precision": 8 / 10,
        "avd_percent": 800 / 18,
        "abs_log_volume_ratio": np.log(1.8),
        "lesion_recall": 1 / 2,
        "lesion_f1": 2 / 5,
        "volume_ml": 0.05,
        "reference_volume_ml": 0.09,
    }
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("shift", [1, 3, 6])
def test_surface_scores_agree_with_the_surface_distance_library(shift):
    x, y, z = np.ogrid[-24:24, -24:24, -24:24]
    truth, found = (np.sqrt((x - offset) ** 2 + y**2 + z**2) < 14 for offset in (0, shift))
    distances = surface_distance.compute_surface_distances(truth, found, (1, 1, 1))
    scores = score(found, Volume(truth.astype(np.uint8), np.eye(4)))
    # The library measures between voxel corners and we between centres, hence the slack.
    assert scores["hausdorff95_mm"] == pytest.approx(
        surface_distance.compute_robust_hausdorff(distances, 95), abs=0.7
    )
    assert scores["surface_dice"] == pytest.approx(
        surface_distance.compute_surface_dice_at_tolerance(distances, 1), abs=0.12
    )


def test_empty_masks_give_zero_or_missing_never_an_error():
    nothing, something = np.zeros((4, 4, 4), bool), np.ones((4, 4, 4), bool)
    assert np.isnan(score(nothing, Volume(nothing, np.eye(4)))["dice"])
    missed = score(nothing, Volume(something, np.eye(4)))
    assert (missed["dice"], missed["lesion_f1"], missed["surface_dice"]) == (0, 0, 0)
    assert np.isnan([missed["precision"], missed["hausdorff95_mm"]]).all()


@pytest.mark.parametrize("across", [0, 2])
def test_on_thick_slices_boundaries_are_taken_within_each_slice(across):
    """In 3D both masks are all boundary, and the hole is too small a share of them to show."""
    truth = np.zeros((110, 110, 3), np.uint8)
    truth[5:105, 5:105, 1] = 1
    found = truth > 0
    found[45:65, 45:65] = False
    truth, found = (np.moveaxis(mask, 2, across) for mask in (truth, found))
    scores = score(found, Volume(truth, np.diag([*np.insert([0.5, 0.5], across, 8), 1])))
    assert scores["hausdorff95_mm"] == pytest.approx(39 * 0.5)


def test_a_peers_mask_of_a_real_thick_scan_is_about_3_mm_off(real_data):
    folder = real_data / "wmh/derivatives"
    reference = load_labels(folder / "reference/sub-svd01/anat/sub-svd01_label-WMH_dseg.nii.gz")
    peer = load_mask(next(folder.glob("peers/sub-svd01/anat/*.nii.gz")))
    assert score(peer.data, reference)["hausdorff95_mm"] == pytest.approx(3, abs=0.5)
