"""Distortion from field maps, against a known field.

python benchmarks/fieldmaps.py simulated    the template's head: each form, motion, noise and wrong maps
python benchmarks/fieldmaps.py real         a real b0 and T1w under a simulated field; a real phantom's map
"""

import argparse
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.fieldmap import place_field, smooth_and_extend
from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.susceptibility import corrected, field_from_t1w
from smallvessel.algorithms.image.resample import regrid, resample, sample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.bids_examples.diffusion import Artefacts, Protocol, displacement, scan_dwi
from smallvessel.bids_examples.diffusion_tissue import make_tissue
from smallvessel.bids_examples.fieldmap import scan_fieldmap, write_fieldmap
from smallvessel.interfaces.io.fieldmaps import Fieldmap, load_field
from smallvessel.interfaces.io.gradients import load_dwi
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.tables import read_json
from smallvessel.resources.template import template_array

FRONTWARDS = np.array([0.0, 1.0, 0.0])
PEAK_MM = 8.0
MM_PER_HZ = 0.03  # a short readout, so that the field passes 203 Hz and the phase wraps


def read_folder(folder: Path) -> Fieldmap:
    images = {path.name[:-7].rpartition("_")[2]: str(path) for path in folder.glob("*.nii.gz")}
    return Fieldmap(images, {suffix: read_json(f"{path[:-7]}.json") for suffix, path in images.items()})


def measure(name, images, head, brain, *, truth, form="phasediff", mapped=None, stated=1, **scanner) -> None:
    """`mapped` is the field that the map shows, where that is not the `truth` that distorted the images."""
    echoes = scan_fieldmap(head, lambda points: (mapped or truth)(points) / MM_PER_HZ, **scanner)
    with tempfile.TemporaryDirectory() as folder:
        write_fieldmap(echoes, Path(folder, "sub-1"), form)
        began = time.process_time()
        measured = load_field(read_folder(Path(folder)))
    placed = place_field(measured, images, brain_mask(*images), stated * FRONTWARDS, MM_PER_HZ)
    seconds, points = time.process_time() - began, brain.grid.points()[brain.data > 0][::5]
    true = truth(points)
    miss = stated * sample(placed.field, points, extend=True) - true
    there = transform_points(placed.rigid @ scanner.get("pose", np.eye(4)), points)
    print(
        f"{name}: RMS error from {np.sqrt((true**2).mean()):.2f} to {np.sqrt((miss**2).mean()):.2f} mm, "
        f"aligned within {np.linalg.norm(there - points, axis=1).mean():.2f} mm; sign {placed.sign}, "
        f"clear {placed.sign_is_clear}, fits {placed.fits}; {seconds:.1f} s",
        flush=True,
    )


def simulated() -> None:
    signal, head = make_tissue().signal, Volume(*template_array("T1w"))
    brain, truth = Volume(*template_array("brain_mask")), partial(displacement, peak_mm=PEAK_MM)
    scans = [
        scan_dwi(signal, Protocol(directions=6, b0s=1, voxel_mm=2.5), Artefacts(0, 0, 0, peak)).dwi
        for peak in (PEAK_MM, 0.5)
    ]
    images, mild = ([s.with_data(s.data[..., 0]), s.with_data(s.data[..., 1:].mean(axis=3))] for s in scans)
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec([4, -2, 3], degrees=True).as_matrix(), (3, -5, 4)
    case = partial(measure, images=images, head=head, brain=brain, truth=truth)
    case("Phase difference, SNR 20")
    case("SNR 10, and the head moved by 7 mm and 5°", snr=10, pose=pose)
    case("Two phases", form="phases")
    case("A map in Hz, still wrapped", form="fieldmap")
    case("The sidecar has the wrong sign", stated=-1)
    case("A field of 0.5 mm", images=mild, truth=partial(displacement, peak_mm=0.5))
    case("A map of another field", images=mild, truth=partial(displacement, peak_mm=0.5), mapped=truth)


def real() -> None:
    data = Path(os.environ["SMALLVESSEL_DATA"])
    phantom = load_field(read_folder(data / "fieldmap"))
    smoothed = resample(smooth_and_extend(phantom), phantom.hz.grid, extend=True)
    low, high = np.percentile(phantom.hz.data[phantom.mask], [0.1, 99.9])
    residual = np.median(np.abs(smoothed.data - phantom.hz.data)[phantom.mask])
    print(
        f"The real phantom: {low:.0f} to {high:.0f} Hz, a median of {residual:.2f} Hz from the smooth field"
    )

    session = data / "dwi/sub-siemens/ses-supine"
    dwi, gradients = load_dwi(*(next(session.glob(f"dwi/*.{end}")) for end in ("nii.gz", "bval", "bvec")))
    plain = [dwi.with_data(dwi.data[..., part].mean(axis=3)) for part in (gradients.is_b0, ~gradients.is_b0)]
    brain = dwi.with_data(brain_mask(*plain))
    centre = brain.grid.points()[brain.data].mean(axis=0) - (0, -18, 12)
    t1w = load_volume(next(session.parent.rglob("*T1w.nii.gz")))
    head = resample(t1w, regrid(t1w.grid, 2))
    along = dwi.affine[:3, 1] / dwi.spacing[1]
    # The scan's own distortion is in no map here, so it is taken out first, as far as the T1w shows it.
    own, _ = field_from_t1w(plain, head, resample(brain, head.grid, order=0), along, np.eye(4))
    plain = [corrected(image, own, along) for image in plain]
    for peak in (PEAK_MM, -PEAK_MM, 3.0, -3.0):
        points = dwi.grid.points() - centre
        back = np.zeros(dwi.grid.shape, np.float32)
        for _ in range(8):  # the inverse of the displacement
            back = -displacement(points + back[..., None] * along, peak)
        images = [corrected(image, dwi.with_data(back), along) for image in plain]
        truth = partial(lambda at, mm: displacement(at - centre, mm), mm=peak)
        measure(
            f"Real contrast, {peak:g} mm, the wrong sign stated", images, head, brain, truth=truth, stated=-1
        )


if __name__ == "__main__":
    checks = {"simulated": simulated, "real": real}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checks", nargs="+", choices=checks)
    for check in parser.parse_args().checks:
        checks[check]()
