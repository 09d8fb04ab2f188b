"""The entities in a BIDS file's name, as pybids reads them."""

import re
from functools import cache, lru_cache
from typing import Any

# Those of our derivatives that BIDS has not yet defined.
_OUR_OWN = ("atlas", "meas", "param")


def entities_of(name: str) -> dict[str, str]:
    """By their short names, and as written: {"sub": "01", "run": "02"}."""
    return dict(_parsed(name))


@cache
def short_names() -> dict[str, str]:
    """By pybids' name, such as acq for acquisition."""
    keys = {entity.name: re.search(r"([a-z]+)-[0*]*\(", entity.pattern) for entity in _entities()}
    return {name: key[1] for name, key in keys.items() if key}


@lru_cache(maxsize=4096)
def _parsed(name: str) -> tuple[tuple[str, str], ...]:
    from bids.layout import parse_file_entities

    found, short = parse_file_entities(f"/{name}", entities=_entities()), short_names()
    return tuple((short[key], str(value)) for key, value in found.items() if key in short)


@cache
def _entities() -> list[Any]:
    from bids.layout import Config, Entity

    known = {**Config.load("bids").entities, **Config.load("derivatives").entities}
    return list(({key: Entity(key, f"_{key}-([a-zA-Z0-9+]+)") for key in _OUR_OWN} | known).values())
