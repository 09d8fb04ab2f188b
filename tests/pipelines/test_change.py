"""The change pipeline over the life of a study, on the phantom head."""

import json
from importlib import import_module

import pytest

from smallvessel.interfaces.io.tables import read_json, read_table
from smallvessel.pipelines.state.published import list_sessions
from smallvessel.pipelines.state.visits import list_across
from smallvessel.workflows.registry import with_required


def test_by_itself_it_brings_what_it_compares():
    assert with_required(["change"]) == ("wmh", "diffusion", "change")
    assert with_required(["change", "wmh"]) == ("wmh", "change")


@pytest.mark.slow
def test_a_later_visit_leaves_earlier_change_and_a_failed_one_leaves_its_neighbours(toy, phantom):
    app, subject = import_module("phantom_app"), toy.out / "sub-01"

    def scan(label, radius, tesla=3, **how):
        visit = phantom.make_visit(phantom.LESIONS | {phantom.GROWS: radius}, **how)
        path = app.write_scan(visit, toy.bids / f"sub-01/ses-{label}/anat/sub-01_ses-{label}_FLAIR.nii.gz")
        path.with_suffix("").with_suffix(".json").write_text(json.dumps({"MagneticFieldStrength": tesla}))

    def run(code=0):
        command = toy.fork(app.run_command, [toy.bids, toy.out, "participant", "--nprocs", 1]).wait()
        assert command.code == code, command.out + command.err
        return {(r["from_session"], r["to_session"]): r for r in read_table(subject / "sub-01_change.tsv")}

    scan("z", 4.5)
    scan("a", 6, seed=1, degrees=5)
    dates = (
        "session_id\tacq_time\nses-z\t2020-01-01\nses-a\t2022-01-01\nses-m\t2023-01-01\nses-n\t2024-01-01\n"
    )
    (toy.bids / "sub-01/sub-01_sessions.tsv").write_text(dates)
    (first,) = run().values()
    assert float(first["wmh_gained_ml_per_year"]) == pytest.approx(0.523 / 2, rel=0.2)
    labels = subject / "ses-a/anat/sub-01_ses-a_seg-change_dseg.nii.gz"
    written = labels.stat().st_mtime_ns

    toy.image("sub-01_ses-m_FLAIR.nii.gz")  # no head
    scan("n", 7.5, tesla=1.5, seed=2, shift_mm=1)
    rows = run(code=1)
    assert list(rows) == [("ses-z", "ses-a"), ("ses-a", "ses-n"), ("ses-z", "ses-n")]
    assert rows["ses-z", "ses-a"] == first and labels.stat().st_mtime_ns == written
    assert [row["quality_flags"] for row in rows.values()] == ["n/a", "scanner_changed", "scanner_changed"]
    gains = [float(row["wmh_gained_ml"]) for row in rows.values()]
    assert gains == pytest.approx([0.523, 0.862, 1.385], rel=0.3)  # the balls' true growth
    for name, earlier in (("seg-change", "ses-a"), ("seg-change_desc-sinceFirst", "ses-z")):
        assert read_json(subject / f"ses-n/anat/sub-01_ses-n_{name}_dseg.json")["FromSession"] == earlier
    page = (toy.out / "sub-01.html").read_text()
    assert page.count('class="blink"') == 3 and "Markers over time" in page

    scan("a", 5, seed=3)
    (entry,) = list_across(list_sessions(toy.out, toy.bids), toy.bids)["change"]
    assert entry.state == "stale" and not entry.usable
