"""Write tests/release/stored: files as earlier versions made them, and the values that those gave.

Install commits c4c948e and 23a72c7 in clones of their own, and run `make demo` in the first. Then, with the
first's Python (the imports below are of that commit):

    python make_stored.py derivatives --demo CLONE/demo
    python make_stored.py lesion-model
    python make_stored.py weights --label-maps $SMALLVESSEL_DATA/label-maps
    python make_stored.py rish --format-1-command OLDER_CLONE/.venv/bin/smallvessel
    python make_stored.py outputs --clone CLONE --data $SMALLVESSEL_DATA

The files stand for those that users hold, so never make them again to mend a test. A new format adds files.
"""

import argparse
import io
import json
import runpy
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.image.volume import Volume
from smallvessel.bids_examples.diffusion import Artefacts, Protocol, scan_dwi, write_dwi
from smallvessel.bids_examples.diffusion_tissue import make_tissue
from smallvessel.bids_examples.person import make_person
from smallvessel.bids_examples.structural import scan_structure, write_image
from smallvessel.interfaces.cnn_model import load_model
from smallvessel.interfaces.images import load_volume

STORED = Path(__file__).with_name("stored")
APP, TOOLS = (Path(sys.executable).with_name(name) for name in ("smallvessel", "smallvessel-tools"))
RELEASE_TESTS = (
    "test_group.py::test_everyone_is_in_the_table",
    "test_harmonize.py::test_the_model_folder_holds_the_template_and_the_shared_orders",
    "tools/test_lesion_model_tool.py::test_the_group_difference_is_mapped_where_it_is",
)
CONFIG = """format_version = 1
pipelines = ["diffusion"]
sloppy = true
nprocs = 1

[diffusion]
dwi_resolution = 4
skip-corrections = ["drift", "motion", "susceptibility"]

[harmonize]
site-column = "scanner"
reference-site = "A"
controls = "age >= 60"
template-rounds = 1
"""


def run(*words: object) -> str:
    return subprocess.run(list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True).stdout


def empty_folder(name: str) -> Path:
    shutil.rmtree(STORED / name, ignore_errors=True)
    (STORED / name).mkdir(parents=True)
    return STORED / name


def is_kept(path: Path) -> bool:
    """Of the images, only the WMH masks in template space are both small and read by the group level."""
    if path.name.endswith(".nii.gz"):
        return path.name.endswith("Asym_label-WMH_mask.nii.gz")
    return path.suffix != ".png"


def derivatives(args: argparse.Namespace, scratch: Path) -> None:
    """The demo's sessions. A file that is left out is listed with its size, which its record holds too."""
    folder, out = empty_folder("derivatives"), args.demo.resolve() / "out"
    texts = {
        f"bids/{name}": args.demo / "bids" / name for name in ("participants.tsv", "dataset_description.json")
    }
    published = [path for path in out.glob("sub-*/**/*") if path.is_file()]
    others = [*out.glob("logs/sub-*"), out / "logs/settings.json", out / ".bidsignore"]
    texts |= {f"out/{path.relative_to(out)}": path for path in [*filter(is_kept, published), *others]}
    contents = {name: path.read_bytes() for name, path in texts.items()}
    description = json.loads((out / "dataset_description.json").read_text())
    description["DatasetLinks"]["raw"] = "../bids"  # in place of a path on the machine that ran it
    contents["out/dataset_description.json"] = json.dumps(description, indent=2).encode()
    sizes = {f"out/{path.relative_to(out)}": path.stat().st_size for path in published if not is_kept(path)}
    contents["left_out.json"] = json.dumps(sizes, sort_keys=True).encode()
    with tarfile.open(folder / "study.tar.xz", "w:xz") as archive:
        for name, content in sorted(contents.items()):
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    shutil.copyfile(args.demo / "bids/code/config.toml", folder / "config.toml")
    for name in ("markers.tsv", "statistics/model_markers.tsv", "lesions/lesion_scores.tsv"):
        shutil.copyfile(out / "group" / name, folder / Path(name).name)
    edges = out / "group/networks/group-all_atlas-AAL90_meas-probability_relmat.dense.tsv"
    shutil.copyfile(edges, folder / "edge_probability.tsv")
    shutil.copyfile(out / "group/lesions/lesion_model.npz", folder / "lesion_model.npz")


def lesion_model(args: argparse.Namespace, scratch: Path) -> None:
    """A model for each of two groups, from blobs that grow with age."""
    folder, rng = empty_folder("lesion_model"), np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.integers(50, 86, 48), "group": ["control", "patient"] * 24})
    people.index = pd.Index([f"sub-{number:02d}" for number in range(48)], name="participant_id")
    people.to_csv(scratch / "people.csv")
    distance = np.linalg.norm(np.moveaxis(np.indices((16, 18, 14)), 0, -1) - (8, 9, 7), axis=-1)
    for name, age, group in people.itertuples():
        radius = age / 25 + (group == "patient") + 15 * gaussian_filter(rng.normal(size=distance.shape), 1.5)
        mask = Volume((distance < radius).astype(np.uint8), np.diag([2.0, 2, 2, 1]))
        write_image(mask, scratch / "masks" / f"{name}.nii.gz")
    fit = ["fit", scratch / "masks", "--table", scratch / "people.csv", "--by", "group", "--permutations", 20]
    run(TOOLS, "lesion-model", *fit, "-o", scratch / "model")
    model = shutil.copy(scratch / "model/lesion_model.npz", folder)
    shutil.copy(scratch / "masks/sub-02.nii.gz", folder / "mask.nii.gz")
    for group in ("control", "patient"):
        apply = ["apply", model, folder / "mask.nii.gz", "--age", 70, "--group", group]
        scores = pd.read_csv(io.StringIO(run(TOOLS, "lesion-model", *apply)), sep="\t")
        scores.select_dtypes("number").to_csv(folder / f"{group}.tsv", sep="\t", index=False)


def weights(args: argparse.Namespace, scratch: Path) -> None:
    """Both stages, tiny and barely trained on simulated scans, and what they give on a simulated FLAIR."""
    folder = empty_folder("weights")
    (scratch / "maps").mkdir()
    shutil.copy(min(args.label_maps.glob("*.nii*")), scratch / "maps")
    steps = ["--region-steps", 300, "--lesion-steps", 100, "--nprocs", 1]
    run(TOOLS, "train", folder / "model", "--preset", "tiny", "--label-maps", scratch / "maps", *steps)
    scan = scan_structure(make_person(1, 75, 30), "FLAIR", (2.0, 2.0, 8.0), seed=1)
    write_image(scan, folder / "FLAIR.nii.gz")
    flair = load_volume(folder / "FLAIR.nii.gz")
    model = load_model(folder / "model")
    regions = segment_regions(flair, model)
    write_image(regions.with_data(regions.data.astype(np.uint8)), folder / "regions.nii.gz")
    percent = np.rint(100 * segment_wmh(flair, regions, model).data).astype(np.uint8)
    write_image(flair.with_data(percent), folder / "wmh_percent.nii.gz")


def rish(args: argparse.Namespace, scratch: Path) -> None:
    """A model of each format from four heads, and the markers that c4c948e gets for one head with each."""
    folder, bids = empty_folder("rish"), scratch / "bids"
    protocols = {
        "A": Protocol(directions=12, b0s=1, voxel_mm=4),
        "B": Protocol(b=1200, directions=12, b0s=1, voxel_mm=4, blur_mm=2, b_error=0.1),
    }
    rows = ["participant_id\tscanner\tage\tsex"]
    for number, site in enumerate("AABB", 1):
        person, name = make_person(number, 65, 3), f"sub-0{number}"
        tissue = make_tissue(person.template_points, person.lesions)
        scan = scan_dwi(tissue.signal, protocols[site], Artefacts(0, 0, 0), seed=number)
        write_dwi(scan, bids / name / "dwi" / f"{name}_dwi")
        rows.append(f"{name}\t{site}\t{64 + number % 2}\t{'FM'[number % 2]}")
    (bids / "participants.tsv").write_text("\n".join(rows) + "\n")
    (bids / "dataset_description.json").write_text('{"Name": "Simulated heads", "BIDSVersion": "1.10.0"}\n')
    shutil.copytree(bids, folder / "bids", ignore=shutil.ignore_patterns("sub-0[123]"))
    (folder / "config.toml").write_text(CONFIG)
    options = ["--config-file", folder / "config.toml"]
    for name, command in (("format-2", APP), ("format-1", args.format_1_command)):
        run(command, bids, scratch / name, "harmonize", *options)
        model = shutil.copytree(scratch / name / "harmonization", folder / name)
        run(APP, folder / "bids", scratch / "applied", "participant", *options, "--harmonization", model)
        tables = [pd.read_csv(path, sep="\t") for path in sorted(scratch.glob("applied/sub-04/*markers.tsv"))]
        pd.concat(tables).to_csv(folder / f"{name}.tsv", sep="\t", index=False, na_rep="n/a")


def outputs(args: argparse.Namespace, scratch: Path) -> None:
    """outputs.json: the stored demo's files, those that the release's tests make, and the tools' tables."""
    names = runpy.run_path(str(STORED.parents[1] / "support/output_names.py"))
    listing, columns = names["listing"], names["printed_columns"]
    with tarfile.open(STORED / "derivatives/study.tar.xz") as archive:
        archive.extractall(scratch, filter="data")
    for name in [*json.loads((scratch / "left_out.json").read_text()), "out/sub-01.html"]:
        (scratch / name).touch()
    demo, tests = listing(scratch / "out"), args.test_results or scratch / "tests"
    if not args.test_results:
        paths = [args.clone / "tests/pipelines" / test for test in RELEASE_TESTS]
        run(APP.with_name("pytest"), "--basetemp", tests, *paths)
    table = "sub-X/sub-X_markers.tsv"
    order = demo.pop(table)
    of_dwi = order[order.index("psmd") :]
    harmonized = {name: demo.pop(name) for name in list(demo) if "harmonized" in name}
    # The harmonized row repeats the other's columns, so those that need no FLAIR stand for all.
    kept = (STORED / "rish/format-2.tsv").read_text().split("\n")[0].split("\t")
    harmonized["sub-X/sub-X_desc-harmonized_markers.tsv"] = kept + of_dwi[of_dwi.index("streamline_count") :]
    diffusion = {name: demo.pop(name) for name in list(demo) if "/dwi/" in name}
    cohort, sites = next(tests.glob("*study0/out/group")), next(tests.glob("trained0/*/out/harmonization"))
    maps = [args.data / f"tensor-maps/subjectA_{kind}.nii.gz" for kind in ("FA", "MD")]
    flair, tiny = STORED / "weights/FLAIR.nii.gz", ["--wmh-model", STORED / "weights/model"]
    percent, wmh = load_volume(STORED / "weights/wmh_percent.nii.gz"), scratch / "wmh.nii.gz"
    write_image(percent.with_data(np.uint8(percent.data > 50)), wmh)
    sections = {
        "structural": {name: found for name, found in demo.items() if "/log/" not in name}
        | {table: order[: -len(of_dwi)]},
        "diffusion": diffusion | {table: of_dwi},
        "harmonized": {name: found for name, found in harmonized.items() if "/log/" not in name},
        "harmonize": written_beside(sites, listing),
        "group": written_beside(cohort, listing),
        "tools": names["quick_tools"](scratch) | {"status": columns("status", scratch / "out")},
        "evaluate": {
            "--by-region": columns("evaluate", wmh, wmh, "--by-region", flair, *tiny),
            "--stress-test": columns("evaluate", flair, wmh, "--stress-test", *tiny),
        },
        "lesion-model fit": listing(tests / "study0/out"),
        "psmd": {"psmd": columns("psmd", *maps, "-o", scratch / "psmd"), **listing(scratch / "psmd")},
    }
    blocks = [
        f'  "{section}": {{\n' + ",\n".join(f'    "{k}": {json.dumps(v)}' for k, v in found.items()) + "\n  }"
        for section, found in sections.items()
    ]
    STORED.with_name("outputs.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def written_beside(folder: Path, listing: Callable) -> dict[str, list[str]]:
    """A level's folder and its page."""
    found = listing(folder.parent)
    return {name: found[name] for name in found if name.startswith(folder.name)}


if __name__ == "__main__":
    makers = {"derivatives": derivatives, "lesion-model": lesion_model, "weights": weights, "rish": rish}
    makers["outputs"] = outputs
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=makers)
    for option in ("--demo", "--label-maps", "--format-1-command", "--clone", "--test-results", "--data"):
        parser.add_argument(option, type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        makers[arguments.what](arguments, Path(temporary))
