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

from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import fields_node, publish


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


def wmh_fields():
    from smallvessel.workflows.wmh import INPUTS

    return INPUTS


def main(argv):
    """It changes the modules for good, so call it in a process of its own."""
    from smallvessel.pipelines import cli
    from smallvessel.workflows import session

    session.init_anatomy_wf, session.wmh.init_wmh_wf = anatomy_wf, wmh_wf
    return cli.main(argv)


if __name__ == "__main__":
    import toy_app  # so that its classes are pickled under a name that a job can import

    sys.exit(toy_app.main(sys.argv[1:]))
