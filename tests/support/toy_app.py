"""`smallvessel` with instant stand-ins for the anatomy and WMH steps, and all the rest as it is.

The steps write their names to $TOY_FOLDER/ran, and obey a file such as $TOY_FOLDER/sub-01.segment.
"""

import os
import signal
import sys
import time
from pathlib import Path

import nibabel as nib
from nipype import Node, Workflow
from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.resources.marker_definitions import marker_definitions
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import fields_node, publish
from smallvessel.workflows.registry import PIPELINES, Pipeline


class Inputs(StepInputs):
    scan = File(exists=True)
    earlier = File(exists=True)


class Outputs(TraitedSpec):
    table = File(exists=True)
    findings = File(exists=True)


class Toy(Step):
    input_spec, output_spec = Inputs, Outputs

    def compute(self, folder):
        control, subject = Path(os.environ["TOY_FOLDER"]), folder.parents[2].name
        with (control / "ran").open("a") as log:
            log.write(f"{subject}.{folder.name}\n")
        order = control / f"{subject}.{folder.name}"
        while order.exists() and order.read_text() == "hang":
            (control / f"{order.name}.{os.getpid()}.pid").touch()
            time.sleep(0.05)
        if order.exists() and order.read_text() == "crash":
            raise ZeroDivisionError("a bug")
        if order.exists() and order.read_text() == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        markers = self.markers()
        (folder / "table.txt").write_text(f"{sum(markers.values())}".ljust(200_000))
        return {"table": folder / "table.txt", "findings": Findings(markers).save(folder / "findings.json")}


class Register(Toy):
    def markers(self):
        return {"icv_ml": float(load_volume(self.inputs.scan).data.mean())}


class Segment(Toy):
    def markers(self):
        factor = (
            nib.load(self.inputs.scan).get_fdata().mean() if self.optional("scan") else self.inputs.settings
        )
        return {"wmh_volume_ml": float(Path(self.inputs.earlier).read_text()) * float(factor)}


def anatomy_wf(session, output_dir, settings, *, seed, threads):
    workflow = Workflow("anatomy")
    node = Node(Register(scan=session.flair.path, seed=seed), "register", n_procs=threads, mem_gb=1.4)
    outputs = fields_node("outputnode", *wmh_fields())
    workflow.connect(node, "table", outputs, "flair")
    products = {f"anat/desc-{name}_toy.txt": (node, "table", {}) for name in ("first", "second")}
    destination = Destination.of(output_dir, session, [session.flair])
    publish(workflow, destination, "anatomy", products, [node], pipeline="anatomy")
    return workflow


def wmh_wf(session, output_dir, settings, **_):
    workflow, inputs = Workflow("wmh"), fields_node("inputnode", *wmh_fields())
    step = Segment(settings=settings.threshold or 0.5, scan=session.wmh_mask and session.wmh_mask.path)
    node = Node(step, "segment")
    workflow.connect(inputs, "flair", node, "earlier")
    destination = Destination.of(output_dir, session, [session.flair])
    publish(
        workflow, destination, "wmh", {"anat/desc-wmh_toy.txt": (node, "table", {})}, [node], pipeline="wmh"
    )
    return workflow


def diffusion_wf(session, output_dir, *_, **__):
    workflow, node = Workflow("diffusion"), Node(Register(scan=session.dwi[0].path), "fit")
    destination = Destination.of(output_dir, session, session.dwi)
    publish(workflow, destination, "dwi", {"dwi/toy.txt": (node, "table", {})}, pipeline="diffusion")
    return workflow


class Compare(Toy):
    def markers(self):
        first, last = (float(Path(path).read_text()) for path in (self.inputs.earlier, self.inputs.scan))
        return {"growth": (last - first) / (self.inputs.settings or 1)}


def extra_wf(context):
    """A pipeline that the product lacks: it doubles what the anatomy found."""
    workflow, inputs = Workflow("extra"), fields_node("inputnode", "flair")
    node = Node(Extra(), "double")
    workflow.connect(inputs, "flair", node, "earlier")
    destination = Destination.of(context.output_dir, context.session, [context.session.flair])
    products = {"anat/desc-extra_toy.txt": (node, "table", {})}
    publish(workflow, destination, "extra", products, [node], pipeline="extra")
    return workflow


def check_extra(session):
    if (Path(os.environ["TOY_FOLDER"]) / f"{session.name}.refuse").exists():
        raise InputError("its extra scan is bad", "Mend it", session.flair.path)


class Extra(Toy):
    def markers(self):
        return {"psmd": 2 * float(Path(self.inputs.earlier).read_text())}


def growth_wf(context):
    """One that runs on a subject: the last visit's volume less the first's, a year."""
    first, *_, last = context.visits
    files = [visit.folder.find("anat/desc-wmh_toy.txt") for visit in (first, last)]
    years = None if first.years is None else last.years - first.years
    workflow = Workflow("steps")
    node = Node(Compare(earlier=files[0], scan=files[1], settings=years), "compare")
    destination = Destination(context.output_dir, context.subject, None, "", ())
    publish(workflow, destination, "growth", {"growth.txt": (node, "table", {})}, [node], pipeline="growth")
    return workflow


def add_pipelines():
    """Each takes one row. A real marker stands in for one that its own TOML would define."""
    PIPELINES["extra"] = Pipeline(
        "extra",
        ("extra",),
        "toy_app:extra_wf",
        needs=("flair",),
        requires=("anatomy",),
        check="toy_app:check_extra",
    )
    PIPELINES["growth"] = Pipeline("growth", ("growth",), "toy_app:growth_wf", "subject", requires=("wmh",))
    marker_definitions()["psmd"]["pipeline"] = "extra"


def wmh_fields():
    from smallvessel.workflows.wmh import INPUTS

    return INPUTS


def main(argv):
    """It changes the modules for good, so call it in a process of its own."""
    from smallvessel.pipelines import cli
    from smallvessel.workflows import branches

    branches.init_anatomy_wf, branches.init_wmh_wf = anatomy_wf, wmh_wf
    for name in [name for name, pipeline in PIPELINES.items() if pipeline.runs_on == "subject"]:
        if not PIPELINES[name].workflow.startswith("toy_app"):
            del PIPELINES[name]  # it would look for the real steps' files
    return cli.main(argv)


if __name__ == "__main__":
    import toy_app  # so that its classes are pickled under a name that a job can import

    sys.exit(toy_app.main(sys.argv[1:]))
