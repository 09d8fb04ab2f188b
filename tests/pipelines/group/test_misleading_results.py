"""Cohorts whose numbers would mislead: scans filed twice, sites that go with groups, unlike methods."""

import numpy as np
import pandas as pd
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.settings import ModelSettings
from smallvessel.interfaces.group.circular import refuse_circular
from smallvessel.interfaces.group.description import DescribeCohort
from smallvessel.interfaces.group.markers import CohortTable, StandardStatistics
from smallvessel.interfaces.group.models import MarkerModels
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import Part, Provenance, SessionFolder
from smallvessel.pipelines.group.duplicates import duplicate_notes, mark_duplicates


def duplicates(folder, scans, markers=None):
    """`scans` has a suffix and a checksum by subject and session."""
    rows = []
    for (subject, session), (suffix, checksum) in scans.items():
        place = SessionFolder(folder, subject, session)
        inputs = {f"{place.name}_{suffix}.nii.gz": {"sha256": checksum}, "dwi.bval": {"sha256": "same"}}
        place.record("x", Part(Provenance("wmh", inputs=inputs), Findings(), {}))
        row = {
            "participant_id": subject,
            "_session": place.name,
            "_key": (subject, session),
            "harmonized": False,
        }
        rows.append(row | {"processing_status": "done", "quality_flags": None, "_markers": markers or {}})
    return mark_duplicates(rows, folder), rows


def test_one_scan_under_two_subjects_or_two_visits_is_flagged(tmp_path):
    scans = {("a", "1"): ("FLAIR", "x"), ("b", "1"): ("FLAIR", "x"), ("c", "1"): ("FLAIR", "y")}
    scans |= {
        ("d", "1"): ("dwi", "z"),
        ("d", "2"): ("dwi", "z"),
        ("e", "1"): ("T1w", "t"),
        ("e", "2"): ("T1w", "t"),
    }
    sets, rows = duplicates(tmp_path, scans)
    assert sets == [("sub-a_ses-1", "sub-b_ses-1"), ("sub-d_ses-1", "sub-d_ses-2")]
    assert [row["participant_id"] for row in rows if row["quality_flags"] == "duplicate_scan"] == list("abdd")
    rows[3]["processing_status"] = "excluded"
    (note,) = duplicate_notes(sets, rows)
    assert "sub-a_ses-1 = sub-b_ses-1" in note and "sub-d" not in note


@pytest.mark.parametrize(
    ("values", "found"), [((1.23456789, 2.34567891, 0.345678912), 1), ((0.0, 0.0, 0.0), 0)]
)
def test_a_copy_saved_anew_is_known_by_its_results(tmp_path, values, found):
    markers = dict(zip(("wmh_volume_ml", "wmh_percent_icv", "confluence"), values, strict=True))
    sets, _ = duplicates(tmp_path, {("a", None): ("FLAIR", "x"), ("b", None): ("FLAIR", "y")}, markers)
    assert len(sets) == found


def test_a_site_that_goes_with_the_group_is_said_beside_each_result(example):
    models = MarkerModels(settings=ModelSettings(("psmd ~ group + age",)))
    assert example.analyse(models).model_markers["warning"].isna().all()
    example.set_people(site=list("AB") * 6)
    disease, found = example.analyse(StandardStatistics()).disease, example.analyse(models)
    assert disease["warning"].str.contains("wholly confounded with group").all()
    for table in (found.model_markers, found.model_anova):
        assert table["warning"].notna().tolist() == [True, False]


@pytest.mark.parametrize("term", ["log(wmh_volume_ml)", "wmh_percent_icv", "zscore(wmh_volume_ml)"])
def test_maps_are_not_tested_against_a_marker_of_their_own(example, term):
    cohort, (first, second) = example.cohort(), parse_formula(f"age ~ {term} + psmd").terms
    refuse_circular("lesion masks", second, cohort)
    refuse_circular("skeleton maps", first, cohort)
    for tested, own in (("lesion masks", first), ("lesion masks", second + first), ("skeleton maps", second)):
        with pytest.raises(InputError, match="against themselves"):
            refuse_circular(tested, own, cohort)


def test_the_association_with_wmh_does_not_depend_on_head_size(make_example):
    example = make_example(people=20, voxel_mm=8, rescan_every=99, sites=("A",))
    before = example.analyse(StandardStatistics()).wmh_association
    for number in range(20):
        example.set_markers(
            number, wmh_volume_ml=lambda row, size=0.5 + number % 7: row["wmh_volume_ml"] * size
        )
    pd.testing.assert_frame_equal(example.analyse(StandardStatistics()).wmh_association, before)
    assert set(before["term"]) == {"boxcox(wmh_volume_template_ml)"}


def test_the_two_kinds_of_free_water_are_never_pooled(example):
    values = np.random.default_rng(0).normal(0.2, 0.01, 12)
    for number, value in enumerate(values):
        kind, shells = ("multi-shell", "1000x30 2000x60") if number > 7 else ("single-shell", "1000x30")
        example.set_markers(number, free_water_method=kind, skeleton_free_water=value, dwi_shells=shells)
    example.set_markers(0, 2, free_water_method="multi-shell", skeleton_free_water=0.1)
    models = MarkerModels(settings=ModelSettings(("skeleton_free_water + psmd ~ age",)))
    assert example.analyse(models).model_markers["sessions"].tolist() == [8, 16]
    assert example.analyse(models, "free_water_method == single-shell").model_markers["sessions"][0] == 5
    found = example.analyse(CohortTable())
    assert "skeleton_free_water" not in set(found.change["marker"])
    assert found.markers["skeleton_free_water"].count() == 13
    assert found.markers["left_out_markers"].str.contains("skeleton_free_water").sum() == 5
    assert "sub-0000_ses-2; sub-0008_ses-1" in found.left_out
    notes = " ".join(example.cohort().notes)
    assert "cannot be pooled" in notes and "dwi_shells (1000x30 in 8, 1000x30 2000x60 in 4)" in notes
    rarer = example.analyse(DescribeCohort()).protocols.iloc[1]
    assert rarer["session_names"].split("; ") == [f"sub-{number:04}_ses-1" for number in range(8, 12)]


def test_networks_of_two_ways_of_tracking_are_never_pooled(example):
    for number in range(12):
        example.set_markers(number, tensor_b_value=995 + number)
    example.set_markers(1, tracking_method="single-tissue")
    assert not example.cohort().notes
    example.set_markers(2, tracking_method="two-tissue")
    table = example.cohort().table().set_index("_session")
    assert table.index[table["node_strength_fa"].isna()].tolist() == ["sub-0002_ses-1"]
    assert not table.loc["sub-0002_ses-1", "_connectomes"] and table["psmd"].notna().all()
