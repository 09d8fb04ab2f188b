"""Interfaces that register a brain to the template and label it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.anatomy.ghosts import ghosting
from smallvessel.algorithms.anatomy.labelling import label_anatomy
from smallvessel.algorithms.anatomy.labels import Lobe, Structure, Tissue
from smallvessel.algorithms.anatomy.normalization import normalize
from smallvessel.algorithms.anatomy.quality import (
    anatomy_flags,
    anatomy_volumes,
    flair_contrast,
    head_proportion,
    surface_ratio,
)
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import (
    load_labels,
    load_mask,
    load_volume,
    load_warp,
    save_like,
    save_warp,
)
from smallvessel.interfaces.io.template import load_template
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.resources.template import SPACE

_BRIGHTEST_NORMAL = 1.25  # times typical tissue
LABEL_NAMES = {
    name: {int(label): label.name.lower() for label in labels}
    for name, labels in (("tissues", Tissue), ("structures", Structure), ("lobes", Lobe))
}


class _BrainInputs(StepInputs):
    scan = File(exists=True, mandatory=True, desc="bias-corrected")
    contrast = traits.Enum("FLAIR", "T1w", mandatory=True)
    icv_mask = File(exists=True, mandatory=True)
    regions = File(exists=True)
    lesion_mask = File(exists=True, desc="what to exclude")


class _NormalizeOutputs(TraitedSpec):
    to_template = File(exists=True)
    from_template = File(exists=True)
    findings = File(exists=True)


class RegisterToTemplate(Step):
    input_spec = _BrainInputs
    output_spec = _NormalizeOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, regions = self.inputs, self.optional("regions")
        found = normalize(
            load_volume(inputs.scan),
            inputs.contrast,
            load_mask(inputs.icv_mask),
            load_template(),
            inputs.settings,
            folder,
            regions and load_labels(regions),
            inputs.seed,
            load_mask(inputs.lesion_mask).data if self.optional("lesion_mask") else None,
        )
        findings = Findings(
            markers={"registration_correlation": found.correlation, "brain_coverage": found.coverage},
            details={"overturned": found.overturned},
            methods=[
                f"The {inputs.contrast} was registered to {SPACE} (Fonov et al., 2011), affinely "
                "with ANTs and then by greedy diffeomorphic matching of local correlation."
            ],
        )
        return {
            "to_template": save_warp(found.to_template, folder / "to_template.nii.gz", source=inputs.scan),
            "from_template": save_warp(
                found.from_template, folder / "from_template.nii.gz", target=inputs.scan
            ),
            "findings": findings.save(folder / "findings.json"),
        }


class _LabelInputs(_BrainInputs):
    from_template = File(exists=True, mandatory=True)
    registration = File(exists=True, mandatory=True, desc="the registration's findings")
    report_volumes = traits.Bool(True, usedefault=True, desc="not for a scan of another session")


class _LabelOutputs(TraitedSpec):
    icv_mask = File(exists=True, desc="without the orbits")
    brain_mask = File(exists=True)
    tissues = File(exists=True)
    structures = File(exists=True)
    lobes = File(exists=True)
    priors = File(exists=True, desc="CSF, grey and white matter on a fourth axis")
    findings = File(exists=True)


class LabelAnatomy(Step):
    input_spec = _LabelInputs
    output_spec = _LabelOutputs
    revision = 5

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, regions = self.inputs, self.optional("regions")
        scan, icv, warp = (
            load_volume(inputs.scan),
            load_mask(inputs.icv_mask),
            load_warp(inputs.from_template),
        )
        regions = regions and load_labels(regions)
        found = label_anatomy(scan, inputs.contrast, icv, load_template(), warp, regions)
        registration = Findings.load(inputs.registration)
        markers = {**registration.markers, "head_proportion": head_proportion(icv, warp)}
        if inputs.report_volumes:
            markers |= anatomy_volumes(
                scan.with_data(found.tissues), found.structures, markers["brain_coverage"]
            )
        surface = float("nan")
        if inputs.contrast == "FLAIR":
            markers |= flair_contrast(scan.data, found.priors, found.structures, scan.spacing)
            surface = surface_ratio(scan, icv.data, found.structures)
            white = (found.tissues == Tissue.WHITE_MATTER) & (found.structures == 0)
            white &= regions.data != Region.LESION if regions else scan.data < _BRIGHTEST_NORMAL
            if self.optional("lesion_mask"):
                white &= ~load_mask(inputs.lesion_mask).data
            markers["flair_ghosting"] = ghosting(scan, icv.data, white)
        findings = Findings(markers, anatomy_flags(markers, registration.details["overturned"], surface))
        findings.methods.append("Lobes and nuclei follow the Harvard-Oxford atlases (Desikan et al., 2006).")
        images = {
            "icv_mask": found.tissues > 0,
            "brain_mask": found.brain,
            "tissues": found.tissues,
            "structures": found.structures,
            "lobes": found.lobes,
            "priors": found.priors,
        }
        outputs = {
            name: save_like(data, inputs.scan, folder / f"{name}.nii.gz") for name, data in images.items()
        }
        return {**outputs, "findings": findings.save(folder / "findings.json")}
