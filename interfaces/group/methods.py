"""One methods paragraph for sessions that were not all processed alike."""

from collections import Counter
from collections.abc import Iterable, Sequence

# Earlier records hold a sentence that leans on the two before it.
_DEPENDENT = ("Those two masks checked each other. The final mask is", "The final WMH mask is")


def merge_methods(sessions: Iterable[Sequence[str]]) -> list[str]:
    """Every sentence once, with a count where it does not hold for all.

    The commonest way comes first and stays in one piece; what others did instead follows it.
    """
    ways = Counter(tuple(line.replace(*_DEPENDENT) for line in lines) for lines in sessions)
    merged: list[str] = []
    counts: Counter[str] = Counter()
    for lines, sessions_of_way in ways.most_common():
        place = len(merged)
        for line in reversed(lines):
            if line in counts:
                place = merged.index(line)
            else:
                merged.insert(place, line)
            counts[line] += sessions_of_way
    total = ways.total()
    return [
        line if counts[line] == total else f"{line.rstrip('.')} [{counts[line]} of {total} sessions]."
        for line in merged
    ]
