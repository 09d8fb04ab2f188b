"""What the participant level does with ratings, up to the graph that it would run."""

from dataclasses import replace

import pytest

from smallvessel.interfaces.io.ratings import Clicks, Rating, write_ratings
from smallvessel.pipelines.cli import parse_arguments
from smallvessel.pipelines.options.participant import request_from
from smallvessel.pipelines.participant.planning import plan_subjects

MASK = "0123456789"
ADA = Rating("01", "1", "wmh", "Ada", "pass", false_lesions=("1x2x3",), result=f"r123456-{MASK}")


@pytest.fixture
def clicks_after(toy):
    for session in "12":
        toy.image(f"sub-01_ses-{session}_FLAIR.nii.gz")

    def plan(*options, ratings=()):
        options += ("--ratings", write_ratings(toy.root / "r.tsv", ratings)) if ratings else ()
        arguments = parse_arguments(list(map(str, [toy.bids, toy.out, "participant", *options])))
        (subject,) = plan_subjects(request_from(arguments)).subjects
        subject.enqueue()
        return [found.session.clicks for found in subject.sessions]

    return plan


def test_marks_stay_until_their_rater_changes_them_or_they_are_forgotten(clicks_after, caplog):
    false, both = (Clicks(MASK, ("1x2x3",)),), (Clicks(MASK, ("1x2x3",), ("4x5x6",)),)
    bo = replace(ADA, rater="Bo", false_lesions=(), infarcts=("4x5x6",))
    assert clicks_after(ratings=[ADA, replace(ADA, session="2")]) == clicks_after() == [false, false]
    assert "stay out of sub-01_ses-1" in caplog.text
    assert clicks_after(ratings=[bo]) == [both, false]
    assert clicks_after(ratings=[replace(bo, infarcts=())]) == [false, false]
    assert clicks_after("--forget-ratings", "--session-label", "2") == [()]
    assert clicks_after() == [false, ()]


def test_unknown_sessions_and_disagreements_are_named(clicks_after, caplog):
    rows = [
        ADA,
        replace(ADA, rater="Bo", verdict="fail"),
        replace(ADA, session="9"),
        replace(ADA, session=None),
    ]
    clicks_after(ratings=rows)
    assert "rows are not used: sub-01, sub-01_ses-9" in caplog.text
    assert "Raters disagree on sub-01_ses-1 (wmh; Ada: pass, false 1x2x3; Bo: fail" in caplog.text
