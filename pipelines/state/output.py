"""The top of the derivative dataset: its checks, its description and its logs."""

import logging
import os
import platform
import shlex
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from itertools import count, islice
from pathlib import Path
from urllib.parse import unquote_to_bytes

from smallvessel.algorithms.errors import DatasetError, InputError, MissingInputError, OutputError, UsageError
from smallvessel.interfaces.io.files import write_json, write_text
from smallvessel.interfaces.io.tables import read_json, read_text
from smallvessel.interfaces.publishing.records import FORMAT_VERSION
from smallvessel.pipelines.run_settings import RunSettings

LOG = logging.getLogger("smallvessel")
_LIBRARIES = ("smallvessel", "antspyx", "dipy", "nibabel", "nipype", "numba", "numpy", "onnxruntime", "scipy")
# The validator rejects each of these; docs/outputs.md says why.
_BIDSIGNORE = (
    *("*.html", "*_tracts.*", "/logs", "log", "/review"),
    *("*_confluence.*", "*_dwimap.*", "*_markers.*", "*_nodes.*", "*_relmat.*", "*_streamlines.*"),
    *("*_diffusion.*", "*_lesions.*", "*_timeseries.*", "*_xfm.*"),
    # Spelt out, since the validator does not match desc-*.
    *(
        f"*_desc-{desc}_dwi.{table}"
        for desc in ("preproc", "harmonized", "harmonizedshells")
        for table in ("bval", "bvec")
    ),
    *("/group", "/harmonization", "/review", "/set-aside"),
)
_SIGNS_OF_BIDS = ("dataset_description.json", "sub-*/", "ses-*/", "anat/", "dwi/")
_FILES_LOOKED_AT = 50
_IN_THE_WORK_FOLDER = ("participant", "harmonize", "group", "slurm")


def check_folders(run: RunSettings) -> None:
    """Refuse, before anything is written, folders that are missing, unwritable or not ours to write in."""
    _refuse_plain_scans(run.bids_dir)
    for folder in (run.bids_dir, *run.derivatives):
        if not folder.is_dir():
            raise MissingInputError("there is no such folder", "Check the path", folder)
    for folder, option in ((run.output_dir, "OUTPUT_DIR"), (run.work_dir, "--work-dir")):
        for source in (run.bids_dir, *run.derivatives):
            if folder.is_relative_to(source) and source / "derivatives" not in folder.parents:
                remedy = f"Put {option} elsewhere, such as {run.bids_dir / 'derivatives' / 'smallvessel'}"
                raise UsageError(f"this lies in {source}, and inputs are never written to", remedy, folder)
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        if not existing.is_dir() or not (run.dry_run or os.access(existing, os.W_OK | os.X_OK)):
            raise OutputError(
                "this is not a folder that can be written", f"Choose another {option}", existing
            )
    caches = [run.work_dir / name for name in _IN_THE_WORK_FOLDER]
    for folder in (run.output_dir, run.bids_dir, *run.derivatives):
        if folder == run.work_dir or any(map(folder.is_relative_to, caches)):
            raise UsageError(
                f"the cache would be mixed with {folder}", "Choose another --work-dir", run.work_dir
            )
    _check_ownership(run.output_dir / "dataset_description.json")


def _refuse_plain_scans(path: Path) -> None:
    remedy = "For one scan or one DICOM series, run: smallvessel-tools wmh FLAIR -o DIR"
    if path.is_file():
        raise MissingInputError("this is a file, and BIDS_DIR is the folder of a BIDS dataset", remedy, path)
    if not path.is_dir() or any(any(path.glob(name)) for name in _SIGNS_OF_BIDS):
        return
    for file in islice((found for found in path.rglob("*") if found.is_file()), _FILES_LOOKED_AT):
        with suppress(OSError), file.open("rb") as stream:
            if (
                ".nii" in file.suffixes
                or file.suffix.lower() in (".dcm", ".ima")
                or stream.read(132)[128:] == b"DICM"
            ):
                raise DatasetError(
                    f"it holds scans such as {file.name}, but is no BIDS dataset", remedy, path
                )


def _check_ownership(description: Path) -> None:
    if not description.exists():
        return
    content = read_json(description)
    makers = content["GeneratedBy"] if isinstance(content.get("GeneratedBy"), list) else []
    if not any(isinstance(maker, dict) and maker.get("Name") == "smallvessel" for maker in makers):
        raise OutputError(
            "this folder holds another dataset", "Choose another OUTPUT_DIR", description.parent
        )
    if content.get("SmallvesselFormatVersion", FORMAT_VERSION) not in range(FORMAT_VERSION + 1):
        cause = "a newer smallvessel wrote this folder, in a format that this one cannot read"
        raise InputError(cause, "Upgrade smallvessel, or choose another OUTPUT_DIR", description.parent)


def source_dataset(output_dir: Path) -> Path | None:
    """The BIDS dataset that an output folder was last made from, if it is still there."""
    description = output_dir / "dataset_description.json"
    if not description.is_file():
        raise MissingInputError("smallvessel has written nothing here", "Give a run's OUTPUT_DIR", output_dir)
    _check_ownership(description)
    link = read_json(description).get("DatasetLinks", {}).get("raw", "")
    path = Path(os.fsdecode(unquote_to_bytes(link.removeprefix("file://"))))
    return path if link and path.is_dir() else None


def link_name(run: RunSettings, root: Path) -> str:
    """A derivative dataset's name in `Sources`. It keeps the one that an earlier run gave it."""
    description = run.output_dir / "dataset_description.json"
    links = dict(read_json(description).get("DatasetLinks", {})) if description.exists() else {}
    for uri in (folder.as_uri() for folder in (*run.derivatives, root)):
        if uri not in links.values():
            links[next(name for n in count(1) if (name := f"derivatives{n}") not in links)] = uri
    return next(name for name, uri in links.items() if uri == root.as_uri())


def _describe_dataset(run: RunSettings) -> None:
    """Every task of a job array writes the same text, atomically, so they cannot harm each other."""
    links = {"raw": run.bids_dir} | {link_name(run, root): root for root in run.derivatives}
    path = run.output_dir / "dataset_description.json"
    earlier = read_json(path) if path.exists() else {}
    description = {
        "Name": "Markers of cerebral small vessel disease",
        **earlier,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "smallvessel", "Version": version("smallvessel")}],
        "DatasetLinks": earlier.get("DatasetLinks", {}) | {name: at.as_uri() for name, at in links.items()},
        "SmallvesselFormatVersion": FORMAT_VERSION,
    }
    if description != earlier:
        write_json(path, description)
    ignore_file = run.output_dir / ".bidsignore"
    lines = read_text(ignore_file).splitlines() if ignore_file.exists() else []
    if absent := [pattern for pattern in _BIDSIGNORE if pattern not in lines]:
        write_text(ignore_file, "\n".join(lines + absent) + "\n")


class _DeferredLog(logging.FileHandler):
    """Holds its records back until `begin_output`, so that a refused run leaves nothing behind."""

    def __init__(self, path: Path, settings: dict[str, object]) -> None:
        super().__init__(path, encoding="utf-8", delay=True, errors="backslashreplace")
        self.setFormatter(logging.Formatter("%(asctime)s %(name)s %(levelname)s %(message)s"))
        self.settings = settings
        self.waiting: list[logging.LogRecord] | None = []

    def emit(self, record: logging.LogRecord) -> None:
        if self.waiting is None:
            super().emit(record)
        else:
            self.waiting.append(record)

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by whatever else fails to write."""

    def begin(self) -> None:
        if self.waiting is not None:
            versions = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
            write_json(Path(self.baseFilename).with_suffix(".json"), {**self.settings, "versions": versions})
            waiting, self.waiting = self.waiting, None
            for record in waiting:
                self.emit(record)


def begin_output(run: RunSettings) -> Path | None:
    """Create the dataset's top and start the log, whose path is returned, once the input is accepted."""
    _describe_dataset(run)
    for handler in logging.getLogger().handlers:
        if isinstance(handler, _DeferredLog):
            handler.begin()
            return Path(handler.baseFilename)
    return None


@contextmanager
def logging_to_output(
    run: RunSettings, name: str, argv: Sequence[str], options: Mapping[str, object]
) -> Iterator[None]:
    """Send everything to a file in logs/, and only our own warnings to the console."""
    when = time.strftime("%Y%m%d-%H%M%S", time.localtime(run.started))
    path = run.log_dir / f"{when}_{name}_{platform.node().split('.')[0]}-{os.getpid()}.log"
    log_file = _DeferredLog(path, {"command": shlex.join(["smallvessel", *argv]), "options": dict(options)})
    console = logging.StreamHandler(sys.stderr)
    console.setLevel(logging.INFO if run.verbosity else logging.WARNING)
    if run.verbosity < 2:
        console.addFilter(logging.Filter(LOG.name))
    root = logging.getLogger()
    level, handlers = root.level, root.handlers
    root.handlers = [log_file, console]
    root.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda *found, **_: root.warning(warnings.formatwarning(*found[:4]))
            yield
    finally:
        root.handlers = handlers
        root.setLevel(level)
        try:
            log_file.close()
        except OSError:
            LOG.warning("The log %s is incomplete: the disk is full.", path)
