"""Against real clusters."""

import shlex
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import psutil
import pytest

from smallvessel.interfaces.io.tables import read_table

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("cluster")]


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def jobs(toy, fields):
    """Those of this study, ended or not, in the order of their submission."""
    lines = slurm("squeue", "-h", "--states=all", "--sort=i", f"--format={fields}|%Z").splitlines()
    return [line.split("|")[:-1] for line in lines if str(toy.root) in line]


def drained(toy):
    toy.wait_for(lambda: not slurm("squeue", "-h"), 600)


def submit(toy, *options, **more):
    launcher = shlex.join([sys.executable, "-m", "toy_app"])
    return toy.run("--slurm", "--slurm-launcher", launcher, *options, **more)


def test_a_study_loses_a_job_and_is_finished_by_the_same_command(toy, monkeypatch):
    toy.subjects(4)[3].write_bytes(b"")
    monkeypatch.chdir(toy.root)
    (toy.root / "study.toml").write_text('wmh_threshold = 0.2\nslurm-partition = "short"\nslurm = true')
    options = ["--config-file", "study.toml", "-w", "cache", "--slurm-array-limit", 2]
    toy.order("sub-02.segment", "hang")
    first = submit(toy, *options, code=1)
    assert first.out.count("Submitted job") == 2 and "the file is empty" in first.err
    toy.hanging("sub-02.segment")
    toy.wait_for(lambda: toy.states()["sub-01"] == "done")
    status = toy.status()
    assert [state for state, _ in status.values()] == ["done", "running", "queued", "failed"]
    assert {tuple(job) for job in jobs(toy, "%P|%l|%m")} == {("short", "15:00", "2.50G")}

    repeated = submit(toy, *options, code=1)
    assert "Already in the queue: sub-02, sub-03" in repeated.out and "Submitted" not in repeated.out
    assert "with other options" in submit(toy, *options, "--sloppy", code=73).err

    slurm("scancel", status["sub-02"][1].split()[1].rstrip("."))
    drained(toy)
    state, reason = toy.status()["sub-02"]
    assert state == "failed" and "was cancelled" in reason and not toy.half_written()
    toy.order("sub-02.segment", None)
    toy.ran()
    assert submit(toy, *options, code=1).out.startswith("Submitted job")
    drained(toy)
    assert toy.ran() == ["sub-02.segment"] and toy.volumes() == {"sub-01": 2, "sub-02": 4, "sub-03": 6}
    assert "nothing to submit" in submit(toy, *options, code=1).out


def test_the_group_level_waits_for_the_array(toy):
    toy.subjects(1)
    submit(toy, "--slurm-then", "group", "--nprocs", 2, "--mem", "3G", "--slurm-args=--comment='a b'")
    assert toy.status()["group"][0] == "queued"
    drained(toy)
    assert jobs(toy, "%T|%C|%m|%k") == [["COMPLETED", "2", "3G", "a b"]] * 2
    assert toy.status()["group"][0] == "done" and "sub-01" in (toy.out / "group/markers.tsv").read_text()


def test_a_job_compares_a_later_visit_with_one_that_was_measured_before(toy, phantom):
    app = import_module("phantom_app")
    command = [toy.bids, toy.out, "participant", "--nprocs", 1]
    on_slurm = ["--slurm", "--slurm-launcher", shlex.join([sys.executable, "-m", "phantom_app"])]
    for label, radius, options in ((1, 4.5, []), (2, 6, on_slurm)):
        visit = phantom.make_visit(phantom.LESIONS | {phantom.GROWS: radius}, seed=label, degrees=3 * label)
        app.write_scan(visit, toy.bids / f"sub-01/ses-{label}/anat/sub-01_ses-{label}_FLAIR.nii.gz")
        assert toy.fork(app.run_command, [*command, *options]).wait().code == 0
    drained(toy)
    assert jobs(toy, "%T") == [["COMPLETED"]]
    (row,) = read_table(toy.out / "sub-01/sub-01_change.tsv")
    assert float(row["wmh_gained_ml"]) == pytest.approx(0.523, rel=0.2)  # the ball's true growth


def test_a_refused_submission_changes_no_state(toy):
    toy.subjects(1)
    toy.run()
    refused = submit(toy, "--slurm-partition", "absent", "--wmh-threshold", 0.1, code=64)
    assert "invalid partition" in refused.err and toy.states() == {"sub-01": "done"}


def test_a_job_that_never_started_is_told_and_spoils_the_old_results(toy):
    toy.subjects(1)
    toy.run()
    number = submit(toy, "--wmh-threshold", 0.1, "--slurm-args=--hold").out.split()[2].rstrip(":")
    assert "JobHeldUser" in toy.status()["sub-01"][1]
    slurm("scancel", number)
    assert toy.status()["sub-01"][0] == "failed" and toy.states() == {"sub-01": "missing"}


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_nipypes_plugins_pass_on_cores_and_memory(toy, plugin):
    toy.subjects(2)
    toy.order("sub-02.register", "crash")
    arguments = "{sbatch_args: --time=9, template: '#SBATCH --comment=ours'}"
    (toy.root / "plugin.yml").write_text(f"plugin: {plugin}\nplugin_args: {arguments}")
    options = ["--use-plugin", toy.root / "plugin.yml", "--nprocs", 2, "--omp-nthreads", 2]
    assert "ZeroDivisionError: a bug" in toy.run(*options, code=1).err
    assert toy.volumes() == {"sub-01": 5} and toy.states() == {"sub-01": "done", "sub-02": "failed"}
    asked = {name.rpartition(".")[2]: rest for name, *rest in jobs(toy, "%j|%C|%m|%l|%k")}
    assert asked["register"] == ["2", "2G", "9:00", "ours"] and asked["segment"][:2] == ["1", "820M"]
    drained(toy)


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_cancelled_jobs_fail_their_subject_and_ctrl_c_cancels_the_rest(toy, plugin):
    toy.subjects(2)
    (toy.root / "plugin.yml").write_text(f"plugin: {plugin}\nplugin_args: {{sbatch_args: --hold}}")
    command = toy.start("--use-plugin", toy.root / "plugin.yml")
    toy.wait_for(lambda: len(jobs(toy, "%i")) == (2 if plugin == "SLURM" else 10))
    slurm(
        "scancel", *(number for number, name in jobs(toy, "%i|%j") if "sub-01" in name and "register" in name)
    )
    toy.wait_for(lambda: toy.states()["sub-01"] == "failed")
    assert "of step register, was cancelled" in toy.status()["sub-01"][1]
    command.signal(signal.SIGINT)
    assert command.wait(60).code == 130
    assert {state for (state,) in jobs(toy, "%T")} == {"CANCELLED"}


def test_a_node_dies_in_the_middle_of_a_study_and_the_rerun_gives_the_same_files(
    toy, local_cluster, monkeypatch
):
    def results():
        paths = (path for path in toy.out.glob("sub-*/**/*.*") if path.parent.name != "log")
        return {path.relative_to(toy.out): path.read_bytes() for path in (*paths, *toy.out.glob("*.html"))}

    toy.subjects(2)
    toy.run()
    unbroken = results()
    toy.out = toy.root / "second"
    toy.order("sub-02.segment", "hang")
    with local_cluster(cores=1, nodes=2) as variables:
        monkeypatch.setenv("SLURM_CONF", variables["SLURM_CONF"])
        submit(toy, "--slurm-args=--no-requeue")
        worker = psutil.Process(toy.hanging("sub-02.segment"))
        node = worker.environ()["SLURMD_NODENAME"]
        step = next(parent for parent in worker.parents() if parent.name() == "slurmstepd")
        daemon = psutil.Process(int(Path(variables["SLURM_CONF"]).with_name(f"{node}.pid").read_text()))
        for process in (daemon, step, *step.children(recursive=True)):
            process.kill()
        slurm("scontrol", "update", f"nodename={node}", "state=down", "reason=killed")
        drained(toy)
        assert "lost with its node" in toy.status()["sub-02"][1] and toy.states()["sub-01"] == "done"
        toy.order("sub-02.segment", None)
        toy.ran()
        submit(toy, "--slurm-args=--no-requeue")
        drained(toy)
        assert {name for (name,) in jobs(toy, "%N")} >= {"n1", "n2"} - {node}
    assert toy.ran() == ["sub-02.segment"] and results() == unbroken
