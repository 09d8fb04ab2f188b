"""Naming the results on which raters disagree."""

from collections.abc import Iterable

from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.ratings import Rating, by_result


def dispute_notes(ratings: Iterable[Rating]) -> list[str]:
    disputes = []
    for (name, pipeline), rows in by_result(row for row in ratings if row.verdict or row.clicked).items():
        verdicts = {row.verdict for row in rows} - {None}
        if len(verdicts) > 1 or len({(row.false_lesions, row.infarcts) for row in rows}) > 1:
            disputes.append(f"{name} ({pipeline}; {'; '.join(map(_describe, rows))})")
    note = f"Raters disagree on {some(disputes, 50)}. One fail is enough, and all marks count."
    return [note] * bool(disputes)


def _describe(row: Rating) -> str:
    marks = {"false": row.false_lesions, "infarct": row.infarcts}
    said = [row.verdict, row.fazekas is not None and f"Fazekas {row.fazekas}"]
    said += [
        f"{kind} {' '.join(voxels[:3])}{' …' * (len(voxels) > 3)}" for kind, voxels in marks.items() if voxels
    ]
    return f"{row.rater}: {', '.join(str(part) for part in said if part)}"
