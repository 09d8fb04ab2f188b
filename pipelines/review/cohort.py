"""Ratings at the group level: what they leave out of the cohort, and the grades that they add to it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from smallvessel.interfaces.group.cohort import DONE, STATUS, Row
from smallvessel.interfaces.group.sessions import withhold, withhold_markers
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.ratings import RATED_PIPELINES, Rating, by_result, read_ratings
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.interfaces.review.results import published_result
from smallvessel.interfaces.review.verdicts import Judgement, Omission, judge
from smallvessel.pipelines.group.exclusions import EXCLUDED
from smallvessel.pipelines.review.remembered import not_replaced, recall, unknown_sessions
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.resources.marker_definitions import pipeline_of

GRADE = "fazekas_rated"
_IN_AND_AROUND_WMH = ("wmh_", "nawm_")  # diffusion markers that rest on the WMH mask


def apply_ratings(rows: Sequence[Row], run: RunSettings) -> Judgement:
    """Mark the usable rows, whose markers are still under `_markers`."""
    ratings, notes = _in_force(run)
    if not ratings:
        return Judgement(notes=notes)
    usable = [row for row in rows if row[STATUS] == DONE]
    folders = {row["_session"]: SessionFolder(run.output_dir, *row["_key"]) for row in usable}
    results, absent = {}, []
    for name, pipeline in (key for key in by_result(ratings) if key[0] in folders):
        if result := published_result(folders[name], folders[name].parts(), pipeline):
            results[name, pipeline] = result
        else:
            absent.append(f"{name} ({pipeline})")
    judgement = judge(ratings, results)
    notes += unknown_sessions(ratings, (run.bids_dir, run.output_dir))
    notes += [f"The ratings name results that were not made: {some(absent, 50)}."] * bool(absent)
    for row in usable:
        _leave_out(row, judgement.left_out.get(row["_session"], {}))
        if judgement.fazekas:
            row["_markers"][GRADE] = judgement.fazekas.get(row["_session"])
    return replace(judgement, notes=notes + judgement.notes)


def _in_force(run: RunSettings) -> tuple[list[Rating], list[str]]:
    """Files that are given hold all the verdicts. Clicks that the masks already carry count either way."""
    earlier = [] if run.forget_ratings else recall(run.output_dir)
    if not run.ratings:
        return earlier, ["The ratings that the participant level was given are used."] * bool(earlier)
    given = read_ratings(run.ratings)
    others = not_replaced(earlier, given)
    names = sorted({f"{one.name} ({one.rater})" for one in others if one.verdict})
    note = f"The participant level had verdicts that --ratings lacks, which are not used: {some(names)}."
    clicks = [replace(one, verdict=None, fazekas=None) for one in others if one.clicked]
    return given + clicks, [note] * bool(names)


def _leave_out(row: Row, omissions: Mapping[str, Omission]) -> None:
    measured = set(map(pipeline_of, row["_markers"])).intersection(RATED_PIPELINES)
    lost = {pipeline: omission for pipeline, omission in omissions.items() if pipeline in measured}
    if lost and measured == set(lost):
        reason = " ".join(dict.fromkeys(omission.reason for omission in lost.values()))
        row |= {STATUS: EXCLUDED, "_reason": reason, "_cause": next(iter(lost.values())).cause}
        return
    for pipeline, omission in lost.items():
        withhold(row, [pipeline], omission.cause, omission.reason)
        if pipeline == "wmh":
            resting = [name for name in row["_markers"] if name.startswith(_IN_AND_AROUND_WMH)]
            withhold_markers(row, resting, omission.cause, omission.reason)
        # Or they would reach whoever takes the cohort table to another program.
        row["_markers"] |= dict.fromkeys(row["_markers"].keys() & set(row["_unused"]))
