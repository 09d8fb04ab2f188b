"""What needs no cluster. SLURM's commands are stand-ins here, or absent."""

import os
import re
import shlex
import subprocess

import pytest

from smallvessel.pipelines.cli import main, parse_arguments
from smallvessel.pipelines.slurm import commands as slurm_commands
from smallvessel.pipelines.slurm.records import EXIT_LINE, Task, latest_fates


@pytest.fixture(autouse=True)
def stand_in(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(folder))

    def write(name, output, code=0):
        (folder / name).write_text(f"#!/bin/sh\necho {shlex.quote(output)} >&{1 + bool(code)}\nexit {code}")
        (folder / name).chmod(0o755)

    return write


def dry_run(toy, capsys, *options):
    """Each script, with the arguments of its sbatch."""
    assert main([toy.bids, toy.out, "participant", "--slurm", "--dry-run", *options]) == 0
    assert not toy.out.exists()
    blocks = [block.split("\n", 1) for block in capsys.readouterr().out.split("# sbatch ")[1:]]
    return [(shlex.split(arguments), script) for arguments, script in blocks]


def test_a_task_gets_the_users_options_word_for_word(toy, capsys):
    toy.subjects(2)
    options = ["--site-column=-`x` $(y)", "--participant-label", "01", "02", "--mem", "5G", "--sloppy"]
    ((_, script),) = dry_run(toy, capsys, *options, "--slurm-launcher", r"printf '%s\n'")
    task = subprocess.run(["/bin/bash", "-c", script], env={"SLURM_ARRAY_TASK_ID": "1"}, capture_output=True)
    *words, last = os.fsdecode(task.stdout).splitlines()
    args = parse_arguments(words)
    assert (args.bids_dir, args.work_dir, args.participant_label) == (toy.bids, toy.work, ["02"])
    assert (args.site_column, args.sloppy, args.slurm, args.mem) == ("-`x` $(y)", True, False, None)
    assert last == f"{EXIT_LINE} 0" and "#SBATCH --mem=5120M" in script


@pytest.mark.parametrize(
    "config, arrays",
    [
        (None, ["0-4%3"]),
        ("MaxArraySize            = 3", ["0-2%3", "0-1%3"]),
        ("MaxArraySize = 99\nSchedulerParameters = defer,max_array_tasks=4", ["0-3%3", "0-0%3"]),
        ("MaxArraySize = 0", [None] * 5),
    ],
)
def test_arrays_are_split_and_the_group_waits_for_all(toy, capsys, stand_in, config, arrays):
    toy.subjects(5)
    if config:
        stand_in("scontrol", config)
    options = ["--slurm-array-limit", 3, "--slurm-then", "group", "--slurm-account", "lab"]
    *parts, (group, _) = dry_run(toy, capsys, *options, "--slurm-args=--mem-per-cpu=2G -d afterok:7")
    assert [(re.findall("--array=(.*)", script) or [None])[0] for _, script in parts] == arrays
    names = ":".join(f"<1-participant-{number}>" for number in range(1, len(parts) + 1))
    assert group[2:-1] == ["--account=lab", f"--dependency=afterok:7,afterany:{names}", "--mem-per-cpu=2G"]
    assert all("--mem=" not in script for _, script in parts)
    assert all("afterany:<1-participant-" in arguments[3] for arguments, _ in parts[1:])


def test_more_work_gets_more_time_and_memory(toy, capsys):
    def size():
        return [int(found) for found in re.findall(r"(?:time|mem)=(\d+)", dry_run(toy, capsys)[0][1])]

    toy.image("sub-01_ses-1_FLAIR.nii.gz")
    small = size()
    toy.image("sub-01_ses-2_FLAIR.nii", shape=(280, 280, 280))
    assert all(more > less for more, less in zip(size(), small, strict=True))


def test_a_later_level_that_must_fail_is_refused_at_submission(toy):
    toy.subjects(1)
    assert "needs --controls" in toy.run("--slurm", "--slurm-then", "harmonize", code=64).err
    toy.run("--slurm", "--slurm-then", "group", "--model", "no formula", code=64)
    assert not toy.out.exists()


def test_without_slurm_nothing_is_left_waiting(toy):
    toy.subjects(1)
    assert "there is no sbatch" in toy.run("--slurm", code=64).err
    assert toy.states() == {"sub-01": "missing"} and "no markers" in toy.status()["sub-01"][1]


def test_the_time_limits_of_partitions(stand_in):
    stand_in("sinfo", "main* 1-02:03:00\nshort 15:00\nday 8:00:00\nendless infinite")
    limits = [slurm_commands.max_minutes(name) for name in (None, "short", "day,main", "endless")]
    assert limits == [1563, 15, 480, None]


@pytest.mark.parametrize(
    "output, state, words",
    [
        (None, "failed", "before it started"),
        (f"{EXIT_LINE} 0\n", "done", ""),
        (f"smallvessel: error: the disk is full.\n{EXIT_LINE} 73\n", "failed", "the disk is full"),
        (
            "slurmstepd: error: *** JOB 5 ON n1 CANCELLED AT 2026 DUE TO TIME LIMIT ***",
            "failed",
            "out of time",
        ),
        ("slurmstepd: error: Detected 1 oom_kill event in StepId=5.batch.", "failed", "out of memory"),
        ("slurmstepd: error: *** JOB 5 ON n1 CANCELLED AT 2026 ***", "failed", "was cancelled"),
    ],
)
def test_a_job_that_slurm_has_forgotten_is_judged_by_its_output(tmp_path, stand_in, output, state, words):
    task = Task("sub-01", "5_0", "", tmp_path)
    if output:
        task.output.write_text(output)
    for answer in (("slurm_load_jobs error: Invalid job id specified", 1), ("5_0|RUNNING|None|/anothers", 0)):
        stand_in("squeue", *answer)
        found = latest_fates([task])["sub-01"]
        assert found[0] == state and words in found[1]


def test_a_failing_squeue_is_not_taken_for_the_end_of_a_job(tmp_path, stand_in, monkeypatch):
    from smallvessel.pipelines.engine import slurm_plugins

    stand_in("squeue", "Unable to contact slurm controller", 1)
    assert latest_fates([Task("sub-01", "5", "", tmp_path)])["sub-01"][0] == "unknown"
    monkeypatch.setattr(slurm_plugins, "_QUEUE_SECONDS", 0)
    monkeypatch.setattr(slurm_plugins, "_FILE_LAG_SECONDS", 0)
    jobs = slurm_plugins.NodeJobs({})
    jobs.open["5"] = slurm_plugins._Job(type("Node", (), {"name": "track"}), tmp_path / "track.pklz")
    assert jobs.outcome("5") is None
    stand_in("squeue", "5|TIMEOUT|TimeLimit|/work")
    assert "of step track, ran out of time" in jobs.outcome("5")


@pytest.mark.parametrize(
    "options, variable, minutes",
    [
        (["--slurm-args=-p short"], None, 15),
        (["--slurm-partition", "main", "--slurm-args=--qos=x --partition=short"], None, 15),
        ([], "short", 15),
        (["--slurm-partition", "main"], "short", 5),
    ],
)
def test_the_time_limit_is_that_of_the_partition_that_sbatch_takes(
    toy, capsys, stand_in, monkeypatch, options, variable, minutes
):
    toy.subjects(1)
    stand_in("sinfo", "main* 5:00\nshort 15:00")
    monkeypatch.setenv("SBATCH_PARTITION", variable or "")
    assert f"--time={minutes}\n" in dry_run(toy, capsys, *options)[0][1]


def test_a_job_on_another_cluster_is_followed_there(toy, stand_in, tmp_path):
    toy.subjects(1)
    stand_in("sbatch", "4242;other")
    options = ["--slurm", "--slurm-args=--clusters=other"]
    assert "Submitted job 4242" in toy.run(*options).out
    (folder,) = toy.out.glob("logs/slurm/*")
    there = f"printf 'CLUSTER: other\\n4242_0|PENDING|Priority|/{folder.name}\\n'"
    (tmp_path / "bin/squeue").write_text(f'#!/bin/sh\ncase "$*" in *--clusters=other*) {there};; esac')
    (tmp_path / "bin/squeue").chmod(0o755)
    assert toy.status()["sub-01"] == ("queued", "Job 4242_0 waits (Priority).")
    assert "Submitted" not in toy.run(*options).out
