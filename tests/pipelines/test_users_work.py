"""No run loses what the user has made, or deletes a file that it did not write."""

import json
import shutil

import pytest
from nipype import IdentityInterface, Node

from smallvessel.interfaces.io.tables import read_table

pytestmark = pytest.mark.slow


@pytest.fixture
def masks(toy):
    toy.subjects(2)
    toy.image("sub-01_label-WMH_mask.nii.gz", 3, top=toy.root / "masks")
    toy.run("-d", toy.root / "masks")
    assert toy.volumes() == {"sub-01": 30, "sub-02": 10}
    toy.ran()
    return toy.root / "masks"


def test_masks_are_remembered_until_they_are_forgotten(toy, masks):
    toy.run()
    assert "keeps" in toy.run("--wmh-threshold", 0.1).err
    assert toy.volumes() == {"sub-01": 30, "sub-02": 2}
    toy.order("sub-01.register", "crash")
    toy.run("--random-seed", 1, code=1)  # which withdraws the records that name the mask
    toy.order("sub-01.register", None)
    toy.run()
    assert toy.volumes()["sub-01"] == 30
    for options in (["--forget-derivatives"], []):
        toy.run(*options)
        assert toy.volumes()["sub-01"] == 5


def test_the_first_releases_outputs_remember_their_masks(toy, masks):
    path = toy.out / "logs/sub-01.json"
    path.write_text(json.dumps({"format_version": 1, "sessions": {"": {"state": "done", "request": "0"}}}))
    toy.run()
    assert toy.volumes()["sub-01"] == 30


def test_a_second_folder_adds_to_the_first_or_takes_its_place(toy, masks):
    later = toy.bids / "derivatives/later"
    toy.image("sub-02_label-WMH_mask.nii.gz", 4, top=later)
    toy.run("-d", later)
    assert toy.volumes() == {"sub-01": 30, "sub-02": 80}
    links = json.loads((toy.out / "dataset_description.json").read_text())["DatasetLinks"]
    assert (links["derivatives1"], links["derivatives2"]) == (masks.as_uri(), later.as_uri())
    toy.image("sub-01_label-WMH_mask.nii.gz", 5, top=later)
    for options in (["-d", later], []):
        toy.run(*options)
        assert toy.volumes() == {"sub-01": 50, "sub-02": 80}


def test_a_mask_that_has_moved_stops_its_session_until_it_is_found(toy, masks):
    moved = masks.rename(masks.with_name("elsewhere"))
    state, reason = toy.status()["sub-01"]
    assert state == "stale" and "moved or gone" in reason
    assert "--forget-derivatives" in toy.run(code=1).err and toy.volumes()["sub-01"] == 30
    toy.run("-d", moved)
    assert toy.ran() == [] and toy.states()["sub-01"] == "done"


@pytest.mark.parametrize("name", ["anat/sub-01_desc-wmh_toy.txt", "sub-01_markers.tsv"])
def test_an_edit_of_the_same_size_is_noticed_and_kept(toy, name):
    toy.subjects(1)
    toy.run()
    path = toy.out / "sub-01" / name
    path.write_text(edit := path.read_text().replace("5", "7"))
    state, reason = toy.status()["sub-01"]
    assert state == "stale" and path.name in reason and path.name in toy.run("--dry-run").out
    toy.run(level="group", code=66)
    assert "is kept as" in toy.run().err
    assert [kept.read_text() for kept in toy.out.glob(f"set-aside/*/sub-01/{name}")] == [edit]
    assert toy.volumes() == {"sub-01": 5} and toy.states() == {"sub-01": "done"}


@pytest.mark.parametrize("name", ["sub-01.html", "sub-01/sub-01_markers.tsv", "sub-01/sub-01_markers.json"])
def test_a_file_cut_short_is_not_up_to_date(toy, name):
    toy.image("sub-01_FLAIR.nii.gz", 25)
    toy.run()
    whole = (toy.out / name).read_bytes()
    (toy.out / name).write_bytes(whole[:-3])
    assert toy.states() == {"sub-01": "stale"} and "cut short" in toy.run("--dry-run").out
    toy.run()
    assert (toy.out / name).read_bytes() == whole


def test_a_cached_file_cut_short_is_not_published(toy):
    toy.subjects(1)
    toy.run()
    published = toy.out / "sub-01/anat/sub-01_desc-wmh_toy.txt"
    whole = published.read_text()
    published.unlink()
    next(toy.work.rglob("segment/table.txt")).write_text(whole[:1])
    toy.run()
    assert published.read_text() == whole


def test_cleaning_leaves_what_others_put_in_the_work_folder(toy):
    toy.subjects(2)
    toy.run()
    node = next(toy.work.glob("participant/sub-01/*/wmh/segment"))
    names = ["group/notes.txt", "group/cohort-2019.json", f"group/cohort-{'0' * 16}.json", "group/mine/a.txt"]
    theirs = [*(toy.work / name for name in names), toy.work / "participant/sub-01/notes.txt", node / "a.txt"]
    for path in theirs:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    Node(IdentityInterface(["x"], False), "sum", base_dir=str(toy.work / "group")).run()  # another program's
    theirs = [*(path for path in toy.work.glob("group/sum/**/*") if path.is_file()), *theirs]
    toy.run("--wmh-threshold", 0.1, "--clean-work-dir")
    toy.run("--clean-work-dir", "--nprocs", 1, level="group")
    left = {path for path in toy.work.rglob("*") if path.is_file()}
    assert left == {*theirs[:-1], node.with_name("segment-kept") / "a.txt", toy.work / ".locks"}


def test_a_folder_of_the_users_is_not_taken_for_a_steps_cache(toy):
    toy.subjects(2)
    toy.run()
    toy.run("--nprocs", 1, level="group")
    node = next(path for path in toy.work.glob("group/*/_node.pklz")).parent
    shutil.rmtree(node)
    node.mkdir()
    (node / "mine.txt").write_text("mine")
    assert "did not write" in toy.run(level="group", code=73).err and (node / "mine.txt").exists()


def test_who_has_left_the_study_is_in_no_table_and_who_is_archived_stays(toy):
    scans = toy.subjects(4)
    toy.run()
    scans[3].unlink()  # its empty folders stay
    (toy.bids / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    for name in ("sub-02", "sub-03"):
        shutil.rmtree(toy.bids / name)
    assert list(toy.states().values()) == ["done", "done", "removed", "removed"]
    told = toy.run("--nprocs", 1, "--exclude", "sub-03", level="group").err
    assert "scans of sub-02 are not in the dataset" in told and "--exclude sub-03" in told
    assert [row["participant_id"] for row in read_table(toy.out / "group/markers.tsv")] == [
        "sub-01",
        "sub-02",
    ]


@pytest.mark.parametrize("what_stays", [None, "func/sub-01_ses-two_task-rest_bold.nii.gz"])
def test_a_removed_session_leaves_the_report_and_is_set_aside(toy, what_stays):
    for label in ("one", "two"):
        toy.image(f"sub-01_ses-{label}_FLAIR.nii.gz")
    toy.run()
    shutil.rmtree(toy.bids / "sub-01/ses-two")
    if what_stays:
        toy.image(f"sub-01/ses-two/{what_stays}")
    assert toy.states()["sub-01_ses-two"] == "removed"
    toy.run()
    assert toy.states() == {"sub-01_ses-one": "done"} and list(
        toy.out.glob("set-aside/*/sub-01/ses-two/anat/*")
    )
    assert "ses-two" not in (toy.out / "sub-01.html").read_text()
