import shlex

import numpy as np
import pytest

from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_labels, load_volume, save_volume
from smallvessel.pipelines.tools_cli import main
from smallvessel.reports.review.stacks import pack_slices


def test_only_changed_sessions_are_drawn_again(published, capsys):
    folders = [published.add(subject) for subject in ("01", "02", "03", "04")]
    published.review()
    capsys.readouterr()
    published.add("01", lesions=published.lesions[:1])
    (published.out / "review/sub-02/thumbnail.webp").unlink()
    folders[3].withdraw("wmh", folders[3].parts()["wmh"])
    published.review()
    assert [line.split()[1] for line in capsys.readouterr().err.splitlines()] == ["sub-01", "sub-02"]
    assert not (published.out / "review/sub-04").exists()


def test_the_pictures_of_someone_who_left_the_study_are_deleted(published):
    for subject in ("01", "02"):
        published.add(subject)
    published.review()
    (published.bids / "participants.tsv").write_text("participant_id\nsub-01\n")
    assert "sub-02" not in published.review().read_text()
    assert not (published.out / "review/sub-02").exists()


def test_a_damaged_session_does_not_stop_the_others(published, capsys):
    published.add("01")
    flair = published.add("02").file("anat/desc-preproc_FLAIR.nii.gz")
    flair.write_bytes(bytes(flair.stat().st_size))
    assert "unreadable" in published.review(code=1).read_text()
    assert flair.name in capsys.readouterr().err
    assert (published.out / "review/sub-01/volumes.js").exists()


def test_covariates_can_be_kept_out_of_the_page(published):
    published.add("01")
    (published.bids / "participants.tsv").write_text("participant_id\tarm\nsub-01\tplacebo\n")
    assert "placebo" in published.review().read_text()
    assert "placebo" not in published.review("--no-covariates").read_text()


def test_a_folder_without_results_is_refused(published, capsys):
    published.review(code=66)
    assert "Run the participant level first" in capsys.readouterr().err


def test_a_noisy_volume_is_packed_into_its_room():
    noise = np.random.default_rng(0).normal(120, 12, (100, 120, 30)).astype(np.uint8)
    assert len(pack_slices(noise, 1e9)["webp"]) > 150_000
    assert 30_000 < len(pack_slices(noise, 80_000)["webp"]) <= 80_000


def test_copies_for_editing_open_together_and_are_never_overwritten(published, tmp_path, capsys):
    for session in "12":
        published.add("01", session)
    edits = tmp_path / "my edits"
    assert main(["edit", published.out, "sub-01_ses-2", "-o", edits]) == 0
    _, _, flair, _, mask = shlex.split(capsys.readouterr().out.splitlines()[1])
    assert mask == str(edits / "sub-01/ses-2/anat/sub-01_ses-2_label-WMH_mask.nii.gz")
    assert ((load_volume(flair).data > 1.3) == load_labels(mask).data).all()
    save_volume(Volume(np.zeros(published.grid.shape, bool), published.grid.affine), mask)
    assert main(["edit", published.out, "01", "-o", edits]) == 0
    assert [load_labels(path).data.any() for path in sorted(edits.rglob("*_mask.nii.gz"))] == [True, False]


@pytest.mark.parametrize(
    ("session", "target", "code"),
    [("sub-02", "edits", 66), ("sub-01", "bids/sub-01", 64), ("01", "out é #1", 64)],
)
def test_a_wrong_request_for_editing_writes_nothing(published, tmp_path, session, target, code):
    published.add("01")
    before = set(tmp_path.rglob("*"))
    assert main(["edit", published.out, "sub-01", session, "-o", tmp_path / target]) == code
    assert set(tmp_path.rglob("*")) == before
