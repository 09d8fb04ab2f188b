import gc
import json
import multiprocessing
import os
import runpy
import signal
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SUPPORT = ROOT / "tests" / "support"
AWKWARD = 'é ü\'s "a" $HOME; 5%j'


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)
    return found


@dataclass
class Command:
    """A command line, forked from the tests so that it pays for no imports."""

    process: multiprocessing.Process
    streams: Path

    def wait(self, seconds=300):
        self.process.join(seconds)
        assert self.process.exitcode is not None, "it has not ended"
        self.code = self.process.exitcode
        self.out, self.err = (self.streams.with_suffix(end).read_text() for end in (".out", ".err"))
        assert "Traceback" not in self.err, self.err
        return self

    def signal(self, number):
        """To all its processes, as a terminal or SLURM sends it."""
        os.killpg(self.process.pid, number)


class Study:
    """A tiny dataset, whose FLAIRs are filled with one value each, and the toy app to run on it."""

    wait_for = staticmethod(wait_for)

    def __init__(self, root):
        self.root, self.control = root, root.parent / "control"
        self.bids, self.out, self.work = root / "bids", root / "out", root / "out_work"
        self.commands = []
        self.control.mkdir()
        self.bids.mkdir(parents=True)
        (self.bids / "dataset_description.json").write_text(
            json.dumps({"Name": "x", "BIDSVersion": "1.10.0"})
        )

    def image(self, name, value=10, shape=(6, 6, 6), top=None):
        """`name` is such as sub-01_ses-1_FLAIR.nii.gz, or a path in the dataset."""
        import nibabel as nib
        import numpy as np

        folders = [word for word in name.split("_") if word.startswith(("sub-", "ses-"))]
        path = (top or self.bids).joinpath(*([] if "/" in name else [*folders, "anat"]), name)
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(np.full(shape, value, np.float32), np.eye(4)), path)
        return path

    def subjects(self, count):
        return [self.image(f"sub-{number:02d}_FLAIR.nii.gz", 10 * number) for number in range(1, count + 1)]

    def start(self, *options, level="participant", before=None):
        return self.fork(import_module("toy_app").main, [self.bids, self.out, level, *options], before)

    def fork(self, main, argv, before=None):
        streams = self.control / f"command-{len(self.commands)}"

        def child():
            gc.disable()  # a collection would copy every page of the tests' process
            os.setsid()
            signal.signal(signal.SIGINT, signal.default_int_handler)
            with open(f"{streams}.out", "w") as sys.stdout, open(f"{streams}.err", "w") as sys.stderr:
                try:
                    code = (before and before()) or main(argv)
                except Exception:
                    code = import_module("traceback").print_exc() or 99
            os._exit(code)

        self.commands.append(Command(multiprocessing.get_context("fork").Process(target=child), streams))
        self.commands[-1].process.start()
        return self.commands[-1]

    def run(self, *options, code=0, **more):
        command = self.start(*options, **more).wait()
        assert command.code == code, command.out + command.err
        return command

    def order(self, step, what):
        """Make a step, such as sub-01.segment, hang, crash or die; None takes that back."""
        (self.control / step).write_text(what or "")

    def hanging(self, step):
        """The process in which that step hangs, once it does."""
        return int(wait_for(lambda: list(self.control.glob(f"{step}.*.pid")))[0].name.split(".")[2])

    def ran(self):
        """The toy steps that have run since the last call."""
        log = self.control / "ran"
        steps = sorted(log.read_text().split()) if log.exists() else []
        log.unlink(missing_ok=True)
        return steps

    def states(self):
        """As the group level sees them."""
        from smallvessel.pipelines.state.published import list_sessions

        return {found.folder.name: found.state for found in list_sessions(self.out, self.bids)}

    def status(self, before=None):
        """The state and reason that the status tool prints, by subject or level."""
        from smallvessel.pipelines.tools_cli import main

        command = self.fork(main, ["status", self.out], before).wait()
        assert command.code == 0, command.err
        rows = [line.split("\t") for line in command.out.splitlines()[1:]]
        return {row[1] if row[0] == "participant" else row[0]: (row[3], row[4]) for row in rows}

    def volumes(self):
        from smallvessel.interfaces.io.tables import read_table

        tables = sorted(self.out.glob("sub-*/**/*_markers.tsv"))
        return {path.name[:-12]: float(read_table(path)[0]["wmh_volume_ml"]) for path in tables}

    def half_written(self):
        return list(self.out.rglob(".partial-*"))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SUPPORT)
    monkeypatch.setenv("PYTHONPATH", str(SUPPORT), prepend=os.pathsep)
    for name in (
        "toy_app",
        "smallvessel.pipelines.participant.batch",
        "smallvessel.pipelines.participant.level",
        "smallvessel.workflows.branches",
        "smallvessel.reports.anatomy",
        "smallvessel.reports.wmh",
        "smallvessel.reports.diffusion",
        "smallvessel.pipelines.group.level",
        "rich.progress",
    ):
        import_module(name)
    import_module("smallvessel.pipelines.engine.execution")._load_numba()
    import_module("smallvessel.pipelines.state.stamps").code_stamp()
    import_module("smallvessel.interfaces.io.entities").short_names()
    study = Study(tmp_path / AWKWARD)
    monkeypatch.setenv("TOY_FOLDER", str(study.control))
    yield study
    for command in study.commands:
        if command.process.is_alive():
            with suppress(ProcessLookupError):
                command.signal(signal.SIGKILL)


@pytest.fixture(scope="session")
def local_cluster(require_tool):
    script = runpy.run_path(str(ROOT / "scripts" / "local_slurm.py"))
    for name in script["PROGRAMS"]:
        require_tool(script["find_program"](name) or name)
    return script["local_cluster"]


@pytest.fixture
def published(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SUPPORT)
    return import_module("rating").Published(tmp_path)


@pytest.fixture
def rater(browser, published, tmp_path):
    (tmp_path / "downloads").mkdir()
    rater = import_module("rating").Rater(browser, tmp_path / "downloads")
    yield rater
    assert rater.errors() == "[]"


@pytest.fixture(scope="session")
def slurm_variables(local_cluster):
    """Of a real one-node cluster with two cores, whose arrays hold two tasks at most."""
    with local_cluster(cores=2, max_array_size=2, nodes=1) as variables:
        yield variables


@pytest.fixture
def cluster(slurm_variables, monkeypatch):
    for name, value in slurm_variables.items():
        monkeypatch.setenv(name, value)
