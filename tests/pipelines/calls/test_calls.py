"""The calls of `import smallvessel`, and `smallvessel-tools wmh`."""

import csv
import io
import os
import pickle
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import psutil
import pytest

import smallvessel
from smallvessel.pipelines import tools_cli
from smallvessel.pipelines.calls.command import option_words
from smallvessel.pipelines.cli import parse_arguments

# No main guard, BLAS threads at work, a call from a thread, and a name that hides a library.
SCRIPT = """
import logging, os, pickle, signal, sys, threading
import matplotlib, nibabel, numpy
import phantom_app, smallvessel.pipelines.calls.command

smallvessel.pipelines.calls.command.run_command = phantom_app.run_command

def state():
    loggers = [logging.getLogger(name) for name in (None, "nibabel.global", "nipype")]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return dict(os.environ), os.getcwd(), matplotlib.get_backend(), handlers, [
        (logger.level, list(logger.handlers)) for logger in loggers
    ]

matplotlib.use("svg")
numpy.ones((500, 500)) @ numpy.ones((500, 500))
before, image, results = state(), nibabel.load(sys.argv[1]), []
call = lambda: results.append(smallvessel.segment_wmh(image, sloppy=True, nprocs=1))
thread = threading.Thread(target=call)
thread.start()
thread.join()
assert state() == before
open(sys.argv[2], "wb").write(pickle.dumps(results[0]))
"""


def tool(capsys, *arguments):
    code = tools_cli.main(["wmh", *arguments, "--nprocs", "3"])
    out, err = capsys.readouterr()
    return code, list(csv.DictReader(io.StringIO(out), delimiter="\t")), err


def test_the_import_loads_no_library():
    check = "import sys, smallvessel; assert not {'numpy', 'nibabel', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
    assert all(getattr(smallvessel, name).__doc__ for name in smallvessel.__all__)


def test_keywords_mean_what_the_flags_do(tmp_path):
    options = {"participant_label": ("01", 7), "sloppy": True, "denoise": False, "wmh_threshold": None}
    options |= {"work_dir": tmp_path / "a b", "mem_gb": 8, "slurm_args": ["--comment", "a b"], "atlases": []}
    args = parse_arguments(["in", "out", "participant", *option_words(options)])
    assert (args.participant_label, args.sloppy, args.denoise) == (["01", "7"], True, False)
    assert (args.work_dir, args.mem, args.slurm_args) == (tmp_path / "a b", 8, ["--comment", "a b"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smallvessel.segment_wmh("a.nii", method="gmm"), "Use wmh_method"),
        (lambda: smallvessel.segment_wmh("a.nii", dry_run=True), "no option 'dry_run'"),
        (lambda: smallvessel.segment_wmh("a.nii", sloppy="no"), "is a switch"),
        (lambda: smallvessel.segment_wmh("a.nii"), "^a.nii: there is no such file"),
        (lambda: smallvessel.run("in", "out", participant_label=[]), "is empty"),
        (lambda: smallvessel.run("in", "out", "subject"), "no level 'subject'"),
        (lambda: smallvessel.read_markers("out"), "has written nothing here"),
    ],
)
def test_a_wrong_call_raises_and_leaves_nothing(call, message, tmp_path, temp_folder, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(smallvessel.InputError, match=message):
        call()
    assert list(tmp_path.iterdir()) == [temp_folder] and capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_what_the_app_refuses_names_the_users_own_file(small_image, tmp_path, temp_folder):
    series = nib.Nifti1Image(np.ones((9, 9, 9, 8), np.float32), np.eye(4))
    (bval := tmp_path / "my: b. values.txt").write_text("0 1000 1000")
    with pytest.raises(smallvessel.InputError) as caught:
        smallvessel.measure_diffusion(series, bval, np.ones((8, 3)))
    error = caught.value
    assert (error.path, error.cause) == (bval, "it holds 3 b-values for 8 volumes")
    assert error.remedy == "Use the file that the converter wrote for this image"


@pytest.mark.slow
def test_run_says_who_is_refused_and_raises_if_all_are(small_image, tmp_path, capfd):
    for label in ("01", "02"):
        (flair := tmp_path / f"bids/sub-{label}/anat/sub-{label}_FLAIR.nii").parent.mkdir(parents=True)
        flair.write_bytes(small_image.to_bytes() if label == "01" else b"")
    places, options = (tmp_path / "bids", tmp_path / "out"), {"skip_bids_validation": True}
    planned = smallvessel.run(*places, dry_run=True, **options)
    assert planned.exit_code == 1 and list(planned.failures) == ["sub-02"] and "sub-01" in planned.text
    with pytest.raises(smallvessel.InputError) as caught:
        smallvessel.run(*places, participant_label="02", **options)
    assert (caught.value.path, caught.value.cause) == (flair, "the file is empty")
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_read_markers_gives_only_what_is_current(toy):
    flairs = toy.subjects(3)
    toy.run()
    toy.image(flairs[1].name, 77)
    table, volumes = smallvessel.read_markers(toy.out).set_index("participant_id"), toy.volumes()
    assert list(table["processing_status"]) == ["done", "stale", "done"]
    assert table["wmh_volume_ml"].dropna().to_dict() == {name: volumes[name] for name in ("sub-01", "sub-03")}
    assert flairs[1].name in table.loc["sub-02", "reason"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_caller_leaves_no_process_and_no_file(number, temp_folder):
    script = """if True:
        import signal, subprocess
        from smallvessel.pipelines.calls.child import in_child, scratch_folder
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with scratch_folder() as scratch:
            in_child(scratch, exec, "print('begun'); import time; time.sleep(600)", echo=True)
    """
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as caller:
        assert caller.stderr.readline() == "begun\n"
        (child,) = psutil.Process(caller.pid).children()
        os.kill(caller.pid, number)
        caller.stderr.read()
    deadline = time.monotonic() + 120
    while list(temp_folder.iterdir()) or (child.is_running() and child.status() != psutil.STATUS_ZOMBIE):
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.slow
def test_a_script_and_the_tool_find_the_same_lesions(
    phantom, stand_ins, tmp_path, temp_folder, write_series, capsys
):
    visit = phantom.make_visit()
    upright = nib.load(stand_ins.write_scan(visit, tmp_path / "upright.nii"))
    nib.save(
        image := upright.as_reoriented([[2, -1], [0, 1], [1, -1]]), flair := tmp_path / "<my> scan.nii.gz"
    )
    (script := tmp_path / "rich.py").write_text(SCRIPT)
    threads = {"OPENBLAS_NUM_THREADS": "4", "OMP_NUM_THREADS": "4"}
    command = [sys.executable, script, flair, tmp_path / "result"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | threads, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    result = pickle.loads((tmp_path / "result").read_bytes())
    assert result.mask.shape == image.shape and np.allclose(result.mask.affine, image.affine)
    assert np.array_equal(nib.as_closest_canonical(result.mask).dataobj, visit.wmh)
    assert np.allclose(nib.as_closest_canonical(result.probabilities).dataobj, visit.probability)
    assert result.markers["wmh_volume_ml"] == pytest.approx(visit.wmh.sum() * visit.flair.voxel_ml)
    assert "sloppy" in result.flags and "&lt;my&gt; scan.nii.gz" in result.report
    assert "sub-plain" not in result.report and "group.html" not in result.report

    series = write_series(upright, tmp_path / "p1" / "FLAIR")
    (damaged := tmp_path / "FLAIR.nii.gz").write_bytes(flair.read_bytes()[:50_000])
    code, rows, err = tool(capsys, damaged, series, tmp_path / "gone.nii", "-o", tmp_path / "out")
    assert code == 1 and [row["flair_file"] for row in rows] == [str(series)]
    assert f"{damaged}: truncated" in err and "gone.nii: there is no such file" in err
    assert np.array_equal(nib.as_closest_canonical(nib.load(rows[0]["mask_file"])).dataobj, visit.wmh)
    assert sorted(path.name.removeprefix("p1_FLAIR") for path in (tmp_path / "out").iterdir()) == [
        *(".html", "_desc-converted_FLAIR.nii.gz", "_label-WMH_mask.json"),
        *("_label-WMH_mask.nii.gz", "_label-WMH_probseg.nii.gz"),
    ]


def test_the_tool_gives_no_flair_another_persons_t1w(tmp_path, capsys):
    code, _, err = tool(capsys, "a.nii", "b.nii", "--t1w", "t.nii", "-o", tmp_path / "out")
    assert code == 64 and "once for each FLAIR" in err and not (tmp_path / "out").exists()
