"""Which pairs of visits the analyses may use, and which of their measures."""

import re
from collections.abc import Iterable, Sequence

from smallvessel.algorithms.stats.design import PERSON
from smallvessel.interfaces.group.cohort import DONE, STATUS, Row, flags_of
from smallvessel.interfaces.group.pairs import VISITS, pair_name

# By a session's marker, the pair's measures that rest on the same result.
_RESTING_ON = {
    "wmh_volume_ml": "wmh|lesion",
    "psmd": "psmd|skeleton|free_water|(^|_)(fa|md)(_|$)",
    "skeleton_free_water": "free_water",
}


def usable_pairs(pairs: Iterable[Row], rows: Sequence[Row]) -> tuple[list[Row], dict[str, str]]:
    """Those whose sessions are both usable, and by name why a pair is left out, wholly or in part."""
    sessions = {(row[PERSON], row["session_id"], row["harmonized"]): row for row in rows}
    usable, reasons = [], {}
    for pair in pairs:
        name = pair_name(pair) + ", harmonized" * pair["harmonized"]
        visits = [sessions.get((pair[PERSON], pair[at], pair["harmonized"]), {}) for at in VISITS]
        if reason := pair.get("_reason") or _without_sessions(visits):
            reasons[name] = reason
            continue
        unused = {marker for visit in visits for marker in visit.get("_unused", ())}
        patterns = [pattern for marker, pattern in _RESTING_ON.items() if marker in unused]
        reason = "A session is left out in part, so the measures that rest on it are n/a."
        if "another_person" in flags_of(pair):
            patterns, reason = ["."], "The visits seem to be of two people, so the measures are n/a."
        usable.append(_without(pair, "|".join(patterns)) if patterns else pair)
        if usable[-1] != pair:
            reasons[name] = reason
    return usable, reasons


def _without_sessions(visits: list[Row]) -> str | None:
    return (
        None if all(visit.get(STATUS) == DONE for visit in visits) else "A session of the pair is left out."
    )


def _without(pair: Row, pattern: str) -> Row:
    measures = [name for name, value in pair.items() if isinstance(value, float) and name != "years"]
    gone = [name for name in measures if re.search(pattern, name)]
    return pair | dict.fromkeys(gone + ["_map"] * bool(re.search(pattern, "wmh")))
