"""The settings that each pipeline was last asked for with. Results made with others are stale."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.publishing.records import (
    FORMAT_VERSION,
    DamagedRecordError,
    Part,
    read_versioned,
    result_key,
)
from smallvessel.pipelines.state.stamps import digest
from smallvessel.pipelines.state.why_stale import Wanted
from smallvessel.workflows.registry import PIPELINES, running
from smallvessel.workflows.settings import ParticipantSettings

_FILE = "logs/settings.json"


def options_digest(pipeline: str, settings: ParticipantSettings, site: Any = None) -> str:
    """Of the settings that a pipeline's results depend on; with a `site`, of its model too."""
    own = PIPELINES[pipeline].steering(settings)
    return digest([settings.anatomy, settings.seed, own]) + (site.model_id if site else "")


def asked_options(settings: ParticipantSettings, site: Any = None) -> dict[str, str]:
    """Each `options_digest` of a run, by result key."""
    pipelines = [*running(settings.pipelines), *running(settings.pipelines, "subject")]
    asked = {pipeline.name: options_digest(pipeline.name, settings) for pipeline in pipelines}
    for name in (pipeline.name for pipeline in pipelines if site and pipeline.harmonizable):
        asked[result_key(name, True)] = options_digest(name, settings, site)
    return asked


def read_latest(output_dir: Path) -> dict[str, str]:
    """Each `options_digest`, by result key."""
    with suppress(DamagedRecordError):
        return read_versioned(output_dir / _FILE) if (output_dir / _FILE).exists() else {}
    return {}


class LatestRuns:
    """Not the installed revisions: a finished study stays whole until a newer version has added to it."""

    def __init__(self, output_dir: Path, bids_dir: Path | None, derivatives: tuple[Path, ...]) -> None:
        self._asked = read_latest(output_dir)
        self._options: dict[str, tuple[float, str]] = {}  # by result key: when it was made, and how
        self.wanted = Wanted(bids_dir, derivatives, self._asked)

    def with_parts(self, parts: Iterable[Part]) -> Wanted:
        """What is wanted, going by these parts and all that were given before."""
        revisions = dict(self.wanted.revisions)
        for made in (part.provenance for part in parts):
            self._options[made.key] = max(
                self._options.get(made.key, (0.0, "")), (made.started, made.options)
            )
            revisions |= {step: max(n, revisions.get(step, 0)) for step, n in made.revisions.items()}
        options = {key: digest for key, (_, digest) in self._options.items()} | self._asked
        if (options, revisions) != (self.wanted.options, self.wanted.revisions):
            self.wanted = replace(self.wanted, options=options, revisions=revisions)
        return self.wanted


def record_latest(output_dir: Path, settings: ParticipantSettings, sites: Iterable[Any]) -> None:
    """`sites` has an entry for each session that can run. Even a run with nothing to do states its wish."""
    if not (sites := list(sites)):
        return
    asked = asked_options(settings, next(filter(None, sites), None))
    if (earlier := read_latest(output_dir)) | asked != earlier:
        write_json(output_dir / _FILE, {"format_version": FORMAT_VERSION, **earlier, **asked})
