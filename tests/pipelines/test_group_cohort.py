"""Who and what enters the statistics of markers, and whether left_out.tsv accounts for the rest."""

from types import SimpleNamespace

import pandas as pd
import pytest

from smallvessel.algorithms.stats.settings import ModelSettings
from smallvessel.bids_examples.group_derivatives import Recipe, write_group_example
from smallvessel.interfaces.group.analysis import Results
from smallvessel.interfaces.group.markers import CohortTable, StandardStatistics
from smallvessel.interfaces.group.models import MarkerModels
from smallvessel.interfaces.io.participants import read_participants
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import Part, Provenance, SessionFolder
from smallvessel.pipelines.group.cohort import CohortChoices, gather_cohort
from smallvessel.pipelines.run_settings import RunSettings


@pytest.fixture
def root(tmp_path):
    recipe = Recipe(people=12, rescan_every=4, nodes=8, voxel_mm=12)
    write_group_example(tmp_path / "bids", tmp_path / "out", recipe)
    return tmp_path


def edit(path, change):
    change(pd.read_csv(path, sep="\t")).to_csv(path, sep="\t", index=False, na_rep="n/a")


def analyse(root, *formulas, **choices):
    run = RunSettings(root / "bids", root / "out", root / "work")
    cohort = gather_cohort(run, read_participants(run.bids_dir), CohortChoices(**choices))
    listed = Results(root)
    CohortTable().analyse(cohort, listed)
    results = Results(root, omissions=listed.omissions)
    if formulas:
        MarkerModels(settings=ModelSettings(formulas)).analyse(cohort, results)
    else:
        StandardStatistics().analyse(cohort, results)
    results.tables["markers"] = listed.tables["markers"]
    tables = {name.rpartition("/")[2]: pd.DataFrame(rows) for name, rows in results.tables.items()}
    return SimpleNamespace(**tables, notes=" ".join(cohort.notes), left_out=results.omissions.reasons)


def parts(found, analysis, reason):
    return [
        part
        for (title, text), names in found.left_out.items()
        if title == analysis and reason in text
        for part in names
    ]


def test_a_baseline_score_is_not_counted_again_at_follow_up(root):
    edit(root / "bids/participants.tsv", lambda table: table.assign(mmse=range(18, 30)))
    edit(root / "bids/sub-0000/sub-0000_sessions.tsv", lambda table: table.assign(mmse=[None, 17]))
    found = analyse(root, "mmse ~ psmd")
    assert set(found.model_markers["sessions"]) == {13}
    assert parts(found, "model mmse ~ psmd", "no value of mmse") == ["sub-0004_ses-2", "sub-0008_ses-2"]


def test_a_marker_that_was_not_harmonized_is_not_passed_off_as_harmonized(root):
    for path in root.rglob("*harmonized_markers.tsv"):
        edit(path, lambda table: table.assign(node_strength_fa=None))
    lacking = "psmd ~ node_strength_fa"
    found = analyse(root, lacking, "wmh_volume_ml ~ psmd", "wmh_volume_ml ~ age")
    assert set(found.model_markers.query("harmonized")["model"]) == {"wmh_volume_ml ~ psmd"}
    assert parts(found, f"model {lacking}, harmonized", "node_strength_fa") == ["psmd"]
    assert parts(found, "harmonized analyses", "these markers") == ["node_strength_fa"]


def test_sessions_without_a_covariate_or_a_harmonized_result_are_listed(root):
    edit(root / "bids/participants.tsv", lambda table: table.assign(sex=table["sex"].drop(1)))
    edit(root / "bids/participants.tsv", lambda table: table.assign(group=table["group"].drop(2)))
    next((root / "out/sub-0003").rglob("*harmonized_markers.tsv")).unlink()
    found = analyse(root)
    assert parts(found, "analyses adjusted for sex", "no value") == ["sub-0001_ses-1"]
    assert parts(found, "analyses by group", "no value") == ["sub-0002_ses-1"]
    assert parts(found, "harmonized analyses", "no harmonized result") == ["sub-0003_ses-1"]


def test_a_corrected_site_makes_the_harmonized_result_stale(root):
    for subject, site in (("0001", "a"), ("0002", "A")):  # the table has A and B
        findings = Findings(details={"harmonization": {"site": site, "reference_site": "A", "model_id": "m"}})
        SessionFolder(root / "out", subject, "1").record(
            "x", Part(Provenance("diffusion", True), findings, {})
        )
    edit(root / "bids/participants.tsv", lambda table: table.assign(city=["Oslo", "Rome", "Bern"] * 4))
    for column in (None, "city"):
        found = analyse(root, "psmd ~ age", site_column=column)
        stale = found.markers.query("processing_status != 'done'")
        assert stale[["participant_id", "harmonized"]].to_numpy().tolist() == [["sub-0002", True]]
        assert parts(found, "harmonized analyses", "site A, and the column site now gives B")
        assert found.model_markers["people"].tolist() == [12, 11]


def test_gender_serves_as_sex(root):
    expected = analyse(root).disease
    edit(root / "bids/participants.tsv", lambda table: table.rename(columns={"sex": "Gender"}))
    found = analyse(root)
    assert "age, sex" in set(expected["adjusted_for"]) and "Gender is used as sex" in found.notes
    pd.testing.assert_frame_equal(found.disease, expected)
