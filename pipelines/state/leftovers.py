"""Removing what a stopped run left half written, and caches that are no longer needed."""

import re
import time
from collections.abc import Collection
from contextlib import suppress

from smallvessel.interfaces.io.files import PARTIAL_PREFIX
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.run_settings import RunSettings

GRAPH = "participant"
_ABANDONED_SECONDS = 3600


def remove_partial_files(run: RunSettings, held: Collection[str]) -> None:
    """At the top of the output, where other runs write too: those of the subjects `held`, and old ones."""
    for path in (found for top in (run.output_dir, run.log_dir) for found in top.glob(f"{PARTIAL_PREFIX}*")):
        subject = re.search(r"sub-[^_.]+", path.name)
        with suppress(OSError):  # it has just become whole
            if (subject and subject[0] in held) or path.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                path.unlink()


def remove_unfinished_parts(folder: SessionFolder) -> None:
    for path in list(folder.path.rglob(f"{PARTIAL_PREFIX}*")):
        path.unlink()
    for name, part in folder.parts(discard_damaged=True).items():
        if not part.finished:
            folder.withdraw(name, part)


def clear_work(run: RunSettings, subject: str) -> None:
    if (cache := run.work_dir / GRAPH / f"sub-{subject}".replace("+", "_")).exists():
        from smallvessel.pipelines.engine.node_files import clear_cache  # which imports Nipype

        clear_cache(cache)
