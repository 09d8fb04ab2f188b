"""Ratings at the participant level: each session's marked lesions, and what its subject is to remember."""

from collections.abc import Sequence
from dataclasses import replace

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.ratings import Rating, clicks_of, read_ratings
from smallvessel.interfaces.review.disputes import dispute_notes
from smallvessel.pipelines.participant.plans import SubjectPlan
from smallvessel.pipelines.review.remembered import not_replaced, recall, unknown_sessions
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.output import LOG


def plan_ratings(plans: Sequence[SubjectPlan], run: RunSettings) -> None:
    """Only the sessions that were selected take new ratings, or forget theirs."""
    given, kept = read_ratings(run.ratings), []
    by_subject: dict[str, list[Rating]] = {}
    for rating in given:
        by_subject.setdefault(rating.subject, []).append(rating)
    for plan in plans:
        selected = {found.folder.name for found in plan.sessions}
        try:
            earlier = recall(run.output_dir, plan.status.subject)
        except InputError as error:
            for found in plan.sessions:
                found.error = error
            continue
        new = [rating for rating in by_subject.get(plan.status.subject, ()) if rating.name in selected]
        old = [one for one in not_replaced(earlier, new) if not (run.forget_ratings and one.name in selected)]
        kept += [rating.name for rating in old if rating.clicked and rating.name in selected]
        ratings = sorted([*old, *new], key=lambda rating: rating.key)
        plan.ratings = None if ratings == earlier else ratings
        for found in plan.sessions:
            if found.session and (clicks := clicks_of([r for r in ratings if r.name == found.folder.name])):
                found.session = replace(found.session, clicks=clicks)
    for note in (*unknown_sessions(given, [run.bids_dir]), *dispute_notes(given)):
        LOG.warning(note)
    if kept:
        LOG.warning(
            "Lesions marked in earlier ratings stay out of %s, until --forget-ratings.",
            some(sorted(set(kept))),
        )


def warn_of_lapsed_clicks(plans: Sequence[SubjectPlan]) -> None:
    """Only a finished run knows which mask a session has now."""
    lapsed = []
    for found in (found for plan in plans if plan.passed for found in plan.runnable):
        if found.session and found.session.clicks and (part := found.folder.parts().get("wmh")):
            applied = part.findings.details.get("review", {}).get("mask")
            lapsed += [found.folder.name] * any(one.mask != applied for one in found.session.clicks)
    if lapsed:
        LOG.warning(
            "Lesions that were marked on another WMH mask are not applied to %s. Review it again.",
            some(lapsed, 50),
        )
