"""Sessions that were not measured alike: which results are kept apart, and which protocols are named."""

from collections import Counter
from collections.abc import Sequence

from smallvessel.interfaces.group.cohort import DONE, STATUS, Row
from smallvessel.interfaces.group.protocols import differing_settings
from smallvessel.interfaces.group.sessions import withhold, withhold_markers
from smallvessel.interfaces.io.messages import some

_WATER, _TRACKING = "free_water_method", "tracking_method"


def keep_kinds_apart(rows: Sequence[Row]) -> list[str]:
    """Where a measure was made in ways that give different numbers, leave out all but the commonest.

    Returns notes.
    """
    notes = []
    for harmonized in (False, True):
        usable = [row for row in rows if row[STATUS] == DONE and row["harmonized"] == harmonized]
        water = [(row, row["_markers"].get(_WATER)) for row in usable if _WATER not in row.get("_unused", ())]
        # Results from before there was a choice do not name their method.
        tracking = [
            (row, row["_markers"].get(_TRACKING) or "single-tissue") for row in usable if row["_connectomes"]
        ]
        for column, what, kinds in ((_WATER, "free water", water), (_TRACKING, "networks", tracking)):
            counts = Counter(sorted(kind for _, kind in kinds if kind))
            if len(counts) < 2:
                continue
            usual, title = counts.most_common(1)[0][0], "harmonized " * harmonized + what
            reason = (
                f"Their {column} is not {usual}, as most sessions' is, so they are in no analysis of {title}."
            )
            for row in (row for row, kind in kinds if kind not in (None, usual)):
                if column == _TRACKING:
                    withhold(row, ["connectome"], f"another {column}", reason)
                else:
                    names = [name for name in row["_markers"] if "free_water" in name]
                    withhold_markers(row, names, f"another {column}", reason)
            notes.append(
                f"Sessions differ in {column} ({_counted(counts)}), which cannot be pooled. Only {usual} "
                f'is in the analyses of {title}; for the rest, run with --exclude "{column} == {usual}".'
            )
    return notes


def protocol_notes(rows: Sequence[Row]) -> list[str]:
    differing = differing_settings(rows)
    said = [
        f"{setting} ({_counted(Counter({value: len(own) for value, own in values.items()}))})"
        for setting, values in differing.items()
    ]
    note = (
        f"Diffusion protocols differ between sessions, in {'; '.join(said)}. That alone changes the markers, "
        "so put the site or protocol in your models. group/protocols.tsv names the sessions."
    )
    return [note] * bool(differing)


def _counted(counts: Counter) -> str:
    return some([f"{kind} in {count}" for kind, count in counts.most_common()])
