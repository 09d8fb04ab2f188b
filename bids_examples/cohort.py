"""A small two-site study of patients and controls, with its truth in derivatives/truth."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smallvessel.algorithms.image.resample import regrid, resample
from smallvessel.bids_examples.diffusion import Protocol, scan_dwi, write_dwi
from smallvessel.bids_examples.diffusion_tissue import BUNDLES, make_tissue
from smallvessel.bids_examples.follow_up import FollowUp, follow_up
from smallvessel.bids_examples.person import Person, make_person
from smallvessel.bids_examples.structural import scan_structure, true_mask, write_image

EXAMPLE_FILES = ("config.toml", "bids_filter.json")
PATIENT_DAMAGE = 0.15  # how much like a lesion all of a patient's white matter is
_T1W_MM = 2.0
_RESCANNED = ("01", "02")
_GROWTH = 0.1  # of the WMH, in the year between two visits
_README = """A simulated study, written by `smallvessel-tools example`. It shows no real person.

Each head is a warped copy of the MNI152NLin2009cAsym template (Copyright (C) 1993-2004 Louis Collins,
McConnell Brain Imaging Centre, Montreal Neurological Institute, McGill University). The true lesion masks,
change, bundles, and site and disease effects are in derivatives/truth, and example settings in code/.
"""


@dataclass(frozen=True)
class Site:
    flair_mm: tuple[float, float, float]
    dwi: Protocol


SITES = {
    "A": Site((1.5, 1.5, 3.0), Protocol(b=1000, directions=30)),
    "B": Site(
        (1.5, 1.5, 5.0), Protocol(b=1200, directions=32, snr=30, blur_mm=1.2, shading=0.25, b_error=0.06)
    ),
}


def write_example(root: Path, subjects: int = 8, diffusion: bool = True, seed: int = 0) -> None:
    """Odd subjects are patients. Subjects go to the sites in pairs; the first two return a year later."""
    rng = np.random.default_rng(seed)
    people, visits, changes = [], [], []
    for number in range(1, subjects + 1):
        label, patient, pair = f"{number:02d}", number % 2 == 1, (number - 1) // 2
        age = round(60 + 16 * (pair // 2 % 2) + rng.uniform(-5, 5))
        row = {"group": "patient" if patient else "control", "site": "AB"[pair % 2], "age": age}
        people.append({"participant_id": f"sub-{label}", **row, "sex": "FM"[(number + pair // 2) % 2]})
        wmh_ml = (16 if patient else 3) * np.exp((age - 65) / 25 + rng.normal(0, 0.2))
        person = make_person(seed * 10_000 + number, age, wmh_ml)
        visits.append(_write_visit(root, people[-1], 1, person, diffusion, int(rng.integers(2**31))))
        if label in _RESCANNED:
            noise = int(rng.integers(2**31))
            later = follow_up(person, _GROWTH * wmh_ml, new_lesions=3 if patient else 1, seed=noise)
            visits.append(_write_visit(root, people[-1], 2, later.person, diffusion, noise))
            changes.append(_write_change(root, people[-1], later))
    _write_table(root / "participants.tsv", people)
    _write_table(root / "derivatives" / "truth" / "truth.tsv", visits)
    _write_table(root / "derivatives" / "truth" / "change.tsv", changes)
    _write_descriptions(root)


def _write_visit(
    root: Path, row: dict[str, Any], visit: int, person: Person, diffusion: bool, seed: int
) -> dict:
    site, patient = SITES[row["site"]], row["group"] == "patient"
    folder, name = Path(row["participant_id"], f"ses-{visit}"), f"{row['participant_id']}_ses-{visit}"
    scans = {"FLAIR": site.flair_mm} | ({"T1w": (_T1W_MM,) * 3} if row["site"] == "A" else {})
    for offset, (contrast, voxel_mm) in enumerate(scans.items()):
        scan = scan_structure(person, contrast, voxel_mm, seed + offset)
        write_image(scan, root / folder / "anat" / f"{name}_{contrast}.nii.gz")
    mask = true_mask(person, site.flair_mm)
    truth = root / "derivatives" / "truth" / folder / "anat" / f"{name}_label-WMH_mask.nii.gz"
    write_image(mask, truth)
    if diffusion:
        tissue = make_tissue(person.template_points, person.lesions, PATIENT_DAMAGE * patient)
        write_dwi(scan_dwi(tissue.signal, site.dwi, seed=seed), root / folder / "dwi" / f"{name}_dwi")
    volume = round(float(mask.data.sum()) * mask.voxel_ml, 2)
    return {"participant_id": row["participant_id"], "session_id": f"ses-{visit}", "wmh_volume_ml": volume}


def _write_change(root: Path, row: dict[str, Any], later: FollowUp) -> dict:
    subject = row["participant_id"]
    dates = [{"session_id": f"ses-{n}", "acq_time": f"{2020 + n}-03-01T10:00:00"} for n in (1, 2)]
    _write_table(root / subject / f"{subject}_sessions.tsv", dates)
    labels = resample(later.labels, regrid(later.labels.grid, SITES[row["site"]].flair_mm), 0)
    write_image(
        labels, root / f"derivatives/truth/{subject}/ses-2/anat/{subject}_ses-2_seg-change_dseg.nii.gz"
    )
    pair = {"participant_id": subject, "from_session": "ses-1", "to_session": "ses-2"}
    return pair | {name: round(value, 3) for name, value in later.truth.items()}


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    path.write_text("".join("\t".join(map(str, line)) + "\n" for line in lines))


def _write_descriptions(root: Path) -> None:
    common = {"BIDSVersion": "1.10.0", "Authors": ["The smallvessel maintainers"]}
    made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "smallvessel-tools example"}]}
    files = {
        "dataset_description.json": {"Name": "A simulated study", "DatasetType": "raw", **common},
        "participants.json": {
            "group": {"Levels": {"patient": "Small vessel disease", "control": "Healthy"}},
            "site": {"Description": "The scanner; only A has a T1w"},
            "age": {"Description": "Age at the first visit", "Units": "year"},
            "sex": {"Levels": {"F": "Female", "M": "Male"}},
        },
        "derivatives/truth/dataset_description.json": {"Name": "The simulation's truth", **made, **common},
        "derivatives/truth/truth.json": {
            "bundles": list(BUNDLES),
            "patient_damage": PATIENT_DAMAGE,
            "sites": {name: vars(site.dwi) for name, site in SITES.items()},
        },
    }
    for name, content in files.items():
        (root / name).write_text(json.dumps(content, indent=2) + "\n")
    (root / "README").write_text(_README)
    (root / "code").mkdir()
    for name in EXAMPLE_FILES:
        shutil.copyfile(Path(__file__).with_name(name), root / "code" / name)
