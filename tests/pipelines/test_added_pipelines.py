"""A pipeline takes its own files and one row of the table. tests/support/toy_app.py adds two."""

import shutil
from importlib import import_module

import pytest

from smallvessel.interfaces.io.tables import read_table

pytestmark = pytest.mark.slow


def added():
    import_module("toy_app").add_pipelines()


def group_rows(toy):
    toy.run("--nprocs", 1, level="group", before=added)
    return read_table(toy.out / "group/markers.tsv")


def growth(toy):
    path = toy.out / "sub-01/sub-01_growth.txt"
    return float(path.read_text()) if path.exists() else None


def visits(toy, **ages):
    for label, age in ages.items():
        toy.image(f"sub-01_ses-{label}_FLAIR.nii.gz", age - 60)
    rows = "".join(f"ses-{label}\t{age}\n" for label, age in ages.items())
    (toy.bids / "sub-01/sub-01_sessions.tsv").write_text(f"session_id\tage\n{rows}")


def test_a_pipeline_on_a_session_is_run_cached_chosen_and_judged(toy):
    toy.subjects(1)
    toy.run("--pipelines", "wmh", before=added)
    assert "no extra results" in toy.run("--dry-run", before=added).out
    toy.ran()
    toy.run(before=added)
    assert toy.ran() == ["sub-01.double"]
    assert read_table(toy.out / "sub-01/sub-01_markers.tsv")[0]["psmd"] == "20"
    (toy.out / "sub-01/anat/sub-01_desc-extra_toy.txt").write_text("0")
    state, reason = toy.status(added)["sub-01"]
    assert state == "stale" and "desc-extra_toy.txt" in reason and "wmh results are current" in reason


@pytest.mark.parametrize("step, fault", [("sub-01.double", "crash"), ("sub-01.refuse", "")])
def test_one_pipelines_failure_keeps_the_others_results_for_the_group(toy, step, fault):
    toy.subjects(2)
    toy.run(before=added)
    toy.image("sub-01_FLAIR.nii.gz", 40)
    toy.order(step, fault)
    assert "Failed sub-01" in toy.run(before=added, code=1).err
    assert toy.status(added)["sub-01"][0] == "failed"
    assert "Not all was processed" in (toy.out / "sub-01.html").read_text()
    assert [(row["wmh_volume_ml"], row["psmd"]) for row in group_rows(toy)] == [("20", "n/a"), ("10", "40")]
    assert "extra results are not used" in (toy.out / "group/left_out.tsv").read_text()
    (toy.control / step).unlink()
    toy.ran()
    toy.run(before=added)
    assert toy.ran() == ["sub-01.double"] and toy.status(added)["sub-01"][0] == "done"


def test_a_pipeline_on_a_subject_follows_its_visits_and_their_dates(toy):
    visits(toy, b=70, a=72)
    toy.image("sub-02_ses-a_FLAIR.nii.gz")
    (toy.bids / "sub-02/sub-02_sessions.tsv").symlink_to("not-fetched")
    toy.run(before=added)
    assert growth(toy) == 0.5 and toy.status(added)["growth"][0] == "done"
    assert sum("compare" in step for step in toy.ran()) == 1
    assert "2 already up to date" in toy.run(before=added).out
    (toy.bids / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-b\t70\nses-a\t74\n")
    assert "dates" in toy.status(added)["growth"][1] and "dates" in toy.run("--dry-run", before=added).out
    toy.run(before=added)
    assert growth(toy) == 0.25 and toy.ran() == ["sub-01.compare"]
    toy.image("sub-01_ses-a_FLAIR.nii.gz", 18)
    assert toy.status(added)["growth"][0] == "stale"
    toy.run(before=added)
    assert growth(toy) == 1
    toy.run("--reports-only", before=added)
    shutil.rmtree(toy.bids / "sub-01/ses-a")
    toy.run(before=added)
    assert growth(toy) is None and "growth" not in toy.status(added)


def test_a_failed_visit_leaves_the_others_compared_and_a_failed_comparison_the_visits(toy):
    visits(toy, a=70, b=71, c=72)
    toy.image("sub-01_ses-c_FLAIR.nii.gz").write_bytes(b"")
    toy.order("sub-01.compare", "crash")
    assert "Failed sub-01 (growth)" in toy.run(before=added, code=1).err
    assert list(toy.states().values()) == ["done", "done", "failed"]
    toy.order("sub-01.compare", None)
    toy.run(before=added, code=1)
    assert growth(toy) == 0.5
