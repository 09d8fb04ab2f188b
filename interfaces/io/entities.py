"""The entities in a BIDS file's name, as pybids reads them."""

import re
from functools import cache, lru_cache
from typing import Any

# Those of our derivatives that BIDS has not yet defined.
_OUR_OWN = ("atlas", "meas", "param")


def entities_of(name: str) -> dict[str, str]:
    """By their short names, and as written: {"sub": "01", "run": "02"}."""
    return dict(_parsed(name))


def suffix_of(name: str) -> str:
    """Such as FLAIR, or dwi for a scan and its gradient tables alike."""
    return name.partition(".")[0].rpartition("_")[2]


@cache
def short_names() -> dict[str, str]:
    """By pybids' name, such as acq for acquisition."""
    keys = {entity.name: re.search(r"([a-z]+)-[0*]*\(", entity.pattern) for entity in _entities()}
    return {name: key[1] for name, key in keys.items() if key}


@lru_cache(maxsize=4096)
def _parsed(name: str) -> tuple[tuple[str, str], ...]:
    """By pybids' patterns. Its own parser makes a database row of each name, at twenty times the cost."""
    found = ((key, pattern.search(f"/{name}")) for key, pattern in _patterns() if f"{key}-" in name)
    return tuple((key, match[1]) for key, match in found if match)


@cache
def _patterns() -> list[tuple[str, re.Pattern]]:
    short = short_names()
    return [(short[entity.name], entity.regex) for entity in _entities() if entity.name in short]


@cache
def _entities() -> list[Any]:
    from bids.layout import Config, Entity

    known = {**Config.load("bids").entities, **Config.load("derivatives").entities}
    return list(({key: Entity(key, f"_{key}-([a-zA-Z0-9+]+)") for key in _OUR_OWN} | known).values())
