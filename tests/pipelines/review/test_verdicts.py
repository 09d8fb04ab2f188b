"""Ratings in the group level's cohort."""

from dataclasses import replace

import pytest

from smallvessel.interfaces.io.participants import read_participants
from smallvessel.interfaces.io.ratings import Rating, write_ratings
from smallvessel.interfaces.review.results import published_result
from smallvessel.pipelines.group.cohort import gather_cohort
from smallvessel.pipelines.request import CohortChoices
from smallvessel.pipelines.review.remembered import remember
from smallvessel.pipelines.run_settings import RunSettings


def rate(folder, pipeline, verdict, **more):
    result = published_result(folder, folder.parts(), pipeline).token
    return Rating(folder.subject, None, pipeline, "Ada", verdict, result=result, **more)


def cohort_of(published, ratings=()):
    files = (write_ratings(published.out.parent / "r.tsv", ratings),) if ratings else ()
    run = RunSettings(published.bids, published.out, published.out / "work", ratings=files)
    return gather_cohort(run, read_participants(published.bids), CohortChoices())


@pytest.fixture
def folders(published):
    return [published.add(f"0{n}", diffusion=n < 4) for n in range(1, 6)]


def test_failures_are_left_out_pipeline_by_pipeline(published, folders):
    ratings = [
        rate(folders[0], "wmh", "fail"),
        rate(folders[1], "diffusion", "fail"),
        rate(folders[2], "wmh", "unsure", fazekas=2),
        rate(folders[3], "wmh", "fail", note="=moved"),
        rate(folders[4], "wmh", "fail"),
    ]
    published.add("05", lesions=published.lesions[:1])
    cohort = cohort_of(
        published, [*ratings, replace(ratings[2], rater="Bo", fazekas=3), replace(ratings[0], subject="9")]
    )
    table = cohort.table().set_index("participant_id")
    used = {name: "".join(one[-1] for one in table[name].dropna().index) for name in table}
    assert (used["wmh_volume_ml"], used["psmd"], used["nawm_md"]) == ("235", "13", "3")
    assert table["fazekas_rated"].dropna().to_dict() == {"sub-03": 2.5}
    assert cohort.rows[3]["_reason"] == "Failed in review of wmh, by Ada (=moved)."
    assert [(row["rating"], row["n"], row["agreement"]) for row in cohort.agreement] == [
        ("fazekas", 1, 0),
        ("verdict", 1, 1),
    ]
    notes = " ".join(cohort.notes)
    assert "not used: sub-9" in notes and "leave nothing out: sub-05 (wmh, Ada)" in notes


def test_remembered_verdicts_give_way_to_those_of_a_file(published, folders):
    remember(published.out, "04", [rate(folders[3], "wmh", "fail")])
    assert cohort_of(published).rows[3]["processing_status"] == "excluded"
    cohort = cohort_of(published, [rate(folders[4], "wmh", "fail")])
    assert [row["processing_status"] for row in cohort.rows[3:]] == ["done", "excluded"]
    assert "--ratings lacks, which are not used: sub-04 (Ada)" in " ".join(cohort.notes)
