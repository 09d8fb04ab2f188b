"""A session's published files, and the records that say what they were made from.

Results are published in parts (anatomy, wmh, tensor, ...). A part's record names its files before they are
written, gains their sizes and checksums once all are, and is removed last. So no file is ever without a
record, and a part whose files are as recorded is whole.
"""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.stamps import has_changed
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.publishing.aside import keep_edit
from smallvessel.interfaces.publishing.findings import Findings

FORMAT_VERSION = 1
DONE = "done"  # the state of a session whose results may be used
NOT_YET_WRITTEN = -1  # in place of a file's size
# By datatype, then by each scan's path in the dataset: a digest of what the scan inherits.
Inventory = dict[str, dict[str, str]]


class DamagedRecordError(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__("this record is damaged", "Delete it and run again", path)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return type(self), (self.path,)


def read_versioned(path: Path) -> dict[str, Any]:
    """A JSON file of our derivatives, without its `format_version`."""
    try:
        content = read_json(path)
    except MissingInputError:
        raise
    except InputError:
        content = {}
    version = content.pop("format_version", None)
    if not isinstance(version, int):
        raise DamagedRecordError(path)
    if version > FORMAT_VERSION:
        cause = f"it has format {version}, and this smallvessel reads up to {FORMAT_VERSION}"
        raise InputError(cause, "Upgrade smallvessel, or use another output folder", path)
    return content


@dataclass
class Provenance:
    """What a part was made from."""

    pipeline: str  # its name in the table of pipelines
    harmonized: bool = False
    nodes: dict[str, str] = field(default_factory=dict)  # a digest of each node that led to the part
    revisions: dict[str, int] = field(default_factory=dict)  # of those nodes' interfaces
    options: str = ""  # a digest of the pipeline's settings, the same for every subject
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)  # by path in the dataset: a file stamp
    derived_inputs: dict[str, dict[str, Any]] = field(default_factory=dict)  # the same, from --derivatives
    started: float = 0.0  # when the run began, in seconds since 1970
    sloppy: bool = False
    notes: list[str] = field(default_factory=list)  # on the choice of scans
    inventory: Inventory = field(default_factory=dict)  # the scans that there were to choose from
    # For a pipeline that runs on a subject:
    results: dict[str, dict[str, Any]] = field(default_factory=dict)  # stamps, by path in the output
    visits: str = ""  # a digest of the visits that it compared

    @property
    def key(self) -> str:
        return result_key(self.pipeline, self.harmonized)


def result_key(pipeline: str, harmonized: bool = False) -> str:
    """A pipeline's harmonized results are current, or not, apart from its plain ones."""
    return pipeline + "_harmonized" * harmonized


@dataclass
class Part:
    provenance: Provenance
    findings: Findings
    files: dict[str, int]  # bytes, by name without subject and session: anat/run-2_label-WMH_mask.nii.gz
    stamps: dict[str, dict[str, Any]] = field(default_factory=dict)  # the first release recorded none

    @property
    def finished(self) -> bool:
        return NOT_YET_WRITTEN not in self.files.values()


@dataclass(frozen=True)
class SessionFolder:
    output_dir: Path
    subject: str
    session: str | None = None
    across_visits: bool = False  # the same folder, with the records of the pipelines that run on a subject

    @property
    def name(self) -> str:
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")

    @property
    def path(self) -> Path:
        return self.output_dir.joinpath(*self.name.split("_"))

    def file(self, name: str) -> Path:
        """The path for a name such as anat/desc-brain_mask.nii.gz."""
        folder, _, rest = name.rpartition("/")
        path = self.path / folder / f"{self.name}_{rest}"
        if ".." in Path(folder).parts or Path(folder).is_absolute():
            raise InputError(f"a record names {name!r}, outside its folder", "Delete the folder", self.path)
        return path

    def find(self, name: str) -> Path | None:
        """As `file`, whatever entities of the source come between; None if there is none."""
        folder, _, rest = name.rpartition("/")
        for path in sorted((self.path / folder).glob(f"{self.name}_*{rest}")):
            between = path.name[len(self.name) + 1 : -len(rest)].split("_")
            if all(word.partition("-")[0] in ("acq", "ce", "rec", "dir", "run", "") for word in between):
                return path
        return None

    def markers_file(self, harmonized: bool = False) -> Path:
        return self.file("desc-harmonized_markers.tsv" if harmonized else "markers.tsv")

    def parts(self, discard_damaged: bool = False) -> dict[str, Part]:
        parts = {}
        for path in sorted(self._records.glob("[a-z]*.json")):
            try:
                content = read_versioned(path)
                provenance, findings = Provenance(**content["provenance"]), Findings(**content["findings"])
                parts[path.stem] = Part(
                    provenance, findings, dict(content["files"]), content.get("stamps", {})
                )
            except MissingInputError:
                if path.exists():  # or else another node has just withdrawn it
                    raise
            except (DamagedRecordError, KeyError, TypeError):
                if not discard_damaged:
                    raise DamagedRecordError(path) from None
                path.unlink()
        return parts

    def altered_files(self, part: Part) -> list[Path]:
        """Those of a part's files that are gone, or are not as they were written."""
        altered = []
        for name, size in part.files.items():
            path, stamp = self.file(name), part.stamps.get(name)
            if not path.is_file() or path.stat().st_size != size or (stamp and has_changed(path, stamp)):
                altered.append(path)
        return altered

    def record(self, name: str, part: Part) -> Path:
        return write_json(self.record_file(name), {"format_version": FORMAT_VERSION, **asdict(part)})

    def record_file(self, name: str) -> Path:
        return self._records / f"{name}.json"

    @property
    def _records(self) -> Path:
        return self.path / ("log/visits" if self.across_visits else "log")

    def withdraw(self, name: str, part: Part) -> None:
        """Remove a part, with the tables that held its markers. A file that was edited is set aside."""
        for harmonized in () if self.across_visits else (True, part.provenance.harmonized):
            self.markers_file(harmonized).unlink(missing_ok=True)
            self.markers_file(harmonized).with_suffix(".json").unlink(missing_ok=True)
        for path in self.altered_files(part) if part.finished else ():
            if path.is_file() and path.stat().st_size:
                keep_edit(path, self.output_dir)
        for file in part.files:
            self.file(file).unlink(missing_ok=True)
        self.record_file(name).unlink(missing_ok=True)
