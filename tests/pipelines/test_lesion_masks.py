"""Finding the masks of lesions to exclude, and sessions with a T1w alone."""

import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.pipelines.dataset.images import find_images
from smallvessel.pipelines.dataset.sessions import build_session, check_derivatives, runnable_labels
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.workflows.branches import check_anatomy


def session(toy, label=None, pipelines=("wmh",), **more):
    run = RunSettings(toy.bids, toy.out, toy.work, **more)
    check_derivatives(run)
    return build_session(find_images(run)[0], label, run, pipelines)


def names(found):
    return [mask.path.name for mask in found.lesion_masks]


@pytest.mark.parametrize("pipelines", [("wmh",), ("diffusion",)])
@pytest.mark.parametrize("label", [1, 2])
def test_every_source_is_taken_whatever_the_pipelines(toy, pipelines, label):
    toy.image("sub-01_FLAIR.nii.gz")
    masks = [
        toy.image("sub-01_label-lesion_roi.nii.gz", 1),
        toy.image("sub-01_label-lesion_mask.nii", 1, top=toy.root / "infarcts"),
        toy.image("sub-01_label-WMH_mask.nii.gz", label, top=toy.root / "drawn"),
    ]
    found = session(toy, pipelines=pipelines, derivatives=(toy.root / "infarcts", toy.root / "drawn"))
    assert [mask.path for mask in found.lesion_masks] == masks[: label + 1]
    assert len(set(found.files)) == len(found.files)


def test_no_mask_is_passed_over_in_silence(toy):
    toy.image("sub-01_run-2_FLAIR.nii.gz")
    used = toy.image("sub-01_run-2_label-lesion_roi.nii.gz", 1).name
    others = ["run-1_label-lesion_roi", "space-MNI152NLin6Asym_label-lesion_roi", "lesionmask"]
    others = [toy.image(f"sub-01_{words}.nii.gz", 1).name for words in others]
    found = session(toy)
    assert names(found) == [used]
    assert all(name in " ".join(found.notes) for name in others)


def test_a_lone_mask_on_another_grid_is_refused_before_anything_runs(toy):
    toy.image("sub-01_FLAIR.nii.gz")
    toy.image("sub-01_space-MNI152NLin6Asym_label-lesion_roi.nii.gz", 1, shape=(7, 7, 7))
    with pytest.raises(InputError, match="no known grid"):
        check_anatomy(session(toy))


def test_a_borrowed_t1w_brings_its_mask(toy):
    toy.image("sub-01_ses-1_T1w.nii.gz")
    mask = toy.image("sub-01_ses-1_label-lesion_roi.nii.gz", 1)
    toy.image("sub-01/ses-2/dwi/sub-01_ses-2_dwi.nii.gz")
    assert names(session(toy, "2", ("diffusion",))) == [mask.name]


def test_a_mask_that_is_added_later_makes_the_results_stale(toy):
    toy.subjects(1)
    toy.run()
    toy.image("sub-01_label-hippocampus_roi.nii.gz", 1)
    assert set(toy.states().values()) == {"done"}
    toy.image("sub-01_label-lesion_roi.nii.gz", 1)
    assert set(toy.states().values()) == {"stale"}


def test_a_t1w_alone_is_run_with_a_note(toy):
    toy.image("sub-01_T1w.nii.gz")
    run = RunSettings(toy.bids, toy.out, toy.work)
    assert runnable_labels(find_images(run)[0], run, ["wmh"]) == [None]
    assert "no FLAIR" in " ".join(session(toy).notes)
