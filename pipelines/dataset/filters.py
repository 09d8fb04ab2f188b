"""--bids-filter-file, as in fMRIPrep: null asks that an entity be absent, and "*" that it be present."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from bids.layout import Config, parse_file_entities

from smallvessel.algorithms.errors import UsageError
from smallvessel.interfaces.io.entities import short_names
from smallvessel.interfaces.io.tables import read_json

Filter = dict[str, list[str | None]]  # the values that each entity may have

_KINDS_OF_OTHER_APPS = ("bold", "sbref", "t2w", "roi", "pet", "asl")


def read_filters(path: Path | None, kinds: Sequence[str]) -> dict[str, Filter]:
    filters: dict[str, Filter] = {}
    for key, entities in read_json(path).items() if path else ():
        if key.lower() in _KINDS_OF_OTHER_APPS:
            continue
        if key.lower() not in kinds or not isinstance(entities, dict):
            remedy = f'Write it as {{"flair": {{"acquisition": "3d"}}}}, with keys from {", ".join(kinds)}'
            raise UsageError(f"{key!r} is not a kind of scan with its entities", remedy, path)
        for entity, value in entities.items():
            name = {short: full for full, short in short_names().items()}.get(entity.lower(), entity.lower())
            if name not in _config().entities:
                raise UsageError(
                    f"{entity!r} is not a BIDS entity", "Use one such as acquisition or run", path
                )
            values = value if isinstance(value, list) else [value]
            filters.setdefault(key.lower(), {})[name] = [_plain(name, one) for one in values]
    return filters


def passes(name: str, wanted: Filter | None) -> bool:
    """`name` is the file's path from the top of the dataset."""
    if not wanted:
        return True
    entities = parse_file_entities(f"/{name}", config=_config())
    found = {entity: _plain(entity, entities.get(entity)) for entity in wanted}
    return all(value in wanted[key] or (value and "*" in wanted[key]) for key, value in found.items())


def _plain(entity: str, value: Any) -> str | None:
    """Runs are numbers, so 1 is 01. Labels are text, and may come with their prefix."""
    if value is None:
        return None
    prefix = short_names().get(entity, entity)
    text = str(value).removeprefix(f"{prefix}-")
    if entity in ("run", "echo", "inv", "flip", "chunk") and text.isdecimal():
        return str(int(text))
    return text.lstrip(".") if entity == "extension" else text


@cache
def _config() -> Config:
    return Config.load("bids")
