import csv
from dataclasses import replace

import numpy as np
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.ratings import Rating, read_ratings, write_ratings
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.review.results import Result
from smallvessel.interfaces.review.verdicts import Omission, judge

SEEN = Result("123456", "1234567e12")
KEY = ("sub-007_ses-01", "wmh")
ADA = Rating("007", "01", "wmh", "Adé", "pass", 0, result=SEEN.token, time="20260131T154500Z")
BO = replace(ADA, rater="NA")


@pytest.mark.parametrize(("encoding", "separator"), [("utf-16", "\t"), ("cp1252", ";"), ("utf-8-sig", ",")])
@pytest.mark.parametrize("note", ["=SUM(A1)", '-"a", b; c', "@x", "<b>", "'tis", "007", "?"])
def test_a_spreadsheets_copy_reads_as_the_clean_file(tmp_path, encoding, separator, note):
    ratings = [replace(ADA, note=note, false_lesions=("1x2x3", "4x5x6")), replace(BO, verdict="fail")]
    rows = read_table(write_ratings(tmp_path / "clean.tsv", ratings))
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row.values())
    with (tmp_path / "saved.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=separator, quoting=csv.QUOTE_ALL)
        writer.writerow([*(name.title().replace("_", " ") for name in rows[0]), "my own", ""])
        for row in reversed(rows):
            row |= {"verdict": f" {row['verdict'].upper()} ", "fazekas": "0,0", "infarcts": ""}
            writer.writerows([[*row.values(), "x", ""], [""] * 14])
    assert read_ratings([tmp_path / "saved.csv"]) == read_ratings([tmp_path / "clean.tsv"]) == ratings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"verdict": "ok"}, "row 1 under the header has 'ok' as its verdict"),
        ({"fazekas": 4}, "'4' as its fazekas"),
        ({"subject": "../x"}, "as its participant_id"),
        ({"pipeline": "dti"}, "one of wmh, diffusion, connectome"),
        ({"pipeline": "diffusion"}, "Move them to the session's wmh row"),
        ({"infarcts": ("1x2",)}, "as its infarcts"),
        ({"infarcts": ("1x2x3",), "result": ""}, "lesions but no result"),
    ],
)
def test_a_wrong_cell_is_named(tmp_path, change, cause):
    with pytest.raises(InputError, match=f"r.tsv: .*{cause}"):
        read_ratings([write_ratings(tmp_path / "r.tsv", [replace(ADA, **change)])])


def test_other_tables_and_newer_formats_are_refused(tmp_path):
    for text, cause in (
        ("participant_id\tage\n1\t2\n", "no column 'pipeline'"),
        ("format_version\n2\n", "Upgrade"),
    ):
        (tmp_path / "r.tsv").write_text(text)
        with pytest.raises(InputError, match=cause):
            read_ratings([tmp_path / "r.tsv"])


def test_a_raters_later_row_counts_in_any_order_of_files(tmp_path):
    later = replace(ADA, verdict="fail", time="20260201T090000Z")
    paths = [write_ratings(tmp_path / f"{n}.tsv", [row]) for n, row in enumerate([ADA, later, ADA])]
    assert read_ratings(paths) == read_ratings(paths[1:]) == read_ratings(paths[:2]) == [later]
    write_ratings(paths[2], [replace(later, verdict="unsure", rater="ADÉ")])
    with pytest.raises(InputError, match="neither is the later"):
        read_ratings(paths)


def test_a_fail_leaves_out_its_own_pipeline_and_what_rests_on_it():
    dwi = replace(ADA, pipeline="diffusion", verdict="fail", fazekas=None, note="moved")
    found = judge([replace(ADA, verdict="unsure"), dwi], {KEY: SEEN, (KEY[0], "diffusion"): SEEN})
    reason = Omission("failed review of diffusion", "Failed in review of diffusion, by Adé (moved).")
    assert found.left_out == {KEY[0]: {"diffusion": reason, "connectome": reason}}
    assert found.fazekas == {KEY[0]: 0} and not found.notes


def test_a_verdict_outlives_its_own_clicks_and_nothing_else():
    failed, edited = replace(ADA, verdict="fail", infarcts=("1x2x3",)), replace(SEEN, infarcts=("1x2x3",))
    for result in (SEEN, edited):
        found = judge([failed], {KEY: result})
        assert "Failed" in found.left_out[KEY[0]]["wmh"].reason and not found.notes
    for ratings, result, graded in (
        ([failed], replace(SEEN, content="0" * 10), True),
        ([failed], replace(edited, scans="0" * 6), False),
        (
            [failed, replace(BO, infarcts=("1x2x3", "4x5x6"))],
            replace(SEEN, infarcts=("1x2x3", "4x5x6")),
            True,
        ),
    ):
        found = judge(ratings, {KEY: result})
        assert not found.left_out and bool(found.fazekas) == graded
        assert "fails have lapsed, and leave nothing out: sub-007_ses-01 (wmh, Adé)" in found.notes[0]


def test_a_mask_that_does_not_match_the_clicks_is_not_used():
    edited = replace(SEEN, false_lesions=("1x2x3",))
    for ratings, result in (([replace(ADA, false_lesions=("1x2x3",))], SEEN), ([ADA], edited)):
        assert "the participant level" in judge(ratings, {KEY: result}).left_out[KEY[0]]["wmh"].reason


def test_raters_who_disagree_are_named():
    found = judge([ADA, replace(BO, verdict="fail", fazekas=3)], {KEY: SEEN})
    assert "sub-007_ses-01 (wmh; Adé: pass, Fazekas 0; NA: fail, Fazekas 3)" in found.notes[0]
    assert found.left_out and found.fazekas == {KEY[0]: 1.5}
    assert [(row["agreement"], np.isnan(row["kappa"])) for row in found.agreement] == [(0, True)] * 2


@pytest.mark.parametrize("seed", range(5))
def test_kappa_is_that_of_its_definition(seed):
    rng = np.random.default_rng(seed)
    first = rng.choice([0, 1, 3], 40)
    second = np.where(rng.random(40) < 0.6, first, rng.choice([0, 1, 3], 40))
    words = ["pass", "fail", None, "unsure"]
    ratings = [
        replace(rater, subject=str(n), fazekas=int(grade), verdict=words[grade])
        for rater, grades in ((ADA, first), (BO, second))
        for n, grade in enumerate(grades)
    ]
    grade, verdict = judge(ratings, {(row.name, "wmh"): SEEN for row in ratings}).agreement
    assert grade["kappa"] == pytest.approx(
        1 - abs(first - second).mean() / abs(first[:, None] - second).mean()
    )
    assert verdict["kappa"] == pytest.approx(1 - (first != second).mean() / (first[:, None] != second).mean())
    assert verdict["n"] == 40 and verdict["ci_low"] < verdict["kappa"] < verdict["ci_high"]
