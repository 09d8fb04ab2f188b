"""Scans that reach the dataset after the participant level has run."""

import json
import shutil

import pytest

from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.publishing.records import Provenance, SessionFolder
from smallvessel.pipelines.dataset.inventory import take_inventory, unseen_change

pytestmark = pytest.mark.slow

DWI = "sub-01/dwi/sub-01_dwi.nii.gz"


def without_dwi(toy):
    """Options under which the toy app, which has no diffusion steps of its own, passes over every DWI."""
    path = toy.root / "filters.json"
    path.write_text('{"dwi": {"run": 9}}')
    return "--bids-filter-file", path


def test_the_group_level_leaves_out_a_session_with_a_newer_scan_and_says_so(toy):
    def group():
        told = toy.run("--nprocs", 1, level="group")
        return told, [row["processing_status"] for row in read_table(toy.out / "group/markers.tsv")]

    toy.image("sub-01_run-1_FLAIR.nii.gz", 10)
    toy.image("sub-02_FLAIR.nii.gz", 20)
    toy.run()
    toy.image("sub-01_run-2_FLAIR.nii.gz", 30)
    told, states = group()
    assert states == ["stale", "done"] and "sub-01_run-2_FLAIR.nii.gz was added" in told.err
    toy.run()
    assert toy.states() == {"sub-01": "done", "sub-02": "done"} and toy.volumes()["sub-01"] == 15


@pytest.mark.parametrize(
    "pipelines, name, state",
    [
        ("wmh", "sub-01_T1w.nii", "stale"),
        ("wmh", DWI, "done"),
        ("wmh diffusion", DWI, "stale"),
        ("wmh diffusion", "sub-01_T2w.nii.gz", "done"),
    ],
)
def test_only_a_scan_that_the_pipelines_could_use_counts(toy, pipelines, name, state):
    toy.subjects(1)
    toy.run("--pipelines", *pipelines.split())
    toy.image(name)
    assert toy.states() == {"sub-01": state}


def test_a_scan_that_filters_exclude_costs_one_run_without_work(toy):
    toy.subjects(1)
    toy.run(*without_dwi(toy))
    toy.ran()
    sidecar = toy.bids / "dwi.json"
    sidecar.write_text('{"TotalReadoutTime": 0.05}')
    toy.image(DWI)
    assert toy.states() == {"sub-01": "stale"}
    toy.run(*without_dwi(toy))
    assert toy.ran() == [] and toy.states() == {"sub-01": "done"}
    toy.bids = shutil.copytree(toy.bids, toy.root / "copy")
    sidecar = toy.bids / "dwi.json"
    sidecar.unlink()
    sidecar.symlink_to("dropped-by-datalad")
    assert toy.states() == {"sub-01": "done"}
    (toy.bids / "sub-01/dwi/sub-01_dwi.bvec").touch()
    sidecar.unlink()
    sidecar.write_text('{"TotalReadoutTime": 0.05}')
    assert toy.states() == {"sub-01": "stale"}


def test_records_without_an_inventory_are_judged_by_date(toy):
    toy.image("sub-01_run-2_FLAIR.nii.gz")
    toy.image("sub-01_run-1_FLAIR.nii.gz")
    toy.run()
    for path in toy.out.glob("sub-01/log/*.json"):
        record = json.loads(path.read_text())
        del record["provenance"]["inventory"]
        for stamp in record["provenance"]["inputs"].values():
            del stamp["ctime"]
        path.write_text(json.dumps(record))
    assert toy.states() == {"sub-01": "done"}
    toy.image(DWI)
    for path in toy.bids.rglob("*.nii.gz"):
        path.chmod(0o444)  # as a copy would, this moves every ctime
    assert toy.states() == {"sub-01": "done"}
    toy.image("sub-01_T1w.nii.gz")
    assert toy.states() == {"sub-01": "stale"}


def test_a_visit_without_anatomy_watches_the_t1w_that_it_could_borrow(toy):
    toy.image("sub-01/ses-2/dwi/sub-01_ses-2_dwi.nii.gz")
    folder = SessionFolder(toy.out, "01", "2")
    made = [Provenance("diffusion", inventory=take_inventory(toy.bids, folder, ["anat", "dwi"]))]
    toy.image("sub-01_ses-1_FLAIR.nii.gz")
    assert unseen_change(toy.bids, folder, made) is None
    toy.image("sub-01_ses-1_T1w.nii.gz")
    assert "sub-01_ses-1_T1w.nii.gz" in unseen_change(toy.bids, folder, made)
