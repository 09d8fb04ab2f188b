"""Copying a branch's results from the work folder into the derivative dataset."""

import shutil
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.files import atomic_path, write_json, write_text
from smallvessel.interfaces.findings import Findings
from smallvessel.interfaces.records import Part, SessionFolder
from smallvessel.interfaces.tables import format_tsv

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
        written: list[str] = []
        try:
            for number, (name, sidecar) in enumerate(self.inputs.sidecars):
                if source := self.optional(f"file_{number}"):
                    _copy(source, session, name, dict(sidecar), written)
            sizes = {name: session.file(name).stat().st_size for name in written}
            return {"record": session.record(self.inputs.part, Part(self.inputs.provenance, findings, sizes))}
        except OSError:
            for name in written:
                session.file(name).unlink(missing_ok=True)
            raise


def _copy(
    source: str, session: SessionFolder, name: str, sidecar: dict[str, Any], written: list[str]
) -> None:
    with atomic_path(session.file(name)) as partial:
        shutil.copyfile(source, partial)
    written.append(name)
    stem = name.removesuffix(".gz").rpartition(".")[0]
    if labels := sidecar.pop("Labels", None):
        rows = [{"index": index, "name": label} for index, label in labels.items()]
        write_text(session.file(f"{stem}.tsv"), format_tsv(rows))
        written.append(f"{stem}.tsv")
    if not name.endswith((*_SHARE_THE_IMAGES_SIDECAR, ".json")):
        write_json(session.file(f"{stem}.json"), sidecar)
        written.append(f"{stem}.json")
