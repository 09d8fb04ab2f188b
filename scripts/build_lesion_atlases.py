"""Make the tracts and arterial territories in resources/mni.

    python scripts/build_lesion_atlases.py FOLDER

FOLDER holds hcp1065_tracts.{nii.gz,txt} and arterial_territories.nii.gz; resources/mni/README.md names their
sources. It prints how well each fits the template.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.labels import Territory
from smallvessel.algorithms.image.deformable import deform
from smallvessel.algorithms.image.morphology import close, nearest_label
from smallvessel.algorithms.image.resample import downsample, regrid, resample
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.overlap import dice
from smallvessel.interfaces.io.images import load_labels, save_volume
from smallvessel.interfaces.io.template import load_template
from smallvessel.resources.template import TRACT_NAMES_FILE, template_file

# The atlas's labels come in pairs, one for each side. Its header and table are wrong about which is which.
TERRITORIES = {
    Territory.ACA: range(1, 5),
    Territory.MCA: range(5, 17),
    Territory.PCA: range(17, 25),
    Territory.VERTEBROBASILAR: range(25, 31),
}
LATERAL_VENTRICLES = (31, 32)


def pack_tracts(folder: Path) -> None:
    """MNI152NLin2009aAsym is the same head as our template, on another grid."""
    image = nib.load(folder / "hcp1065_tracts.nii.gz")
    names = (folder / "hcp1065_tracts.txt").read_text().replace("Rarolfactory", "Parolfactory").split()
    packed = Volume(np.packbits(np.asarray(image.dataobj) > 0, axis=-1), image.affine)
    packed = packed.cropped(bounding_box(packed.data.any(-1)))
    save_volume(packed, template_file("tracts"))
    TRACT_NAMES_FILE.write_text("\n".join(names) + "\n")
    white = resample(load_template().tissues, packed.grid).data[..., 2]
    shifts = {mm: np.roll(white, mm, 0)[packed.data.any(-1)].mean().round(4) for mm in (-1, 0, 1)}
    print(f"tracts: mean white matter prior, by shift to the right in mm: {shifts}")


def register_territories(folder: Path) -> None:
    """The atlas has no image, so its outline and ventricles are matched to the template's."""
    template, atlas = load_template(), load_labels(folder / "arterial_territories.nii.gz")
    brain, ventricles = template.brain.data > 0, template.lateral_ventricles.data
    own = close(atlas.data > 0, 6, atlas.spacing), np.isin(atlas.data, LATERAL_VENTRICLES)
    fixed = template.brain.with_data(np.stack([brain, ventricles], -1)).cropped(bounding_box(brain, 12))
    moving = atlas.with_data(np.stack(own, -1))
    start = match_extents(template.brain.grid.points()[brain], atlas.grid.points()[own[0]])
    found = deform(downsample(fixed, 2), downsample(moving, 2), start, ((6, 40), (4, 30)), field_sigma=1.0)
    warp = found.to_fixed(regrid(template.brain.grid, 2))
    outline, cavities = np.moveaxis(warp.pull(moving, template.brain.grid).data > 0.5, -1, 0)
    print(
        f"territories: Dice {dice(outline, brain):.2f} (brain), {dice(cavities, ventricles):.2f} (ventricles)"
    )
    labels = warp.pull(atlas, template.brain.grid, 0).data
    merged = sum(int(name) * np.isin(labels, numbers) for name, numbers in TERRITORIES.items())
    # They fill the whole grid, so that no warped voxel lacks one.
    filled = nearest_label(np.asarray(merged, np.uint8), template.brain.spacing)
    save_volume(template.brain.with_data(filled), template_file("territories"))


def match_extents(fixed: NDArray, moving: NDArray) -> NDArray:
    scale = moving.std(0, dtype=float) / fixed.std(0, dtype=float)
    return nib.affines.from_matvec(np.diag(scale), moving.mean(0, float) - scale * fixed.mean(0, float))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    pack_tracts(Path(sys.argv[1]))
    register_territories(Path(sys.argv[1]))
