"""Made-up participant-level results with known effects, for trying the group level at any size.

No scan is processed. Patients have more WMH, a higher PSMD, and lower FA in `Truth.edges` and in
the left half of the skeleton. Each later site adds to FA, and harmonization takes that away.
"""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.network.connectome import node_pairs, to_matrix
from smallvessel.resources.template import SPACE, template_array

SITE_FA = 0.04
DISEASE_FA = -0.05
YEARS_BETWEEN_VISITS = 2


@dataclass(frozen=True)
class Recipe:
    """Every `rescan_every`th person has two visits. Images have voxels of `voxel_mm`."""

    people: int = 40
    sites: tuple[str, ...] = ("A", "B")
    groups: tuple[str, str] = ("control", "svd")
    rescan_every: int = 3
    harmonized: bool = True
    nodes: int = 90
    voxel_mm: int = 1
    seed: int = 0


class Truth:
    """What all the people share."""

    def __init__(self, recipe: Recipe) -> None:
        rng, step = np.random.default_rng(recipe.seed), (slice(None, None, recipe.voxel_mm),) * 3
        white, affine = template_array("WM")
        self.affine = affine @ np.diag([*[recipe.voxel_mm] * 3, 1])
        white = white[step] > 0.7
        self.shape = white.shape
        self.white = np.argwhere(white)
        x, y, z = (self.white @ self.affine[:3, :3].T + self.affine[:3, 3]).T
        self.lesion_distance = np.sqrt((np.abs(x) - 22) ** 2 + (z - 24) ** 2 + ((y + 12) / 4.5) ** 2)
        depth = ndimage.distance_transform_edt(white)
        self.skeleton = white & (depth >= ndimage.maximum_filter(depth, 3) - 0.9)
        self.left = (np.argwhere(self.skeleton) @ self.affine[0, :3] + self.affine[0, 3]) < 0
        places, (a, b) = rng.uniform(-60, 60, (recipe.nodes, 3)), node_pairs(recipe.nodes)
        self.length = np.linalg.norm(places[a] - places[b], axis=1)
        self.log_count = 5.3 - self.length / 12 + rng.normal(0, 1.3, len(a))
        self.fa = rng.uniform(0.35, 0.55, len(a))
        self.edges = np.zeros(len(a), dtype=bool)
        self.edges[np.argsort(-self.log_count)[: len(a) // 12 : 2]] = True


def write_group_example(bids_dir: Path, output_dir: Path, recipe: Recipe) -> Truth:
    """Write participants.tsv and the sessions tables into `bids_dir`, and derivatives into `output_dir`."""
    truth, lines = Truth(recipe), ["participant_id\tage\tsex\tgroup\tsite"]
    for number in range(recipe.people):
        rng, subject = np.random.default_rng([recipe.seed, number]), f"sub-{number:04}"
        age, sick, site = round(rng.uniform(55, 85)), number % 2, number // 2 % len(recipe.sites)
        lines.append(
            f"{subject}\t{age}\t{'FM'[rng.integers(2)]}\t{recipe.groups[sick]}\t{recipe.sites[site]}"
        )
        ages = {
            f"ses-{at + 1}": age + at * YEARS_BETWEEN_VISITS
            for at in range(1 + (number % recipe.rescan_every == 0))
        }
        visits = "".join(f"{session}\t{years}\n" for session, years in ages.items())
        _write(bids_dir / subject / f"{subject}_sessions.tsv", f"session_id\tage\n{visits}")
        _write(output_dir / f"{subject}.html", f"<!DOCTYPE html><title>{subject}</title>")
        frailty, wiring = rng.normal(size=2), rng.normal(0, 0.8, len(truth.fa))
        for session, years in ages.items():
            start = output_dir / subject / session / f"{subject}_{session}"
            wmh = _write_mask(start, truth, rng, 7 + 0.15 * (years - 70) + 3 * sick + 1.2 * frailty[0])
            nos = rng.poisson(np.exp(truth.log_count + wiring + rng.normal(0, 0.8, len(wiring))))
            level = -0.001 * (years - 70) + 0.008 * frailty[1] + rng.normal(0, 0.002)
            for harmonized in (False, True)[: 1 + recipe.harmonized]:
                shift = level + SITE_FA * site * (not harmonized)
                markers = _write_diffusion(start, truth, rng, nos, shift, sick, harmonized)
                markers["psmd"] = 3e-4 + 6e-5 * sick - 2e-3 * level + rng.normal(0, 2e-5)
                row = {
                    "participant_id": subject,
                    "session_id": session,
                    "harmonized": str(harmonized).lower(),
                }
                row |= {"quality_flags": "n/a", **wmh, **markers}
                name = f"{start}{'_desc-harmonized' * harmonized}_markers.tsv"
                _write(Path(name), "\t".join(row) + "\n" + "\t".join(map(str, row.values())) + "\n")
    _write(bids_dir / "participants.tsv", "\n".join(lines) + "\n")
    return truth


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _file(start: Path, folder: str, name: str) -> Path:
    (start.parent / folder).mkdir(parents=True, exist_ok=True)
    return start.parent / folder / f"{start.name}_{name}"


def _write_mask(start: Path, truth: Truth, rng: np.random.Generator, reach: float) -> dict:
    patches = ndimage.zoom(rng.normal(0, 3, (20, 24, 20)), 2, order=1)
    at = tuple((truth.white * np.divide(patches.shape, truth.shape)).astype(int).T)
    mask = np.zeros(truth.shape, dtype=np.uint8, order="F")
    mask[tuple(truth.white[truth.lesion_distance + patches[at] < reach].T)] = 1
    nib.Nifti1Image(mask, truth.affine).to_filename(
        _file(start, "anat", f"space-{SPACE}_label-WMH_mask.nii.gz")
    )
    volume = np.count_nonzero(mask) * abs(np.linalg.det(truth.affine)) / 1000
    return {"wmh_volume_ml": volume, "wmh_percent_icv": volume / rng.normal(14.5, 1)}


def _write_diffusion(
    start: Path,
    truth: Truth,
    rng: np.random.Generator,
    nos: NDArray,
    shift: float,
    sick: int,
    harmonized: bool,
) -> dict:
    fa = truth.fa + shift + DISEASE_FA * sick * truth.edges + rng.normal(0, 0.02, len(nos))
    for name, values in {"nos": nos, "length": truth.length, "fa": fa, "md": 1.2e-3 - 1e-3 * fa}.items():
        path = _file(
            start, "dwi", f"atlas-AAL90_meas-{name}{'_desc-harmonized' * harmonized}_relmat.dense.tsv"
        )
        np.savetxt(path, to_matrix(values * (nos > 0)), "%.6g", "\t")
    skeleton = 0.45 + shift + DISEASE_FA * sick * truth.left + rng.normal(0, 0.03, len(truth.left))
    for name, values in {"fa": skeleton, "md": 1.2e-3 - 1e-3 * skeleton}.items():
        image = np.zeros(truth.shape, dtype=np.float32, order="F")
        image[truth.skeleton] = values
        desc = "harmonizedskeleton" if harmonized else "skeleton"
        path = _file(start, "dwi", f"space-{SPACE}_model-tensor_param-{name}_desc-{desc}_dwimap.nii.gz")
        nib.Nifti1Image(image, truth.affine).to_filename(path)
    return {"skeleton_fa": skeleton.mean(), "node_strength_fa": fa[nos > 0].mean()}
