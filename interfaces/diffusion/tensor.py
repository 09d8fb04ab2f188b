"""The tensor fit, and the markers that are read from its maps."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.anatomy.labels import Lobe
from smallvessel.algorithms.diffusion.gradients import SHELL_GAP
from smallvessel.algorithms.diffusion.skeleton import project
from smallvessel.algorithms.diffusion.tensor import HIGHEST_B, fit_tensor, tensor_volumes
from smallvessel.algorithms.diffusion.tissue_means import region_means, white_matter_regions
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.diffusion.free_water import WaterInputs, load_water_maps
from smallvessel.interfaces.diffusion.judging import skeleton_findings
from smallvessel.interfaces.diffusion.normalization import DwiInputs
from smallvessel.interfaces.diffusion.regions import load_anatomy_share, load_excluded
from smallvessel.interfaces.io.diffusion_template import load_skeleton
from smallvessel.interfaces.io.gradients import load_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, load_warp, save_volume
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.resources.template import template_array

SCALARS = ("fa", "md", "ad", "rd")


class _MapOutputs(TraitedSpec):
    fa = File()
    md = File()
    findings = File()


class _TensorOutputs(_MapOutputs):
    ad = File()
    rd = File()
    direction = File(desc="the main eigenvector in world axes")


class FitTensor(Step):
    input_spec = DwiInputs
    output_spec = _TensorOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        dwi, gradients = load_dwi(self.inputs.dwi, self.inputs.bval, self.inputs.bvec)
        maps = fit_tensor(dwi, gradients, load_mask(self.inputs.mask).data, threads=self.inputs.num_threads)
        used = ", ".join(f"{shell.b:.0f}" for shell in gradients.subset(tensor_volumes(gradients)).shells())
        findings = Findings(
            markers={
                "tensor_b_value": round(maps.highest_b),
                "tensor_outliers_percent": 100 * maps.outlier_share,
            },
            methods=[
                f"Tensors were fitted to b = {used} s/mm² by weighted least squares with outlier rejection "
                "(after Tax et al., 2015)."
            ],
        )
        if maps.highest_b > HIGHEST_B + SHELL_GAP:
            findings.flags["tensor_high_b"] = (
                f"No shells up to b = {HIGHEST_B:.0f} determine a tensor, so b = {maps.highest_b:.0f} was "
                "used. Diffusivities come out lower than at b = 1000, and do not compare with them."
            )
        files = {
            name: save_volume(getattr(maps, name), folder / f"{name}.nii.gz")
            for name in (*SCALARS, "direction")
        }
        return {**files, "findings": findings.save(folder / "findings.json")}


class MapInputs(WaterInputs):
    fa = File(exists=True, mandatory=True)
    md = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)
    excluded = File(exists=True)


class _SkeletonInputs(MapInputs):
    to_template = File(exists=True, mandatory=True)
    skeleton = File(exists=True, desc="the user's, in template space")


class ProjectSkeleton(Step):
    """FA and MD on the skeleton, PSMD, and the means there of these and of the free-water maps."""

    input_spec = _SkeletonInputs
    output_spec = _MapOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        own, fa = self.optional("skeleton"), load_volume(self.inputs.fa)
        projection = project(
            fa,
            load_volume(self.inputs.md),
            load_mask(self.inputs.mask).data,
            load_warp(self.inputs.to_template),
            load_skeleton(own),
            load_excluded(self, fa.grid),
        )
        findings, name = (
            skeleton_findings(projection, load_water_maps(self)),
            Path(own).name if own else "the skeleton of smallvessel",
        )
        findings.methods.append(
            f"FA and MD were projected as in TBSS (Smith et al., 2006) onto {name}; PSMD is the 95th minus "
            "the 5th percentile of that MD, away from CSF (Baykara et al., 2016)."
        )
        return {
            "fa": save_volume(projection.fa, folder / "skeleton_fa.nii.gz"),
            "md": save_volume(projection.md, folder / "skeleton_md.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }


class _MeansInputs(MapInputs):
    ad = File(exists=True, mandatory=True)
    rd = File(exists=True, mandatory=True)
    from_template = File(exists=True, mandatory=True)
    wmh_mask = File(exists=True)
    from_anatomy = File(exists=True, desc="needed with wmh_mask")


class _MeansOutputs(TraitedSpec):
    findings = File()


class TissueMeans(Step):
    """Each map's mean in white matter and, given a WMH mask, in and outside the lesions."""

    input_spec = _MeansInputs
    output_spec = _MeansOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        maps = {name: load_volume(getattr(self.inputs, name)) for name in SCALARS}
        maps |= load_water_maps(self)
        grid = maps["md"].grid
        cerebral = template_array("WM")[0] * (template_array("lobes")[0] != Lobe.INFRATENTORIAL)
        prior = load_warp(self.inputs.from_template).pull(Volume(cerebral, template_array("WM")[1]), grid)
        share = load_anatomy_share(self, "wmh_mask", grid)
        regions = white_matter_regions(maps["md"], load_mask(self.inputs.mask).data, prior.data, share)
        kept = ~load_excluded(self, grid)
        regions = {name: voxels & kept for name, voxels in regions.items()}
        return {"findings": Findings(markers=region_means(maps, regions)).save(folder / "findings.json")}
