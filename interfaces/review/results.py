"""What a rater sees of a published session, and the digests that tie a rating to it."""

import gzip
import hashlib
from dataclasses import dataclass
from pathlib import Path

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.lesions import mask_digest
from smallvessel.interfaces.io.images import load_mask
from smallvessel.interfaces.io.ratings import Clicks, Rating
from smallvessel.interfaces.publishing.records import Part, SessionFolder
from smallvessel.resources.template import SPACE

MASK = "anat/label-WMH_mask.nii.gz"
REMOVED = "anat/seg-review_dseg.nii.gz"
FALSE_LESION, INFARCT = 1, 2  # its labels
# By pipeline: its part, and the files whose content stands for the result. No click changes these.
_STANDS_FOR = {
    "diffusion": (
        "tensor",
        "dwi/model-tensor_param-fa_dwimap.nii.gz",
        f"dwi/from-dwi_to-{SPACE}_mode-image_xfm.nii.gz",
    ),
    "connectome": ("connectome", "dwi/atlas-AAL90_meas-nos_relmat.dense.tsv"),
}


@dataclass(frozen=True)
class Result:
    """A pipeline's result before any click, and the clicks that have been applied to it."""

    scans: str
    content: str
    false_lesions: tuple[str, ...] = ()
    infarcts: tuple[str, ...] = ()

    @property
    def token(self) -> str:
        """A ratings file's `result`. The letter keeps a spreadsheet from reading a number in it."""
        return f"r{self.scans}-{self.content}"

    @property
    def clicks(self) -> Clicks:
        return Clicks(self.content, self.false_lesions, self.infarcts)

    def has_scans_of(self, rating: Rating) -> bool:
        return not rating.result or rating.result.startswith(f"r{self.scans}-")


def published_result(folder: SessionFolder, parts: dict[str, Part], pipeline: str) -> Result | None:
    name, *files = _STANDS_FOR.get(pipeline, ("wmh", MASK))
    part, paths = parts.get(name), [path for file in files if (path := folder.find(file))]
    if not part or not paths or folder.altered_files(part):
        return None
    suffix = "_FLAIR.nii" if pipeline == "wmh" else "_dwi.nii"
    stamps = part.provenance.inputs | part.provenance.derived_inputs
    scans = sorted(stamp["sha256"] for source, stamp in stamps.items() if suffix in Path(source).name)
    of_scans = hashlib.sha256("".join(scans).encode()).hexdigest()[:6]
    if pipeline != "wmh":
        content = (
            gzip.decompress(at.read_bytes()) if at.suffix == ".gz" else at.read_bytes() for at in paths
        )
        return Result(of_scans, hashlib.sha256(b"".join(content)).hexdigest()[:10])
    if applied := part.findings.details.get("review"):
        return Result(of_scans, applied["mask"], tuple(applied["false_lesions"]), tuple(applied["infarcts"]))
    return Result(of_scans, mask_digest(load_mask(paths[0]).data))


def mask_before_clicks(folder: SessionFolder) -> Volume | None:
    if not (path := folder.find(MASK)):
        return None
    mask, removed = load_mask(path), folder.find(REMOVED)
    return mask.with_data(mask.data | load_mask(removed).data) if removed else mask
