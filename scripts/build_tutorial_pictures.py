"""Draw the masks of docs/tutorial.md, from the participant level's results on SMALLVESSEL_DATA's scans.

python scripts/build_tutorial_pictures.py OUT_OF_WMH OUT_OF_STROKE
"""

import os
import sys
from pathlib import Path

import numpy as np

from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume
from smallvessel.reports.slices import AXIAL, CYAN, RED, mosaic

DATA, PICTURES = Path(os.environ["SMALLVESSEL_DATA"]), Path(__file__).parents[1] / "docs/pictures"


def draw(name: str, output_dir: str, dataset: str, subject: str, outline_reference: bool) -> None:
    """The two slices that hold the most of the reference, each without outlines and with."""
    stem = f"{output_dir}/sub-{subject}/anat/sub-{subject}"
    flair = load_volume(f"{stem}_desc-preproc_FLAIR.nii.gz")
    wmh, brain = (load_mask(f"{stem}_{kind}_mask.nii.gz").data for kind in ("label-WMH", "desc-brain"))
    folder = DATA / dataset / f"derivatives/reference/sub-{subject}/anat"
    drawn = load_labels(next(path for path in folder.glob("*.gz") if "ventricles" not in path.name)).data == 1
    load, heights = drawn.sum((0, 1)), np.arange(flair.shape[2]) * flair.spacing[2]
    first = int(load.argmax())
    second = int((load * (abs(heights - heights[first]) > 9)).argmax())
    outlines = {RED: wmh} | ({CYAN: drawn} if outline_reference else {})
    cuts = [(AXIAL, index) for index in sorted([first, second] * 2)]
    figure = mosaic(flair, cuts, outlines, focus=brain, window=(0.1, 2.1), columns=4, margin_mm=3)
    for panel in figure.axes[::2]:
        for outline in list(panel.collections):
            outline.remove()
    PICTURES.mkdir(exist_ok=True)
    figure.savefig(PICTURES / f"{name}.jpg", dpi=90, pil_kwargs={"quality": 75, "subsampling": 0})


if __name__ == "__main__":
    wmh_out, stroke_out = sys.argv[1:]
    draw("good-mask", wmh_out, "wmh", "ms02", outline_reference=False)
    draw("generous-mask", wmh_out, "wmh", "clinic02", outline_reference=True)
    draw("infarct-in-mask", stroke_out, "stroke", "stroke", outline_reference=True)
