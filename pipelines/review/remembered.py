"""The ratings in force: those of --ratings, or else the output folder's copy of the last ones."""

from collections.abc import Sequence
from pathlib import Path

from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.ratings import Rating, read_ratings, write_ratings


def kept_copy(output_dir: Path) -> Path:
    return output_dir / "logs" / "ratings.tsv"


def ratings_in_force(output_dir: Path, given: Sequence[Path] = ()) -> list[Rating]:
    return read_ratings(given or [path for path in [kept_copy(output_dir)] if path.exists()])


def remember(output_dir: Path, ratings: Sequence[Rating]) -> None:
    """Every task of a job array writes the same text, atomically."""
    write_ratings(kept_copy(output_dir), ratings)


def unknown_sessions(ratings: Sequence[Rating], roots: Sequence[Path]) -> list[str]:
    """A note on the rows whose session has no folder under any of `roots`."""

    def exists(name: str) -> bool:
        folders = (root.joinpath(*name.split("_")) for root in roots)
        return any(folder.is_dir() and not any(folder.glob("ses-*/")) for folder in folders)

    names = [name for name in sorted({rating.name for rating in ratings}) if not exists(name)]
    note = f"The ratings name sessions that this study lacks, whose rows are not used: {some(names, 50)}."
    return [note] * bool(names)
