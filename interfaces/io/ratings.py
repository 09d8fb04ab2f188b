"""The ratings file: a row for each session, pipeline and rater. reports/review/table.js writes it too."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.interfaces.io.covariates import clean_cell
from smallvessel.interfaces.io.tables import MISSING, read_table, write_tsv

FORMAT_VERSION = 1
PASS, UNSURE, FAIL = VERDICTS = ("pass", "unsure", "fail")
RATED_PIPELINES = {"wmh": "WMH", "diffusion": "Diffusion", "connectome": "Connectome"}
NEEDED_COLUMNS = ("participant_id", "pipeline", "verdict")
# By column: what a cell must match, in a syntax that the page shares, and the same in words.
PATTERNS = {
    "participant_id": (r"(?:sub-)?([0-9a-z+]+)", "an id such as sub-01"),
    "session_id": (r"(?:ses-)?([0-9a-z+]+)", "an id such as ses-1, or n/a"),
    "pipeline": (f"({'|'.join(RATED_PIPELINES)})", f"one of {', '.join(RATED_PIPELINES)}"),
    "verdict": (f"({'|'.join(VERDICTS)})", f"one of {', '.join(VERDICTS)}, or n/a"),
    "fazekas": (r"([0-3])(?:[.,]0+)?", "a grade from 0 to 3, or n/a"),
    "false_lesions": (r"((?:\d{1,4}x\d{1,4}x\d{1,4}[ ,;]*)+)", "voxels such as 120x88x14, or n/a"),
    "result": (r"(r[0-9a-f]{6}-[0-9a-f]{10})", "what the review page wrote there"),
    "time": (r"(\d{8}T\d{6}Z)", "a time such as 20260131T154500Z, or n/a"),
    "format_version": (r"(\d{1,4})(?:[.,]0+)?", "a whole number"),
}
PATTERNS["infarcts"] = PATTERNS["false_lesions"]


@dataclass(frozen=True)
class Rating:
    subject: str
    session: str | None
    pipeline: str
    rater: str
    verdict: str | None = None
    fazekas: int | None = None
    false_lesions: tuple[str, ...] = ()
    infarcts: tuple[str, ...] = ()
    note: str = ""
    result: str = ""  # what was seen: r, a digest of the scans, a hyphen, and one of the result itself
    time: str = ""

    @property
    def name(self) -> str:
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")

    @property
    def key(self) -> tuple[str, str, str]:
        return self.name, self.pipeline, self.rater.casefold()

    @property
    def clicked(self) -> frozenset[str]:
        return frozenset(self.false_lesions + self.infarcts)

    def as_row(self) -> dict[str, object]:
        return {
            "participant_id": f"sub-{self.subject}",
            "session_id": self.session and f"ses-{self.session}",
            "pipeline": self.pipeline,
            "rater": self.rater,
            "verdict": self.verdict,
            "fazekas": self.fazekas,
            "false_lesions": " ".join(self.false_lesions),
            "infarcts": " ".join(self.infarcts),
            "note": self.note,
            "result": self.result,
            "time": self.time,
            "format_version": FORMAT_VERSION,
        }


COLUMNS = tuple(Rating("", None, "", "").as_row())


@dataclass(frozen=True)
class Clicks:
    """All raters' marks in the WMH mask of this digest."""

    mask: str
    false_lesions: tuple[str, ...] = ()
    infarcts: tuple[str, ...] = ()

    @classmethod
    def on(cls, mask: str, ratings: Iterable[Rating]) -> "Clicks":
        """A lesion that is marked as both is an infarct."""
        own = [rating for rating in ratings if rating.result.endswith(f"-{mask}")]
        infarcts = {voxel for rating in own for voxel in rating.infarcts}
        false = {voxel for rating in own for voxel in rating.false_lesions} - infarcts
        return cls(mask, tuple(sorted(false)), tuple(sorted(infarcts)))


def by_result(ratings: Iterable[Rating]) -> dict[tuple[str, str], list[Rating]]:
    """By the session's name, and the pipeline."""
    grouped: dict[tuple[str, str], list[Rating]] = {}
    for rating in ratings:
        grouped.setdefault((rating.name, rating.pipeline), []).append(rating)
    return grouped


def clicks_of(ratings: Sequence[Rating]) -> tuple[Clicks, ...]:
    """Of one session's ratings, for each mask in which something is marked."""
    masks = sorted({rating.result.partition("-")[2] for rating in ratings if rating.clicked})
    return tuple(Clicks.on(mask, ratings) for mask in masks)


def read_ratings(paths: Sequence[Path]) -> list[Rating]:
    """The rows of all the files. Of one rater's rows for one result, the latest counts."""
    found: dict[tuple[str, str, str], list[tuple[Rating, str, Path]]] = {}
    spellings: dict[str, str] = {}
    for path in paths:
        for number, row in enumerate(read_table(path), start=1):
            place = f"row {number} under the header"
            with blaming(path):
                rating = _read_row(row, place)
            rating = replace(rating, rater=spellings.setdefault(rating.rater.casefold(), rating.rater))
            found.setdefault(rating.key, []).append((rating, place, path))
    return [_latest(versions) for _, versions in sorted(found.items())]


def write_ratings(path: Path, ratings: Iterable[Rating]) -> Path:
    return write_tsv(path, [rating.as_row() for rating in ratings], COLUMNS)


def _latest(versions: list[tuple[Rating, str, Path]]) -> Rating:
    latest, latest_place, latest_path = max(versions, key=lambda version: version[0].time)
    for rating, place, path in versions:
        if rating.time in ("", latest.time) and replace(rating, time=latest.time) != latest:
            cause = (
                f"{place} and {latest_place} of {latest_path.name} differ, but both are {rating.rater}'s "
                f"rating of {rating.name} ({rating.pipeline}) and neither is the later"
            )
            raise InputError(cause, "Remove one, or give each rater a name of their own", path)
    return latest


def _read_row(cells: dict[str, str], place: str) -> Rating:
    row = {re.sub(r"[\s_-]+", "_", column.lower()): cell for column, cell in cells.items()}

    def value(column: str) -> str:
        pattern, expected = PATTERNS[column]
        text = clean_cell(row.get(column, ""))
        if text is None and column not in ("participant_id", "pipeline"):
            return ""
        if not (match := re.fullmatch(pattern, text or "", re.IGNORECASE | re.ASCII)):
            raise InputError(f"{place} has {(text or '')[:40]!r} as its {column}", f"Write {expected}")
        return match[1]

    def voxels(column: str) -> tuple[str, ...]:
        return tuple(sorted(set(re.findall(r"[\dx]+", value(column).lower()))))

    if (version := int(value("format_version") or FORMAT_VERSION)) > FORMAT_VERSION:
        cause = f"it has format {version}, and this smallvessel reads up to {FORMAT_VERSION}"
        raise InputError(cause, "Upgrade smallvessel, unless a spreadsheet counted format_version up")
    if absent := [column for column in NEEDED_COLUMNS if column not in row]:
        cause = f"there is no column {absent[0]!r} (its columns are {', '.join(row)})"
        raise InputError(cause, "Give a file that review.html saved")
    rating = Rating(
        value("participant_id"),
        value("session_id") or None,
        value("pipeline").lower(),
        _text(row.get("rater", "")) or "unnamed",
        value("verdict").lower() or None,
        int(grade) if (grade := value("fazekas")) else None,
        voxels("false_lesions"),
        voxels("infarcts"),
        _text(row.get("note", "")),
        value("result").lower(),
        value("time").upper(),
    )
    if rating.pipeline != "wmh" and (rating.clicked or grade):
        cause = f"{place} has lesions or a Fazekas grade, but is of the {rating.pipeline} pipeline"
        raise InputError(cause, "Move them to the session's wmh row")
    if rating.clicked and not rating.result:
        cause = f"{place} has lesions but no result, so the mask that they were marked on is unknown"
        raise InputError(cause, "Keep the result column that review.html saved")
    return rating


def _text(cell: str) -> str:
    """Without the apostrophe that keeps text from becoming a formula. NA may be a rater's initials."""
    return "" if cell == MISSING else re.sub(r"^'(?=[=+@-])", "", " ".join(cell.split()))
