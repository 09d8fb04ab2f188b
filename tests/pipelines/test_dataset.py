import json
import os
import shutil
from dataclasses import replace

import pytest

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.pipelines.dataset.images import find_images
from smallvessel.pipelines.dataset.sessions import build_session
from smallvessel.pipelines.run_settings import RunSettings

ALL = ("wmh", "diffusion")


def settings(toy, **more):
    return RunSettings(toy.bids, toy.out, toy.work, **more)


def found(run):
    subjects = find_images(run)
    return sorted(
        p.name for files in subjects for own in files.sessions.values() for ps in own.values() for p in ps
    )


def session(toy, label=None, **more):
    run = settings(toy, **more)
    return build_session(find_images(run)[0], label, run, ALL)


@pytest.mark.parametrize("subjects", [(), ("01",)])
def test_only_scans_in_their_place_are_found_wherever_the_dataset_lies(toy, subjects):
    toy.bids = shutil.copytree(toy.bids, toy.root / "pet/sub-x/ses-old/run-9/[a] b")
    wanted = [toy.image("sub-01_FLAIR.nii").name, toy.image("sub-01_ses-1_T1w.nii.gz").name]
    for folder in (
        "derivatives/x/sub-01/anat",
        "sourcedata/sub-01/anat",
        "sub-01/anat/old",
        "sub-01/bak/anat",
    ):
        toy.image(f"{folder}/sub-01_run-5_FLAIR.nii.gz")
    for name in ("._sub-01_FLAIR.nii.gz", "sub-01_part-phase_FLAIR.nii.gz", "sub-01_FLAIR copy.nii.gz"):
        toy.image(f"sub-01/anat/{name}")
    linked = toy.image("sub-010_FLAIR.nii.gz", top=toy.root / "elsewhere")
    (toy.bids / "sub-010").symlink_to(linked.parents[1])
    (toy.bids / "sub-01.html").touch()
    assert found(settings(toy, subjects=subjects)) == sorted(wanted + [linked.name] * (not subjects))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_description_in_any_encoding(toy, encoding):
    toy.subjects(2)
    text = json.dumps({"Name": "Größe", "BIDSVersion": "1.10.0"}, ensure_ascii=False)
    (toy.bids / "dataset_description.json").write_bytes(text.encode(encoding))
    assert len(found(settings(toy))) == 2


@pytest.mark.parametrize(
    "filters, kept",
    [
        ({"flair": {"run": 1}}, [0]),
        ({"FLAIR": {"Run": ["1", "02"]}, "bold": {"task": "rest"}}, [0, 1]),
        ({"flair": {"acq": "*", "datatype": "anat", "suffix": "FLAIR"}}, [2]),
        ({"flair": {"acquisition": None, "ses": "ses-01"}}, [0, 1]),
        ({"flair": {"acquisition": [None, "3d"], "run": None, "extension": "nii.gz"}}, [2]),
    ],
)
def test_filters(toy, filters, kept):
    names = [
        toy.image(f"sub-01_ses-01_{words}_FLAIR.nii.gz").name for words in ("run-01", "run-02", "acq-3d")
    ]
    (path := toy.root / "filter.json").write_text(json.dumps(filters), encoding="utf-16")
    assert found(settings(toy, filter_file=path)) == sorted(names[at] for at in kept)


@pytest.mark.parametrize(
    "filters", [{"flairs": {}}, {"flair": {"sesion": 1}}, {"flair": 3}, {"flair": {"run": 7}}]
)
def test_a_wrong_filter_is_refused(toy, filters):
    toy.subjects(1)
    (path := toy.root / "filter.json").write_text(json.dumps(filters))
    with pytest.raises(InputError) as refusal:
        found(settings(toy, filter_file=path))
    assert refusal.value.path == path


def test_a_saved_index_is_used_but_never_hides_a_new_scan(toy):
    first = toy.subjects(2)[0]
    run = settings(toy, database_dir=toy.root / "index")
    assert len(found(replace(run, dry_run=True))) == 2 and not run.database_dir.exists()
    assert len(found(run)) == 2
    toy.image("sub-02_T1w.nii.gz"), toy.image("sub-03_FLAIR.nii.gz")
    first.unlink()
    for folder in first.parents[:2]:
        os.utime(folder, (1, 1))  # so only the index can still know of it
    assert len(found(run)) == 4
    with pytest.raises(UsageError, match="this index is of"):
        found(replace(run, bids_dir=shutil.copytree(toy.bids, toy.root / "other")))
    (run.database_dir / "layout_index.sqlite").write_text("damaged " * 100)
    with pytest.raises(UsageError, match="cannot use this index"):
        found(run)


def test_the_last_of_several_runs_is_taken_and_said(toy):
    for words in ("run-9", "run-10", "ce-gad_run-11", "run-a"):
        toy.image(f"sub-01_{words}_FLAIR.nii.gz")
    chosen = session(toy)
    assert chosen.flair.path.name == "sub-01_run-10_FLAIR.nii.gz" and "run-9" in chosen.notes[0]


def test_diffusion_inherits_its_sidecars_and_borrows_a_t1w(toy):
    t1w, dwi = toy.image("sub-01_ses-a_T1w.nii.gz"), toy.image("sub-01/ses-b/dwi/sub-01_ses-b_acq-x_dwi.nii")
    toy.image("sub-01/ses-b/anat/sub-01_ses-b_flair.nii.gz")
    files = {
        toy.bids / "dwi.json": '{"a": 1, "b": 1}',
        toy.bids / "acq-y_dwi.json": '{"a": 9}',
        dwi.with_suffix(".JSON"): '\ufeff{"b": 2}',
        toy.bids / "dwi.bval": "",
        toy.bids / "acq-x_dwi.bval": "",
        dwi.with_suffix(".bvec"): "",
    }
    for path, text in files.items():
        path.write_text(text, encoding="utf-8")
    chosen = session(toy, "b")
    assert chosen.t1w.path == t1w and chosen.dwi[0].metadata == {"a": 1, "b": 2}
    assert [chosen.dwi[0].bval, chosen.dwi[0].bvec] == list(files)[-2:]
    assert "sub-01_ses-b_flair.nii.gz is not named" in chosen.notes[1]
    toy.image("sub-01/ses-b/dwi/sub-01_ses-b_acq-x_dwi.nii.gz")
    with pytest.raises(InputError, match="both as"):
        session(toy, "b")


def test_sessions_for_some_subjects_only_and_a_dataset_that_is_left_as_it_was(toy):
    for name in ("sub-01_ses-a", "sub-01_ses-b+c", "sub-02"):
        toy.image(f"{name}_FLAIR.nii.gz")
    before = {path: path.stat().st_mtime_ns for path in toy.bids.rglob("*")}
    assert toy.run("--dry-run").out.count("would run on") == 3 and not toy.out.exists()
    toy.run("--session-label", "ses-a")
    assert toy.states() == {"sub-01_ses-a": "done", "sub-01_ses-b+c": "missing", "sub-02": "missing"}
    toy.run()
    assert len(toy.volumes()) == 3 and before == {
        path: path.stat().st_mtime_ns for path in toy.bids.rglob("*")
    }
