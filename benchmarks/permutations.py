"""The permutation test with TFCE against MRtrix3's mrclusterstats: CPU time on one thread.

python benchmarks/permutations.py skeleton   our 1 mm skeleton, with TBSS's settings
python benchmarks/permutations.py brain      the whole brain at 3 mm

Both read the same simulated images and write their maps. mrclusterstats tests one direction, we both.
"""

import argparse
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from threadpoolctl import threadpool_limits

from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.overlap import dice
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.mass_univariate import MapDesign, map_design
from smallvessel.algorithms.stats.settings import PermutationSettings
from smallvessel.algorithms.stats.tfce import Tfce
from smallvessel.interfaces.group.maps import write_tests
from smallvessel.interfaces.io.diffusion_template import load_skeleton
from smallvessel.resources.template import template_array

# The extent's exponent and the connectivity, as the group level sets them.
TFCE = {"skeleton": (1.0, 3), "brain": (0.5, 1)}


def tested_voxels(region: str) -> np.ndarray:
    if region == "skeleton":
        mask = load_skeleton().data
    else:
        mask = sum(template_array(tissue)[0][::3, ::3, ::3] for tissue in ("GM", "WM")) > 0.3
    return mask[bounding_box(mask)]


def write_cohort(folder: Path, mask: np.ndarray, people: int) -> MapDesign:
    """Smooth noise, an effect of age, and higher values in a fifth of the patients' voxels."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"participant_id": range(people), "age": rng.uniform(55, 85, people)})
    table = table.assign(group=np.resize(["control", "svd"], people), sex=rng.choice(["F", "M"], people))
    for person in table.itertuples():
        image = ndimage.gaussian_filter(rng.standard_normal(mask.shape, np.float32), 1.5, truncate=2)
        image = image / image.std() + 0.03 * person.age
        image[: len(mask) // 4] += 0.5 * (person.group == "svd")
        nib.Nifti1Image(image * mask, np.eye(4)).to_filename(folder / f"{person.Index}.nii")
    nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)).to_filename(folder / "mask.nii")
    plan = map_design(table, parse_formula("~ group + age + sex").terms)
    (folder / "files.txt").write_text("".join(f"{person}.nii\n" for person in range(people)))
    np.savetxt(folder / "design.txt", plan.design.matrix)
    np.savetxt(folder / "contrast.txt", np.eye(plan.design.matrix.shape[1])[plan.tested])
    return plan


def ours(folder: Path, plan: MapDesign, mask: np.ndarray, region: str, permutations: int) -> float:
    start = time.process_time()
    values = np.array([nib.load(folder / f"{row}.nii").dataobj[...][mask] for row in plan.design.rows])
    enhance = Tfce(mask, TFCE[region][0], connectivity=TFCE[region][1])
    settings = PermutationSettings(permutations)
    write_tests(plan, Volume(mask, np.eye(4)), values, settings, folder / "ours", enhance)
    return time.process_time() - start


def theirs(folder: Path, region: str, permutations: int) -> float:
    command = "mrclusterstats files.txt design.txt contrast.txt mask.nii theirs_ -nthreads 0 -quiet"
    command += f" -nshuffles {permutations} -tfce_e {TFCE[region][0]}" + " -connectivity" * (
        TFCE[region][1] == 3
    )
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command.split(), cwd=folder, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start


def agreement(folder: Path, mask: np.ndarray) -> str:
    def our_map(stat: str) -> np.ndarray:
        return nib.load(next(folder.glob(f"ours*_stat-{stat}_*"))).get_fdata()[mask]

    def their_map(name: str) -> np.ndarray:
        subprocess.run(["mrconvert", "-quiet", f"theirs_{name}.mif", f"{name}.nii"], cwd=folder, check=True)
        return nib.load(folder / f"{name}.nii").get_fdata()[mask]

    # Their p is of one direction, so it is cut at half of ours.
    found, peer = our_map("pfwe") <= 0.05, their_map("fwe_1mpvalue") >= 0.975
    return (
        f"t within {np.abs(our_map('t') - their_map('tvalue')).max():.1e}; {found.sum()} and {peer.sum()} "
        f"significant voxels, Dice {dice(found, peer):.3f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("region", choices=TFCE)
    parser.add_argument("--people", type=int, default=100)
    parser.add_argument("--permutations", type=int, default=1000)
    args = parser.parse_args()
    voxels = tested_voxels(args.region)
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        design = write_cohort(Path(scratch), voxels, args.people)
        ours(Path(scratch), design, voxels, args.region, 20)  # compiles the kernels
        own = ours(Path(scratch), design, voxels, args.region, args.permutations)
        print(f"{voxels.sum()} voxels, {args.people} people: {own:.1f} s", flush=True)
        other = theirs(Path(scratch), args.region, args.permutations)
        print(
            f"mrclusterstats: {other:.1f} s, {other / own:.1f} times ours. {agreement(Path(scratch), voxels)}"
        )
