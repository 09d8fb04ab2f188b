"""Plain files as a temporary dataset, so that their numbers come from the app's own graph."""

import html
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.calls.child import scratch_folder
from smallvessel.pipelines.calls.command import Ending, run_app
from smallvessel.pipelines.calls.reasons import error_from
from smallvessel.pipelines.calls.results import read_table_of
from smallvessel.pipelines.calls.staging import ScanSource, path_of, stage_scan

_NOT_THE_INPUTS_FAULT = ("step ", "memory ran out", "the process of step")


class PlainDataset:
    """Whatever comes out of it speaks of the user's own files, and never of their stand-ins."""

    def __init__(self, scratch: Path) -> None:
        self.scratch, self.bids_dir, self.output_dir = scratch, scratch / "bids", scratch / "out"
        self._subjects: list[str] = []
        self._shown: dict[Path, str | Path] = {}
        self._main_scans: dict[str, str | Path] = {}
        self._ending = Ending(0, "")
        write_json(self.bids_dir / "dataset_description.json", {"Name": "Plain", "BIDSVersion": "1.10.0"})

    def new_subject(self) -> SessionFolder:
        self._subjects.append(f"plain{len(self._subjects):05d}")
        return SessionFolder(self.output_dir, self._subjects[-1])

    def drop(self, session: SessionFolder) -> None:
        """Leave out a subject, one of whose files could not be added."""
        self._main_scans.pop(session.name, None)

    def place(self, session: SessionFolder, name: str) -> Path:
        """The path in the dataset for a name such as dwi/dwi.bval."""
        return SessionFolder(self.bids_dir, session.subject, session.session).file(name)

    def add_scan(self, session: SessionFolder, name: str, source: ScanSource) -> Path | None:
        """`name` is such as anat/FLAIR. Returns the file beside which the scan's own sidecars would lie."""
        loaded_from = source.get_filename() if hasattr(source, "get_filename") else None
        shown = path_of(source) or path_of(loaded_from) or f"the {re.split('[/_]', name)[-1]} image"
        conversion = self.scratch / "dicom" / f"{session.name}_{Path(name).name}"
        staged, original = stage_scan(source, shown, self.place(session, name), conversion)
        self._main_scans.setdefault(session.name, shown)
        self.stands_for(staged, shown)
        return original

    def stands_for(self, staged: Path, shown: str | Path) -> None:
        self._shown[staged] = shown

    def run(self, pipelines: Sequence[str], options: Mapping[str, Any]) -> None:
        if labels := [label for label in self._subjects if any(label in name for name in self._main_scans)]:
            ours = {"participant_label": labels, "pipelines": pipelines, "clean_work_dir": True}
            self._ending = run_app(
                self.scratch, [self.bids_dir, self.output_dir, "participant"], {**options, **ours}
            )

    def measured(self, session: SessionFolder) -> dict[str, Any]:
        """The fields of `Measured`. It raises what made the session fail."""
        self.require_passed(session)
        markers, flags, notes = read_table_of(session.markers_file())
        return {"markers": markers, **self.remarks(session, flags, notes)}

    def compared(self, visit: SessionFolder) -> dict[str, Any]:
        """The fields of `Measured`, for the change between the two visits of this one's subject."""
        table = SessionFolder(self.output_dir, visit.subject).file("change.tsv")
        if not table.is_file():
            raise RuntimeError(f"The visits were not compared.\n{self._renamed(self._ending.text)}")
        markers, flags, notes = read_table_of(table)
        pair = next(iter(flags))
        return {"markers": markers, **self.remarks(visit, flags[pair], notes[pair])}

    def remarks(self, session: SessionFolder, flags: dict[str, str], notes: list[str]) -> dict[str, Any]:
        page = (self.output_dir / f"sub-{session.subject}.html").read_text(encoding="utf-8")
        page = re.sub(r'<a href="group\.html".*?</a>', "", page)  # plain files have no group level
        return {
            "flags": {code: self._renamed(reason) for code, reason in flags.items()},
            "notes": [self._renamed(note) for note in notes],
            "report": self._renamed(page, lambda name: html.escape(name).replace("\\", "&#92;")),
        }

    def require_passed(self, session: SessionFolder) -> None:
        scan, reason = self._main_scans[session.name], self._ending.failures.get(session.name)
        if reason is None:
            if not session.markers_file().is_file():
                raise RuntimeError(f"{scan} was not processed.\n{self._renamed(self._ending.text)}")
        elif reason.startswith(_NOT_THE_INPUTS_FAULT):
            reason, _, crash_file = reason.partition(f" See {self.scratch}")
            details = Path(f"{self.scratch}{crash_file}").read_text(encoding="utf-8") if crash_file else ""
            raise RuntimeError(f"{scan}: {reason}\n{details}".strip())
        else:
            raise self._as_the_users(error_from(reason, self._ending.exit_code), scan)

    def _as_the_users(self, error: InputError, scan: str | Path) -> InputError:
        path = Path(error.path or self.scratch)
        shown = self._shown.get(path) or (scan if path.is_relative_to(self.scratch) else path)
        return type(error)(self._renamed(error.cause), self._renamed(error.remedy), shown)

    def _renamed(self, text: str, escape: Callable[[str], str] = str) -> str:
        names = {name: _short(shown) for name, shown in self._main_scans.items()}
        for name, shown in reversed(self._main_scans.items()):
            names[name.partition("_")[0]] = _short(shown)
        for staged, shown in self._shown.items():
            names |= {str(staged): str(shown), staged.name: _short(shown)}
        pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        return re.sub(pattern, lambda found: escape(names[found[0]]), text)


def _short(shown: str | Path) -> str:
    return Path(os.path.abspath(shown)).name


@contextmanager
def plain_dataset() -> Iterator[PlainDataset]:
    with scratch_folder() as scratch:
        yield PlainDataset(scratch)
