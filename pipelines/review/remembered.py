"""The ratings that the participant level was given. They stay in force until --forget-ratings."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.ratings import Rating, read_ratings, write_ratings


def _file(output_dir: Path, subject: str) -> Path:
    """One for each subject, since the tasks of a job array write at once."""
    return output_dir / "logs" / f"sub-{subject}_ratings.tsv"


def recall(output_dir: Path, subject: str | None = None) -> list[Rating]:
    if subject is None:
        return read_ratings(sorted(output_dir.glob(str(_file(Path(), "*")))))
    return read_ratings([path] if (path := _file(output_dir, subject)).exists() else [])


def remember(output_dir: Path, subject: str, ratings: Sequence[Rating]) -> None:
    if ratings:
        write_ratings(_file(output_dir, subject), ratings)
    else:
        _file(output_dir, subject).unlink(missing_ok=True)


def not_replaced(earlier: Iterable[Rating], given: Iterable[Rating]) -> list[Rating]:
    """A row that is given replaces its rater's earlier one for that result, whatever their times."""
    replaced = {rating.key for rating in given}
    return [rating for rating in earlier if rating.key not in replaced]


def unknown_sessions(ratings: Sequence[Rating], roots: Sequence[Path]) -> list[str]:
    """A note on the rows whose session has no folder under any of `roots`."""

    def exists(name: str) -> bool:
        folders = (root.joinpath(*name.split("_")) for root in roots)
        return any(folder.is_dir() and not any(folder.glob("ses-*/")) for folder in folders)

    names = [name for name in sorted({rating.name for rating in ratings}) if not exists(name)]
    note = f"The ratings name sessions that this study lacks, whose rows are not used: {some(names, 50)}."
    return [note] * bool(names)
