import json
import os
import shutil

import pytest

from smallvessel.interfaces.publishing import records
from smallvessel.pipelines.cli import parse_arguments
from smallvessel.pipelines.options.participant import settings_from
from smallvessel.pipelines.state.latest_settings import options_digest
from smallvessel.pipelines.state.published import list_sessions
from smallvessel.pipelines.state.visits import list_across

pytestmark = pytest.mark.slow

BOTH = ["sub-01.register", "sub-01.segment"]


def nodes(command):
    """Every node that a verbose run has run."""
    return [line.rpartition(".")[2] for line in command.err.splitlines() if line.startswith("Running ")]


def test_nothing_changed_runs_no_node_even_without_the_cache(toy):
    toy.subjects(2)
    toy.run("--nprocs", 1)
    assert toy.volumes() == {"sub-01": 5, "sub-02": 10} and len(toy.ran()) == 4
    dates = {path: path.stat().st_mtime_ns for path in toy.out.glob("sub-*/**/*.*")}
    shutil.rmtree(toy.work)
    again = toy.run("-v", "--nprocs", 2, "--mem", "3G", "--omp-nthreads", 2)
    assert nodes(again) == [] and "2 already up to date" in again.out
    assert dates == {path: path.stat().st_mtime_ns for path in dates}


def test_a_setting_redoes_only_what_it_steers(toy):
    scan = toy.subjects(1)[0]
    toy.run("--nprocs", 1)
    toy.ran()
    os.utime(scan, (1e9, 1e9))
    changed = toy.run("-v", "--wmh-threshold", 0.3, "--nprocs", 2, "--mem", "2G")
    assert nodes(changed) == ["segment", "publish_wmh", "summary"] and toy.volumes() == {"sub-01": 3}
    toy.ran()
    toy.run("--wmh-threshold", 0.3, "--random-seed", 1)
    assert toy.ran() == BOTH


def test_new_content_of_the_same_size_and_date_is_noticed(toy):
    scan = toy.image("sub-01_FLAIR.nii", 10)
    before = scan.stat()
    toy.run()
    toy.image("sub-01_FLAIR.nii", 30)
    os.utime(scan, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert toy.states() == {"sub-01": "stale"}
    toy.run()
    assert toy.volumes() == {"sub-01": 15}


def test_a_moved_dataset_is_not_processed_again(toy):
    toy.subjects(1)
    toy.run("--clean-work-dir")
    assert toy.ran() == BOTH and not list(toy.work.glob("participant/sub-*"))
    toy.bids = shutil.copytree(toy.bids, toy.root / "copy", copy_function=shutil.copyfile)
    assert toy.states() == {"sub-01": "done"}
    assert nodes(toy.run("-v")) == ["summary"]


def test_a_new_revision_is_run_and_makes_the_others_stale(toy):
    import toy_app

    toy.subjects(3)
    toy.run()
    toy.ran()

    def upgrade():
        from smallvessel.pipelines.participant import planning

        toy_app.Segment.revision, planning.code_stamp = 2, lambda: "newer"

    toy.run("--participant-label", "sub-02", before=upgrade)
    assert toy.ran() == ["sub-02.segment"] and list(toy.states().values()) == ["stale", "done", "stale"]


def test_judging_a_study_reads_each_record_once(toy, monkeypatch):
    for name in ("sub-01_ses-1", "sub-01_ses-2", "sub-02"):
        toy.image(f"{name}_FLAIR.nii.gz")
    toy.run()
    read, read_versioned = [], records.read_versioned
    monkeypatch.setattr(records, "read_versioned", lambda path: read.append(path) or read_versioned(path))
    list_across(list_sessions(toy.out, toy.bids), toy.bids)
    assert sorted(read) == sorted(toy.out.glob("sub-*/**/log/*.json")) and len(read) == 6


def test_the_results_of_a_scan_that_is_gone_go_too_and_leave_the_others_current(toy):
    def diffusion_stands_in():
        import toy_app

        from smallvessel.reports import diffusion
        from smallvessel.workflows import branches

        branches.init_diffusion_wf, branches.check_session = toy_app.diffusion_wf, lambda *_: None
        diffusion.sections = lambda _: []

    flair = toy.image("sub-01_FLAIR.nii.gz")
    toy.image("sub-01/dwi/sub-01_dwi.nii.gz", 7)
    toy.run(before=diffusion_stands_in)
    flair.unlink()
    toy.run(before=diffusion_stands_in)
    assert toy.states() == {"sub-01": "done"} and not list(toy.out.glob("sub-01/anat/*"))


@pytest.mark.parametrize(
    "name, redone",
    [
        ("sub-01/anat/sub-01_desc-wmh_toy.txt", ["publish_wmh", "summary"]),
        ("sub-01/anat/sub-01_desc-first_toy.json", ["publish_anatomy", "summary"]),
        ("sub-01/log/wmh.json", ["publish_wmh", "summary"]),
        ("sub-01/sub-01_markers.tsv", ["summary"]),
        ("sub-01.html", ["summary"]),
        ("logs/sub-01.json", ["summary"]),
    ],
)
def test_a_deleted_or_emptied_output_is_restored(toy, name, redone):
    toy.subjects(1)
    toy.run()
    for harm in (os.remove, lambda path: os.truncate(path, 0)):
        harm(toy.out / name)
        assert nodes(toy.run("-v")) == redone
        assert (toy.out / name).stat().st_size and toy.volumes() == {"sub-01": 5}


def test_without_the_cache_only_the_ancestors_of_a_lost_output_run(toy):
    toy.subjects(1)
    toy.run("--clean-work-dir")
    (toy.out / "sub-01/anat/sub-01_desc-first_toy.txt").unlink()
    assert toy.states() == {"sub-01": "stale"}
    assert nodes(toy.run("-v")) == ["register", "publish_anatomy", "summary"]


def test_without_the_cache_a_step_reads_what_is_published(toy):
    toy.subjects(1)
    toy.run("--clean-work-dir")
    changed = toy.run("-v", "--wmh-threshold", 0.2)
    assert nodes(changed) == ["segment", "publish_wmh", "summary"] and toy.volumes() == {"sub-01": 2}


def test_a_cache_that_a_cleaner_has_thinned_is_rebuilt(toy):
    toy.subjects(1)
    toy.run()
    toy.ran()
    next(toy.work.rglob("register/table.txt")).unlink()
    toy.run("--wmh-threshold", 0.2)
    assert toy.ran() == BOTH and toy.volumes() == {"sub-01": 2}


def test_earlier_settings_and_inputs_never_count_as_current(toy):
    scans = toy.subjects(4)
    toy.run()
    toy.image("sub-02_FLAIR.nii.gz", 7)
    scans[2].unlink()
    scans[3].unlink()
    scans[3].symlink_to("dropped-by-datalad")
    assert list(toy.states().values()) == ["done", "stale", "stale", "done"]
    toy.run("--participant-label", "02", "--wmh-threshold", 0.1)
    assert list(toy.states().values()) == ["stale", "done", "stale", "stale"]
    assert "other settings" in toy.status()["sub-01"][1]


def test_asking_again_for_the_earlier_settings_makes_their_results_current(toy):
    toy.subjects(2)
    toy.run()
    toy.run("--participant-label", "02", "--wmh-threshold", 0.1)
    assert nodes(toy.run("-v", "--participant-label", "01")) == []
    assert toy.states() == {"sub-01": "done", "sub-02": "stale"}


@pytest.mark.parametrize("flag", ["--fix-bvecs", "--save-streamlines", "--denoise"])
def test_only_options_for_single_subjects_may_differ_within_a_study(flag):
    usual, other = (settings_from(parse_arguments(["a", "b", "participant", *more])) for more in ([], [flag]))
    assert (options_digest("connectome", usual) == options_digest("connectome", other)) == (
        flag != "--denoise"
    )


def test_subjects_that_a_stopped_run_never_reached_are_not_current(toy):
    toy.subjects(7)  # one more than a core's batch
    toy.run("--nprocs", 2)
    toy.order("sub-01.segment", "hang")
    stopped = toy.start("--wmh-threshold", 0.1, "--nprocs", 1)
    toy.hanging("sub-01.segment")
    assert [toy.status()[name][0] for name in ("sub-01", "sub-07")] == ["running", "queued"]
    stopped.signal(9)
    stopped.wait()
    assert "done" not in toy.states().values()
    assert nodes(toy.run("-v", "--participant-label", "07")) == []
    assert toy.states()["sub-07"] == "done"


def test_asking_for_a_pipeline_that_a_subject_cannot_have_spoils_nothing(toy):
    toy.subjects(1)
    toy.run()
    assert "no diffusion scan" in toy.run("--pipelines", "diffusion", code=66).err
    assert toy.states() == {"sub-01": "done"}


def test_a_session_that_stays_refused_makes_the_others_run_no_node(toy):
    toy.image("sub-01_ses-1_FLAIR.nii.gz")
    toy.image("sub-01_ses-2_FLAIR.nii.gz").write_bytes(b"")
    toy.run(code=1)
    assert "the file is empty" in (toy.out / "sub-01.html").read_text()
    again = toy.run("-v", code=1)
    assert nodes(again) == [] and "the file is empty" in again.err


def test_the_users_masks_are_used_and_followed(toy):
    toy.subjects(2)
    masks = toy.root / "masks"
    toy.image("sub-01_label-WMH_mask.nii.gz", 3, top=masks)
    toy.image("sub-01_space-MNI152NLin6Asym_label-WMH_mask.nii.gz", 9, top=masks)
    assert "no WMH mask for sub-02" in toy.run("-d", f"manual={masks}").err
    assert toy.volumes() == {"sub-01": 30, "sub-02": 10}
    toy.ran()
    toy.image("sub-01_label-WMH_mask.nii.gz", 4, top=masks)
    assert toy.states() == {"sub-01": "stale", "sub-02": "done"}
    toy.run("-d", masks)
    assert toy.ran() == ["sub-01.segment"] and toy.volumes()["sub-01"] == 40
    toy.image("sub-01_desc-other_label-WMH_mask.nii.gz", 4, top=masks)
    assert "2 WMH masks fit" in toy.run("-d", masks, code=1).err
    (toy.root / "nothing").mkdir()
    assert "holds no WMH masks" in toy.run("-d", toy.root / "nothing", code=66).err


def test_reports_only_needs_neither_scans_nor_settings_nor_cache(toy):
    toy.run("--reports-only", code=66)
    scans = toy.subjects(2)
    toy.run("--wmh-threshold", 0.2, "--clean-work-dir")
    report = (toy.out / "sub-01.html").read_text()
    for path in (*scans, toy.out / "sub-01.html", toy.out / "sub-02/anat/sub-02_desc-wmh_toy.txt"):
        path.unlink()
    done = toy.run("-v", "--reports-only", code=1)
    assert nodes(done) == ["summary"] and "Failed sub-02" in done.err
    assert (toy.out / "sub-01.html").read_text() == report and toy.volumes()["sub-01"] == 2


@pytest.mark.parametrize("name", ["logs/sub-01.json", "sub-01/log/wmh.json", "dataset_description.json"])
def test_newer_formats_are_refused(toy, name):
    toy.subjects(1)
    toy.run()
    content = json.loads((toy.out / name).read_text()) | {"format_version": 2, "SmallvesselFormatVersion": 2}
    (toy.out / name).write_text(json.dumps(content))
    assert "Upgrade smallvessel" in toy.run(code=65).err
