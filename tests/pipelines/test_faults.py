import errno
import os
import resource
import shutil
import signal

import psutil
import pytest

pytestmark = pytest.mark.slow


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("fault, words", [("die", "lack of memory"), ("crash", "ZeroDivisionError: a bug")])
def test_a_lost_worker_fails_its_subject_alone(toy, fault, words):
    toy.subjects(3)
    toy.order("sub-02.segment", fault)
    assert words in toy.run("--nprocs", 2, code=1).err
    assert toy.volumes() == {"sub-01": 5, "sub-03": 15}
    state, reason = toy.status()["sub-02"]
    assert state == "failed" and words in reason
    assert [("a bug" in path.read_text()) for path in toy.out.glob("logs/crash*.txt")] == [True] * (
        fault == "crash"
    )
    toy.order("sub-02.segment", None)
    toy.ran()
    toy.run()
    assert toy.ran() == ["sub-02.segment"] and set(toy.states().values()) == {"done"}


def test_stop_on_first_crash(toy):
    toy.subjects(2)
    toy.order("sub-01.register", "crash")
    assert "Not finished: sub-02" in toy.run("--nprocs", 1, "--stop-on-first-crash", code=1).err
    assert toy.ran() == ["sub-01.register"]


@pytest.mark.parametrize("number, code", [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_stopped_run_leaves_no_worker_and_goes_on_later(toy, number, code):
    toy.subjects(2)
    toy.order("sub-02.segment", "hang")
    command = toy.start("--nprocs", 1)
    worker = toy.hanging("sub-02.segment")
    command.signal(number) if number == signal.SIGINT else os.kill(command.process.pid, number)
    assert command.wait(30).code == code and (code < 0 or "run the same command" in command.err)
    toy.wait_for(lambda: is_gone(worker), 30)
    assert toy.states() == {"sub-01": "done", "sub-02": "failed"}
    toy.order("sub-02.segment", None)
    toy.ran()
    toy.run()
    assert toy.ran() == ["sub-02.segment"] and toy.volumes() == {"sub-01": 5, "sub-02": 10}


def on_second_copy(fault):
    """Interrupt the publishing of a part after one file is out, and the next half written."""

    def patch():
        copy = shutil.copyfile

        def faulty(source, target):
            copy(source, target)
            if "desc-second" in str(target):
                fault()

        shutil.copyfile = faulty

    return patch


def test_a_run_killed_while_it_publishes_is_mended(toy):
    toy.subjects(1)
    toy.run(before=on_second_copy(lambda: os.killpg(0, signal.SIGKILL)), code=-9)
    assert toy.half_written() and toy.states() == {"sub-01": "failed"}
    toy.run()
    assert not toy.half_written() and toy.volumes() == {"sub-01": 5}


def test_a_full_output_disk_ends_the_run_and_leaves_no_half_of_a_part(toy):
    def full():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    toy.subjects(3)
    assert "the disk is full" in toy.run("--nprocs", 1, before=on_second_copy(full), code=73).err
    assert toy.ran() == ["sub-01.register"] and not [p for p in toy.out.glob("sub-*/**/*") if p.is_file()]
    toy.run()
    assert len(toy.ran()) == 5 and len(toy.volumes()) == 3


@pytest.mark.parametrize("most_bytes", [300, 100_000])
def test_files_that_cannot_grow_end_the_run(toy, most_bytes):
    toy.subjects(2)
    limited = toy.run(before=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes,) * 2), code=73)
    assert "Free some space" in limited.err and not toy.half_written()
    toy.run()
    assert toy.volumes() == {"sub-01": 5, "sub-02": 10}


def test_two_runs_share_folders_but_not_subjects(toy):
    toy.subjects(2)
    toy.order("sub-01.register", "hang")
    first = toy.start("--participant-label", "01")
    toy.hanging("sub-01.register")
    assert "another smallvessel run is working on sub-01" in toy.run(code=73).err
    toy.run("-w", toy.root / "other", code=73)
    toy.run("--participant-label", "02")
    assert toy.states() == {"sub-01": "running", "sub-02": "done"}
    out, toy.out = toy.out, toy.root / "second"
    toy.run("-w", toy.work, code=73)
    toy.out = out
    toy.order("sub-01.register", None)
    assert first.wait().code == 0 and toy.volumes() == {"sub-01": 5, "sub-02": 10}


def test_bad_scans_are_named_and_the_rest_finish(toy):
    good = toy.subjects(1)[0]
    bad = {
        "truncated": toy.image("sub-02_FLAIR.nii", shape=(20, 20, 20)),
        "the file is empty": toy.image("sub-03_FLAIR.nii.gz"),
        "2D": toy.image("sub-04_FLAIR.nii.gz", shape=(9, 9)),
        "no FLAIR or diffusion": toy.image("sub-05_T2w.nii.gz").parents[1],
        "datalad get": toy.image("sub-06_FLAIR.nii.gz"),
        "lies in the folder of sub-07": toy.image("sub-07/anat/sub-01_FLAIR.nii.gz"),
        "not a BIDS label": toy.image("sub-08_old/anat/sub-08_FLAIR.nii.gz").parents[1],
    }
    os.truncate(bad["truncated"], 2000)
    os.truncate(bad["the file is empty"], 0)
    bad["datalad get"].unlink()
    bad["datalad get"].symlink_to(good.with_name("absent"))
    lines = toy.run(code=1).err.splitlines()
    for cause, path in bad.items():
        assert any(cause in line and f"{path}: " in line for line in lines), cause
    assert [path.name for path in toy.out.glob("sub-*/")] == ["sub-01"] and not toy.half_written()
    assert list(toy.states().values()) == ["done"] + ["failed"] * 7
    toy.run("--participant-label", "02", "03", code=65)
    toy.run("--participant-label", "05", code=66)


def test_graph_and_resources_are_written_under_linear(toy):
    toy.subjects(1)
    (plugin := toy.root / "plugin.yml").write_text("plugin: Linear")
    toy.run("--use-plugin", plugin, "--write-graph", "--resource-monitor")
    assert 'anatomy.register" -> "participant.sub-01' in next(toy.out.glob("logs/*.dot")).read_text()
    assert len(next(toy.out.glob("logs/*_resources.tsv")).read_text().splitlines()) == 1 + 5
