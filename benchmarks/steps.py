"""The structural steps on one FLAIR, called without Nipype. What a folder already holds is not done again."""

import os
from pathlib import Path

from smallvessel.algorithms.anatomy.settings import RegistrationSettings
from smallvessel.algorithms.wmh.settings import MixtureSettings
from smallvessel.interfaces.anatomy.parcellation import LabelAnatomy, RegisterToTemplate
from smallvessel.interfaces.anatomy.preparation import CorrectBias, ExtractBrain
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.wmh.location import LocateWMH
from smallvessel.interfaces.wmh.markers import MeasureWMH
from smallvessel.interfaces.wmh.network import SegmentRegions, SegmentWMH
from smallvessel.interfaces.wmh.segmentation import CombineMethods, SegmentMixture

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"


def anatomy(
    flair: Path, folder: Path, settings: RegistrationSettings, lesion_mask: Path | None = None
) -> Findings:
    regions, done = folder / "regions.nii.gz", folder / "done.json"
    if not done.exists():
        folder.mkdir(parents=True, exist_ok=True)
        if not regions.exists():
            SegmentRegions(flair=flair).compute(folder)
        brain = ExtractBrain(scan=flair, contrast="FLAIR", regions=regions).compute(folder)
        findings = Findings.load(brain["findings"])
        inputs = {"icv_mask": brain["icv_mask"], "regions": regions, "lesion_mask": lesion_mask}
        inputs |= {
            "scan": CorrectBias(scan=flair, **inputs).compute(folder)["corrected"],
            "contrast": "FLAIR",
        }
        warps = RegisterToTemplate(**inputs, settings=settings).compute(folder)
        labelling = LabelAnatomy(
            **inputs, from_template=warps["from_template"], registration=warps["findings"]
        )
        Findings.merge([findings, Findings.load(labelling.compute(folder)["findings"])]).save(done)
    return Findings.load(done)


def wmh(flair: Path, folder: Path, lesion_mask: Path | None = None, method: str = "combined") -> Findings:
    """By `combined` or `cnn`, after `anatomy`. The final mask is measure/mask.nii.gz."""

    def run(name: str, step) -> dict:
        (folder / name).mkdir(exist_ok=True)
        return step.compute(folder / name)

    def files(*names: str) -> dict:
        return {name: folder / f"{name}.nii.gz" for name in names}

    if not (done := folder / "wmh.json").exists():
        labels = files("tissues", "structures", "priors")
        labels |= {"flair": folder / "corrected.nii.gz", "lesion_mask": lesion_mask}
        cnn = run("cnn", SegmentWMH(flair=flair, **files("regions")))
        mask = cnn["mask"]
        if method == "combined":
            gmm = run("gmm", SegmentMixture(settings=MixtureSettings(), **labels))
            both = {
                f"{by}_{name}": found[name]
                for by, found in (("cnn", cnn), ("gmm", gmm))
                for name in ("mask", "probability")
            }
            mask = run(
                "combine", CombineMethods(**both, cnn_findings=cnn["findings"], lesion_mask=lesion_mask)
            )["mask"]
        context = {"method": method, "original": flair, "anatomy": folder / "done.json"}
        measured = run("measure", MeasureWMH(mask=mask, **context, **labels, **files("lobes", "to_template")))
        places = files("tissues", "structures", "to_template", "from_template")
        located = run("locate", LocateWMH(mask=measured["mask"], **places))
        Findings.merge(Findings.load(step["findings"]) for step in (cnn, measured, located)).save(done)
    return Findings.load(done)
