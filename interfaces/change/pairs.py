"""Which visits are compared, and what a step found out about each such pair."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.publishing.findings import Findings

_Visit = TypeVar("_Visit")


@dataclass(frozen=True)
class PairFindings:
    """The markers of `findings` are columns of the subject's change.tsv. Labels come without `ses-`."""

    earlier: str
    later: str
    findings: Findings
    harmonized: bool = False


def compared(visits: Sequence[_Visit]) -> list[tuple[_Visit, _Visit]]:
    """Successive visits, and then the first with the last."""
    return [*pairwise(visits), *([(visits[0], visits[-1])] if len(visits) > 2 else [])]


def save_pairs(path: Path, pairs: Iterable[PairFindings]) -> Path:
    return write_json(path, {"pairs": list(pairs)})


def load_pairs(path: str | Path) -> list[PairFindings]:
    entries = read_json(path)["pairs"]
    return [PairFindings(**entry | {"findings": Findings(**entry["findings"])}) for entry in entries]
