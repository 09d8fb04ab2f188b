"""Harmonized results that were scaled for another site than the tables now give."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.group.cohort import DONE, STATUS, Row
from smallvessel.interfaces.io.participants import Participants
from smallvessel.interfaces.io.rish_model import FOLDER, model_id, read_model
from smallvessel.interfaces.publishing.marker_tables import gather
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.state.published import STALE


def mark_changed_sites(
    rows: Sequence[Row], people: Participants, site_column: str | None, output_dir: Path
) -> list[str]:
    """Make such rows stale, which leaves their sessions' unharmonized rows in use. Returns notes."""
    harmonized = []
    for row in rows:
        if row["harmonized"] and row[STATUS] == DONE:
            details = gather(SessionFolder(output_dir, *row["_key"]).parts().values()).details
            if used := details.get("harmonization"):
                harmonized.append((row, used))
    if not harmonized:
        return []
    if not (column := _column(people, [used for _, used in harmonized], site_column, output_dir)):
        return ["No column of sites has the harmonization model's names, so its sites could not be checked."]
    for row, used in harmonized:
        now = people.label(row["_key"][0], row["_key"][1], column)
        if (now or "").casefold() != used["site"].casefold():
            row[STATUS] = STALE
            row["_reason"] = (
                f"It was harmonized as site {used['site']}, and the column {column} now gives "
                f"{now or 'none'}. Run the participant level again; if it was a training control, first "
                "the harmonize level with --retrain."
            )
    return []


def _column(people: Participants, used: list[Row], site_column: str | None, output_dir: Path) -> str | None:
    """The column that harmonization read. The group level's may be another, such as hospital for scanner."""
    candidates = [site_column, "site"]
    with suppress(InputError):  # the model may lie elsewhere
        model = read_model(output_dir / FOLDER)
        if any(one["model_id"] == model_id(model) for one in used):
            candidates.insert(0, model.site_column)
    sites = {one[role].casefold() for one in used for role in ("site", "reference_site")}
    for column in filter(None, candidates):
        if any((people.label(*key, column) or "").casefold() in sites for key in people.rows):
            return column
    return None
