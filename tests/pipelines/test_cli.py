import json
import os
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.pipelines.cli import main, parse_arguments
from smallvessel.pipelines.engine.limits import available_cores, available_memory_gb
from smallvessel.pipelines.engine.plugins import read_plugin

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def parsed(*options):
    return parse_arguments(["/bids", "/out", "participant", *map(str, options)])


@pytest.mark.parametrize("module, option", [("cli", "--help"), ("cli", "--version"), ("tools_cli", "--help")])
def test_help_imports_nothing_heavy(module, option):
    command = [sys.executable, "-X", "importtime", "-m", f"smallvessel.pipelines.{module}", option]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition(" ")[2] for line in done.stderr.splitlines()}
    assert "smallvessel" in done.stdout and "argparse" in imported
    assert not imported & {"numpy", "nipype", "bids", "rich", "yaml"}


def test_nothing_is_left_free_to_phone_home(monkeypatch):
    names = ("NO_ET", "NIPYPE_NO_ET", "ORT_DISABLE_TELEMETRY")
    for name in names:
        monkeypatch.setenv(name, "")
    main([])
    assert [os.environ[name] for name in names] == ["1"] * 3


@pytest.mark.parametrize(
    "line, code, words",
    [
        ("{bids} {out} subject", 17, "no level"),
        ("{bids} {out}", 64, "required"),
        ("{bids} {out} participant --nprocs 0", 64, "at least 1"),
        ("{bids} {out} participant --mem 8", 64, "such as 8G"),
        ("{bids} {out} participant --slopp", 64, "unrecognized"),
        ("{bids} {out} participant --participant-label ../x", 64, "not a BIDS label"),
        ("{bids} {out} participant --slurm-then group", 64, "Add --slurm"),
        ("{bids} {out} participant --use-plugin {bids}/dataset_description.json", 64, "names no plugin"),
        ("{bids} {bids}/out participant", 64, "never written to"),
        ("{bids} {out} participant -w {out}", 64, "cache would be mixed"),
        ("{bids}/absent {out} participant", 66, "no such folder"),
        ("{bids} {out} participant --config-file {bids}/absent", 66, "no such file"),
        ("{bids} {out} participant --wmh-method cnn --wmh-model {bids}", 66, "not a model"),
        ("{bids} {out} group", 66, "participant level first"),
        ("{bids}/sub-01 {out} participant", 16, "dataset_description.json"),
        ("{bids}/sub-01 {out} participant --skip_bids_validator", 18, "no sub-* folder"),
        ("{bids} {out} participant --participant_label 1", 18, "from: 01"),
        ("{bids} {out} participant --session-label 1", 18, "no sessions"),
        ("{bids}/sub-01 {bids} participant", 73, "another dataset"),
        ("{bids}/sub-01 {bids}/dataset_description.json/out participant", 73, "not a folder"),
    ],
)
def test_a_refused_run_has_its_exit_code_and_writes_nothing(toy, capsys, line, code, words):
    toy.subjects(1)
    before = set(toy.root.rglob("*"))
    assert main([word.format(bids=toy.bids, out=toy.out) for word in line.split()]) == code
    assert words in capsys.readouterr().err and set(toy.root.rglob("*")) == before


def test_both_spellings_and_all_units_of_memory():
    for options in (["--mem", "8G"], ["--mem-mb", "8192"], ["--mem_gb", "8"], ["--mem", "8 gb"]):
        assert parsed(*options).mem == 8
    assert parsed("--participant_label", "sub-01/", "007", "--n_cpus", 3).participant_label == ["01", "007"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_flags_win_over_the_config_file(tmp_path, encoding):
    lines = [
        "# Größe",
        "Random_Seed = 3",
        "sloppy = true",
        "density = 0.2",
        'derivatives = ["/a"]',
        "[cluster]",
    ]
    lines += ['participant-label = ["007"]', 'slurm-args = ["--qos", "a b"]', "mem_gb = 4"]
    (path := tmp_path / "c.toml").write_bytes("\r\n".join(lines).encode(encoding))
    alone = parsed("--config-file", path)
    assert (alone.random_seed, alone.sloppy, alone.density, alone.mem) == (3, True, 0.2, 4)
    assert alone.participant_label == ["007"] and alone.slurm_args == ["--qos", "a b"]
    both = parsed("--random-seed", 0, "--config-file", path, "-d", "/b", "--min-streamlines", 3)
    assert (both.random_seed, both.sloppy, [str(at) for at in both.derivatives]) == (0, True, ["/b"])
    assert "density" not in both.flags


@pytest.mark.parametrize(
    "text, words",
    [
        ("slopy = true", "Did you mean sloppy"),
        ('sloppy = "no"', "a switch"),
        ("sloppy = True", "invalid TOML"),
        ("nprocs = -1", "at least 1"),
        ("mem = 4000\nmem-gb = 8", "the same option"),
        ("format_version = 2", "Upgrade"),
    ],
)
def test_a_wrong_config_file_is_named(tmp_path, text, words):
    (path := tmp_path / "c.toml").write_text(text)
    with pytest.raises(UsageError, match=words) as refusal:
        parsed("--config-file", path)
    assert refusal.value.path == path


@seeded
@given(st.text("-= a'\"$é", min_size=1, max_size=6).filter(lambda text: text != "--"), st.integers(0, 3))
def test_the_recorded_flags_parse_to_the_same_options(text, verbosity):
    args = parsed(f"--site-column={text}", "--mem-gb", 2, "-d", "/a", "/b", "-d", "x=/c", *["-v"] * verbosity)
    again = parsed(*(word for words in args.flags.values() for word in words))
    assert vars(again) | {"argv": None} == vars(args) | {"argv": None}


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text("a'1", max_size=3), st.lists, max_leaves=3
)


@seeded
@given(st.sampled_from(["sloppy", "nprocs", "atlases", "slurm-args", "n_procs", "sbatch_args"]), values)
def test_any_value_in_a_config_or_plugin_file_is_taken_or_refused(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "any-value"
    files = {
        f"{key} = {json.dumps(value)}": lambda: parsed("--config-file", path),
        json.dumps({"plugin": "SLURM", "plugin_args": {key: value}}): lambda: read_plugin(path),
    }
    for text, read in files.items():
        path.write_text(text)
        try:
            read()
        except InputError as error:
            assert error.path == path


def test_a_plugin_file_from_windows(tmp_path):
    text = (
        "Plugin: slurmgraph\r\nplugin_args:\r\n\tsbatch_args: -p long\r\n\tdont_resubmit_completed_jobs: true"
    )
    (path := tmp_path / "p.yml").write_bytes(text.encode("utf-16"))
    assert read_plugin(path) == ("SLURMGraph", {"sbatch_args": "-p long"})


@pytest.mark.parametrize(
    "membership, files",
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000", "a/memory.max": 2**30}),
        (
            "3:cpu,cpuacct:/a\n2:memory:/a",
            {
                "cpu,cpuacct/a/cpu.cfs_quota_us": 300000,
                "cpu,cpuacct/a/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 2**30,
            },
        ),
    ],
)
def test_limits_are_the_least_of_the_cgroups_and_the_allocation(tmp_path, monkeypatch, membership, files):
    for name, text in {**files, "self": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", {})
    where = (tmp_path, tmp_path / "self")
    assert (available_cores(*where), available_memory_gb(*where)) == (3, 1)
    os.environ.update(SLURM_CPUS_PER_TASK="2", SLURM_MEM_PER_CPU="256")
    assert (available_cores(*where), available_memory_gb(*where)) == (2, 0.5)


@pytest.mark.parametrize("name, given", [("flair.nii.gz", "flair.nii.gz"), ("series/IM0001", "series")])
def test_a_scan_or_a_dicom_folder_is_sent_to_the_tool_for_plain_files(tmp_path, capsys, name, given):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(bytes(128) + b"DICM")
    assert main([tmp_path / given, tmp_path / "out", "participant"]) in (16, 66)
    assert "smallvessel-tools wmh" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 3000 + "]" * 3000, "a." * 3000 + "a = 1", "a=" + "{a=" * 3000]
)
def test_a_config_nested_beyond_reason_is_refused(tmp_path, capsys, text):
    (tmp_path / "deep.toml").write_text(text)
    assert main([tmp_path, tmp_path / "out", "participant", "--config-file", tmp_path / "deep.toml"]) == 64
    assert "nested" in capsys.readouterr().err
