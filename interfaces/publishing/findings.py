"""What a step found out about a session: markers, reasons for doubt, notes and its part of the methods."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.tables import read_json


@dataclass
class Findings:
    markers: dict[str, Any] = field(default_factory=dict)  # column of markers.tsv; None is n/a
    flags: dict[str, str] = field(default_factory=dict)  # short code: why a result should not be trusted
    notes: list[str] = field(default_factory=list)  # worth knowing, but no reason for doubt
    methods: list[str] = field(default_factory=list)  # sentences on what ran, with citations
    details: dict[str, Any] = field(default_factory=dict)  # small numbers for the report's figures

    def save(self, path: Path) -> Path:
        return write_json(path, self)

    @classmethod
    def load(cls, path: str | Path) -> "Findings":
        return cls(**read_json(path))

    @classmethod
    def merge(cls, parts: Iterable["Findings"]) -> "Findings":
        merged = cls()
        for part in parts:
            merged.markers |= part.markers
            merged.flags |= part.flags
            merged.details |= part.details
            merged.notes += [note for note in part.notes if note not in merged.notes]
            merged.methods += [sentence for sentence in part.methods if sentence not in merged.methods]
        return merged
