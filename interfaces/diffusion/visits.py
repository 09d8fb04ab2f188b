"""Reading the diffusion results that a session has published, as one visit of a person."""

from collections.abc import Mapping

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.person_template import TensorVisit
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.gradients import load_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, load_warp
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.resources.template import SPACE


def tensor_files(folder: SessionFolder, harmonized: bool = False) -> dict[str, str]:
    """By role, of those that there are."""
    desc, scan = ("desc-harmonized_", "desc-harmonized_dwi") if harmonized else ("", "desc-preproc_dwi")
    names = {
        "fa": f"model-tensor_param-fa_{desc}dwimap.nii.gz",
        "md": f"model-tensor_param-md_{desc}dwimap.nii.gz",
        "dwi": f"{scan}.nii.gz",
        "bval": f"{scan}.bval",
        "bvec": f"{scan}.bvec",
        "mask": "desc-brain_mask.nii.gz",
        "excluded": "desc-excluded_mask.nii.gz",
        "to_template": f"from-dwi_to-{SPACE}_mode-image_xfm.nii.gz",
    }
    return {role: str(path) for role, name in names.items() if (path := folder.find(f"dwi/{name}"))}


def load_scan(files: Mapping[str, str]) -> tuple[Volume, Gradients]:
    return load_dwi(files["dwi"], files["bval"], files["bvec"])


def load_tensor_visit(files: Mapping[str, str]) -> TensorVisit:
    return TensorVisit(
        load_volume(files["fa"]),
        load_volume(files["md"]),
        load_mask(files["mask"]).data,
        load_scan(files)[0].data.max(axis=3) > 0,
        load_warp(files["to_template"]),
        excluded=load_mask(files["excluded"]).data if "excluded" in files else None,
    )
