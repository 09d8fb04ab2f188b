"""Which ratings still hold, whom they leave out, and how well the raters agree."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from statistics import fmean
from typing import Any

from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.ratings import FAIL, VERDICTS, Clicks, Rating, by_result
from smallvessel.interfaces.review.disputes import dispute_notes
from smallvessel.interfaces.review.results import Result

Key = tuple[str, str]  # a session's name, and a pipeline
_AGREEMENT_OF = ("pipeline", "rating", "first_rater", "second_rater", "n")
_FAILS_WITH = {"diffusion": ("connectome",)}  # tracking rests on the same corrections


@dataclass(frozen=True)
class Omission:
    cause: str  # for the flow chart
    reason: str


_NOT_APPLIED = Omission(
    "marked lesions not applied",
    "Its WMH mask does not match the lesions marked in review. Give the participant level these --ratings.",
)


@dataclass
class Judgement:
    left_out: dict[str, dict[str, Omission]] = field(default_factory=dict)  # by session and pipeline
    fazekas: dict[str, float] = field(default_factory=dict)  # the raters' mean, by session
    agreement: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)


def judge(ratings: Sequence[Rating], results: Mapping[Key, Result]) -> Judgement:
    """`results` holds what is published now. Ratings of anything else are passed over."""
    rated = {key: rows for key, rows in by_result(ratings).items() if key in results}
    judgement, lapsed, standing = Judgement(), [], []
    for (name, pipeline), rows in rated.items():
        result = results[name, pipeline]
        clicks = Clicks.on(result.clicks.mask, rows)
        holding = [row for row in rows if _holds(row, result, clicks)]
        lapsed += [
            row for row in rows if row not in holding and (row.verdict or _has_lost_clicks(row, result))
        ]
        standing += [row for row in holding if row.verdict]
        if failing := [row for row in holding if row.verdict == FAIL]:
            who = "; ".join(row.rater + f" ({row.note})" * bool(row.note) for row in failing)
            omission = Omission(f"failed review of {pipeline}", f"Failed in review of {pipeline}, by {who}.")
            judgement.left_out.setdefault(name, {}).update(
                dict.fromkeys((pipeline, *_FAILS_WITH.get(pipeline, ())), omission)
            )
        elif clicks != result.clicks:
            judgement.left_out.setdefault(name, {})[pipeline] = _NOT_APPLIED
        if grades := [row.fazekas for row in rows if row.fazekas is not None and result.has_scans_of(row)]:
            judgement.fazekas[name] = fmean(grades)
    judgement.agreement = _agreement(rated)
    judgement.notes = _lapse_notes(lapsed) + _unbound_notes(standing) + _dispute_notes(rated, results)
    judgement.methods = _methods(standing)
    return judgement


def _holds(row: Rating, result: Result, clicks: Clicks) -> bool:
    """Another rater's clicks change the mask under a verdict. One that names no result always holds."""
    return not row.result or (
        row.result == result.token and row.clicked == {*clicks.false_lesions, *clicks.infarcts}
    )


def _has_lost_clicks(row: Rating, result: Result) -> bool:
    return bool(row.clicked) and not row.result.endswith(result.clicks.mask)


def _lapse_notes(lapsed: list[Rating]) -> list[str]:
    """A lapsed fail brings a session back into the statistics, so each is named."""
    notes = []
    for kind, rows, most in (
        ("fails have lapsed, and leave nothing out", [r for r in lapsed if r.verdict == FAIL], len(lapsed)),
        ("ratings have lapsed", [r for r in lapsed if r.verdict != FAIL], 20),
    ):
        if names := [f"{row.name} ({row.pipeline}, {row.rater})" for row in rows]:
            notes.append(
                f"These {kind}: {some(names, most)}. The result was made anew, or changed by another "
                "rater's clicks, since it was seen. Rate it again."
            )
    return notes


def _unbound_notes(standing: list[Rating]) -> list[str]:
    names = sorted({row.name for row in standing if not row.result})
    return [f"Verdicts without a result hold whatever has changed since: {some(names)}."] * bool(names)


def _dispute_notes(rated: dict[Key, list[Rating]], results: Mapping[Key, Result]) -> list[str]:
    current = [row for key, rows in rated.items() for row in rows if row.result in ("", results[key].token)]
    names = [
        key[0]
        for key, rows in rated.items()
        if len({row.fazekas for row in rows if results[key].has_scans_of(row)} - {None}) > 1
    ]
    note = f"Raters' Fazekas grades differ, and their mean is used, for {some(names, 50)}."
    return dispute_notes(current) + [note] * bool(names)


def _agreement(rated: dict[Key, list[Rating]]) -> list[dict[str, Any]]:
    """Lapsed ratings count too: two raters who saw the same thing agreed or not, whatever came later."""
    from smallvessel.algorithms.stats.raters import rater_agreement

    pairs: dict[tuple[str, str, str, str], list[tuple[int, int]]] = {}
    for (_, pipeline), rows in rated.items():
        for first, second in combinations(sorted(rows, key=lambda row: row.rater), 2):
            raters = (first.rater, second.rater)
            if first.verdict and second.verdict and _alike(first, second, str):
                verdicts = (VERDICTS.index(first.verdict), VERDICTS.index(second.verdict))
                pairs.setdefault((pipeline, "verdict", *raters), []).append(verdicts)
            same_scans = _alike(first, second, lambda token: token.partition("-")[0])
            if first.fazekas is not None and second.fazekas is not None and same_scans:
                pairs.setdefault((pipeline, "fazekas", *raters), []).append((first.fazekas, second.fazekas))
    return [
        dict(zip(_AGREEMENT_OF, (*key, len(both)), strict=True))
        | rater_agreement([one for one, _ in both], [other for _, other in both], key[1] == "fazekas")
        for key, both in sorted(pairs.items())
    ]


def _alike(first: Rating, second: Rating, part: Callable[[str], str]) -> bool:
    return not (first.result and second.result) or part(first.result) == part(second.result)


def _methods(standing: list[Rating]) -> list[str]:
    if not standing:
        return []
    sessions, raters = (len({getattr(row, column) for row in standing}) for column in ("name", "rater"))
    return [
        f"The results of {sessions} session{'s' * (sessions > 1)} were checked by eye by {raters} "
        f"rater{'s' * (raters > 1)}, and a result that a rater failed was left out."
    ]
