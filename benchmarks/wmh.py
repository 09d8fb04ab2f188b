"""Accuracy, invariance and speed of the whole WMH pipeline, on the real scans in SMALLVESSEL_DATA.

python benchmarks/wmh.py {accuracy,invariance,speed} SCRATCH_FOLDER
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil

from smallvessel.algorithms.anatomy.labels import VENTRICLES
from smallvessel.algorithms.wmh.scores import IGNORED, dice, score
from smallvessel.algorithms.wmh.settings import METHODS, WmhSettings
from smallvessel.interfaces.io.images import load_labels, load_mask
from smallvessel.interfaces.io.tables import format_tsv, read_table
from smallvessel.resources.template import template_file

DATA = Path(os.environ["SMALLVESSEL_DATA"])
REFERENCE = DATA / "wmh" / "derivatives" / "reference"


def command(bids: Path, output: Path, *options: object) -> list[str]:
    arguments = [bids, output, "participant", *options]
    return [sys.executable, "-m", "smallvessel.pipelines.cli", *map(str, arguments)]


def run(bids: Path, output: Path, *options: object) -> None:
    subprocess.run(command(bids, output, *options), check=True, stdout=sys.stderr)


def anat(root: Path, subject: str, name: str) -> Path:
    return root / subject / "anat" / f"{subject}_{name}.nii.gz"


def accuracy(scratch: Path, methods: list[str], options: list[str]) -> list[dict]:
    rows = []
    for method in methods:
        output, shared = scratch / method, ("--wmh-method", method, "-w", scratch / "work", *options)
        run(DATA / "wmh", output, *shared)
        run(DATA / "heads", scratch / f"{method}-healthy", "--participant-label", "healthy", *shared)
        scores, ventricles, rim_ml = {}, [], 0.0
        for subject in sorted(path.name for path in REFERENCE.glob("sub-*")):
            found = load_mask(anat(output, subject, "label-WMH_mask")).data
            reference = load_labels(anat(REFERENCE, subject, "label-WMH_dseg"))
            scores[subject[4:]] = score(found, reference)
            rim_ml += np.count_nonzero(found[reference.data == IGNORED]) * reference.voxel_ml
            if (drawn := anat(REFERENCE, subject, "label-ventricles_mask")).exists():
                ours = np.isin(load_labels(anat(output, subject, "seg-structures_dseg")).data, VENTRICLES)
                ventricles.append(dice(ours, load_mask(drawn).data))
        dices = {name: found["dice"] for name, found in scores.items()}
        sets = {
            kind: [d for name, d in dices.items() if name.startswith(kind)] for kind in ("", "svd", "clinic")
        }
        large = [found["avd_percent"] for found in scores.values() if found["reference_volume_ml"] > 5]
        healthy = read_table(scratch / f"{method}-healthy" / "sub-healthy" / "sub-healthy_markers.tsv")[0]
        figures = {f"mean_{kind or 'all'}": np.mean(values) for kind, values in sets.items()} | dices
        figures |= {"median_volume_error_over_5ml": np.median(large), "ventricle_dice": np.mean(ventricles)}
        figures |= {"lesion_f1": np.mean([found["lesion_f1"] for found in scores.values()]), "rim_ml": rim_ml}
        figures |= {"healthy_ml": float(healthy["wmh_volume_ml"])}
        rows.append({"method": method} | {name: round(float(value), 3) for name, value in figures.items()})
    return rows


def invariance(scratch: Path, methods: list[str], options: list[str]) -> list[dict]:
    image = nib.load(anat(DATA / "wmh", "sub-clinic01", "FLAIR"))
    copies = {
        "sub-first": image,
        "sub-again": image,
        "sub-turned": image.as_reoriented([[2, -1], [0, 1], [1, -1]]),
        "sub-scaled": nib.Nifti1Image(100 * image.get_fdata(dtype=np.float32), image.affine),
    }
    for subject, copy in copies.items():
        anat(scratch / "copies", subject, "FLAIR").parent.mkdir(parents=True, exist_ok=True)
        nib.save(copy, anat(scratch / "copies", subject, "FLAIR"))
    rows = []
    for method in methods:
        output = scratch / "copies-out"
        run(scratch / "copies", output, "--skip-bids-validation", "--wmh-method", method, *options)
        first, *masks = (load_mask(anat(output, subject, "label-WMH_mask")).data for subject in copies)
        dices = {name[4:]: dice(first, mask) for name, mask in zip(list(copies)[1:], masks, strict=True)}
        rows.append({"method": method, **dices})
    return rows


def speed(scratch: Path, methods: list[str], options: list[str]) -> list[dict]:
    """One 1 mm subject on one core, from its scans to its report, against ANTsPy with its defaults.

    A shared machine's pace drifts, so the subject is timed before and after the peer.
    """

    def subject(method: str) -> list[str]:
        shutil.rmtree(scratch / "speed", ignore_errors=True)
        chosen = ("--participant-label", "ms02", "--wmh-method", method, "--nprocs", 1, *options)
        return command(DATA / "wmh", scratch / "speed" / "out", *chosen)

    def cpu(method: str) -> float:
        began = _children_cpu()
        subprocess.run(subject(method), check=True, stdout=sys.stderr)
        return _children_cpu() - began

    for method in methods:
        cpu(method)  # compiles the kernels, as a first run does
    before, peer, after = list(map(cpu, methods)), _ants_cpu(scratch), list(map(cpu, methods))
    return [
        {"method": method, "cpu_s": round(first), "cpu_again_s": round(second), "ants_cpu_s": round(peer)}
        | {"ratio": round((first + second) / 2 / peer, 3), **_peak_memory(subject(method))}
        for method, first, second in zip(methods, before, after, strict=True)
    ]


def _peak_memory(arguments: list[str]) -> dict[str, float]:
    """In a run of its own, since reading a process's page tables can slow it."""
    process, peaks = psutil.Popen(arguments, stdout=sys.stderr), np.zeros(2)
    while process.poll() is None:
        peaks = np.maximum(peaks, _memory_gb(process))
        time.sleep(0.2)
    if process.returncode:
        sys.exit("smallvessel failed")
    return dict(zip(("peak_gb", "peak_summed_rss_gb"), peaks.round(2).tolist(), strict=True))


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _memory_gb(process: psutil.Process) -> tuple[float, float]:
    """Of the whole tree, with the pages that a worker shares with its parent counted once, and twice."""
    try:
        members = [member.memory_full_info() for member in (process, *process.children(recursive=True))]
    except psutil.Error:
        return 0, 0
    return sum(one.pss for one in members) / 1e9, sum(one.rss for one in members) / 1e9


def _ants_cpu(scratch: Path) -> float:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    began = time.process_time()
    scans = [ants.image_read(str(anat(DATA / "wmh", "sub-ms02", name))) for name in ("T1w", "FLAIR")]
    t1w, _ = (ants.n4_bias_field_correction(scan) for scan in scans)
    head, mask = (ants.image_read(str(template_file(name))) for name in ("T1w", "brain_mask"))
    ants.registration(head * mask, t1w, "SyN", outprefix=str(scratch / "speed" / "ants"))
    return time.process_time() - began


if __name__ == "__main__":
    benchmarks = {function.__name__: function for function in (accuracy, invariance, speed)}
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to smallvessel.")
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["gmm", WmhSettings.method])
    args, rest = parser.parse_known_args()
    print(
        format_tsv(benchmarks[args.benchmark](args.scratch, list(dict.fromkeys(args.methods)), rest)), end=""
    )
