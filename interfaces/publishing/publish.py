"""Copying a branch's results from the work folder into the derivative dataset."""

import filecmp
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.files import atomic_path, write_json
from smallvessel.interfaces.io.stamps import input_stamp
from smallvessel.interfaces.io.tables import write_tsv
from smallvessel.interfaces.publishing.aside import keep_edit
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import NOT_YET_WRITTEN, Part, SessionFolder

Writer = Callable[[Path], object]
_SHARE_THE_IMAGES_SIDECAR = (".bval", ".bvec")


class PublishInputs(DynamicTraitedSpec, StepInputs):
    folder = traits.Instance(SessionFolder, mandatory=True, nohash=True)
    part = traits.Str(mandatory=True)
    provenance = traits.Any(mandatory=True, nohash=True)
    after = traits.Any(nohash=True, desc="only makes this node wait for another")
    sidecars = traits.List(mandatory=True, desc="(name, sidecar) for each of file_0, file_1, ...")
    finding_count = traits.Int(mandatory=True, desc="the number of findings_0, findings_1, ...")


class PublishOutputs(TraitedSpec):
    record = File()


class Publish(Step):
    """A sidecar's `Labels`, a dict from number to name, becomes the lookup table that BIDS asks for."""

    input_spec = PublishInputs
    output_spec = PublishOutputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, [f"file_{n}" for n in range(len(self.inputs.sidecars))])
        add_traits(self.inputs, [f"findings_{n}" for n in range(self.inputs.finding_count)])

    def compute(self, folder: Path) -> dict[str, Any]:
        session: SessionFolder = self.inputs.folder
        found = [self.optional(f"findings_{n}") for n in range(self.inputs.finding_count)]
        findings = Findings.merge(Findings.load(path) for path in found if path)
        if earlier := session.parts().get(self.inputs.part):
            session.withdraw(self.inputs.part, earlier)
        writers: dict[str, Writer] = {}
        for number, (name, sidecar) in enumerate(self.inputs.sidecars):
            if source := self.optional(f"file_{number}"):
                _keep_unrecorded(session, name, source)
                writers |= _writers(source, name, dict(sidecar))
        part = Part(self.inputs.provenance, findings, dict.fromkeys(writers, NOT_YET_WRITTEN))
        session.record(self.inputs.part, part)
        for name, write in writers.items():
            write(session.file(name))
        part.stamps = {name: input_stamp(session.file(name)) for name in writers}
        part.files = {name: stamp["size"] for name, stamp in part.stamps.items()}
        return {"record": session.record(self.inputs.part, part)}


def _keep_unrecorded(session: SessionFolder, name: str, source: str) -> None:
    """With its record lost, a file that differs from the new one may be the user's."""
    path = session.file(name)
    if path.is_file() and path.stat().st_size and not filecmp.cmp(path, source, shallow=False):
        keep_edit(path, session.output_dir)


def _writers(source: str, name: str, sidecar: dict[str, Any]) -> dict[str, Writer]:
    """A product and the files that go with it, by name."""
    writers: dict[str, Writer] = {name: partial(_copy, source)}
    stem = name.removesuffix(".gz").rpartition(".")[0]
    if labels := sidecar.pop("Labels", None):
        rows = [{"index": index, "name": label} for index, label in labels.items()]
        writers[f"{stem}.tsv"] = partial(write_tsv, rows=rows)
    if not name.endswith((*_SHARE_THE_IMAGES_SIDECAR, ".json")):
        writers[f"{stem}.json"] = partial(write_json, content=sidecar)
    return writers


def _copy(source: str, target: Path) -> None:
    with atomic_path(target) as unfinished:
        shutil.copyfile(source, unfinished)
