"""`smallvessel` on scans of the phantom head. The anatomy and WMH steps publish its truth, in an instant."""

import os
import pickle
import sys
from pathlib import Path

import numpy as np
from nipype import Node, Workflow
from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.errors import InputError
from smallvessel.bids_examples.structural import write_image
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_volume, save_like, save_warp
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import publish

ANATOMY = {
    "flair": "desc-preproc_FLAIR",
    "tissues": "seg-tissues_dseg",
    "structures": "seg-structures_dseg",
    "lobes": "seg-lobes_dseg",
    "brain": "desc-brain_mask",
    "to_template": f"from-FLAIR_to-{SPACE}_mode-image_xfm",
}
WMH = {"wmh": "label-WMH_mask", "probability": "label-WMH_probseg"}


def _truth_file(voxels):
    """However the scan is stored, its sum names it."""
    return Path(os.environ["TOY_FOLDER"]) / f"{voxels.sum(dtype=float):.0f}.truth"


def write_scan(visit, path):
    scan = visit.flair.with_data(np.rint(400 * visit.flair.data).astype(np.int16))
    _truth_file(scan.data).write_bytes(pickle.dumps(visit))
    write_image(scan, path)
    return path


class Inputs(StepInputs):
    scan = File(exists=True)


class Outputs(TraitedSpec):
    flair, tissues, structures, lobes, brain, to_template, wmh, probability, findings = (
        File() for _ in range(9)
    )


class Reveal(Step):
    input_spec, output_spec = Inputs, Outputs

    def compute(self, folder):
        scan = self.inputs.scan
        if not (truth := _truth_file(load_volume(scan).data)).exists():
            raise InputError("no brain was found", "Check the scan", scan)
        visit = pickle.loads(truth.read_bytes())
        arrays = vars(visit) | {"flair": visit.flair.data, "brain": visit.tissues > 1}
        names = {*ANATOMY, *WMH} - {"to_template"}
        return {name: save_like(arrays[name], scan, folder / f"{name}.nii.gz") for name in names} | {
            "to_template": save_warp(visit.to_template, folder / "warp.nii.gz"),
            "findings": Findings({"wmh_volume_ml": visit.wmh.sum() * visit.flair.voxel_ml}).save(
                folder / "f.json"
            ),
        }


def _branch(name, files):
    def build(session, output_dir, *_, **__):
        workflow, node = Workflow(name), Node(Reveal(scan=session.flair.path), "reveal")
        products = {f"anat/{file}.nii.gz": (node, output, {}) for output, file in files.items()}
        destination = Destination.of(output_dir, session, [session.flair])
        publish(workflow, destination, name, products, [node] * (name == "wmh"), pipeline=name)
        return workflow

    return build


def run_command(argv):
    """It changes the modules for good, so call it in a process of its own."""
    from smallvessel.pipelines import cli
    from smallvessel.reports import wmh
    from smallvessel.workflows import branches

    branches.init_anatomy_wf, branches.init_wmh_wf = _branch("anatomy", ANATOMY), _branch("wmh", WMH)
    wmh.sections = lambda _: []  # its pictures take longer than all the rest
    return cli.run_command([str(word) for word in argv])


if __name__ == "__main__":  # as a SLURM job starts it
    import phantom_app

    sys.exit(phantom_app.run_command(sys.argv[1:]))
