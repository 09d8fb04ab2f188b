"""The settings that each pipeline was last asked for with. Results made with others are stale."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, DamagedRecordError, read_versioned
from smallvessel.pipelines.state.stamps import digest
from smallvessel.workflows.settings import ParticipantSettings

_FILE = "logs/settings.json"


def options_digest(pipeline: str, settings: ParticipantSettings, site: Any = None) -> str:
    """Of the settings that a pipeline's results depend on; with a `site`, of its model too."""
    # These two are rightly given for single subjects: one mends a scan, and one only adds a file.
    diffusion = replace(
        settings.diffusion,
        preprocessing=replace(settings.diffusion.preprocessing, fix_bvecs=False),
        tracking=replace(settings.diffusion.tracking, save_streamlines=False),
    )
    own = {
        "anatomy": None,
        "wmh": settings.wmh,
        "diffusion": [diffusion.preprocessing, diffusion.skeleton_file, diffusion.minimum_coverage],
        "connectome": diffusion,
    }
    return digest([settings.anatomy, settings.seed, own[pipeline]]) + (site.model_id if site else "")


def settings_key(pipeline: str, harmonized: bool) -> str:
    return pipeline + "_harmonized" * harmonized


def read_latest(output_dir: Path) -> dict[str, str]:
    """Each `options_digest`, by `settings_key`."""
    with suppress(DamagedRecordError):
        return read_versioned(output_dir / _FILE) if (output_dir / _FILE).exists() else {}
    return {}


def record_latest(output_dir: Path, settings: ParticipantSettings, sites: Iterable[Any]) -> None:
    """`sites` has an entry for each session that can run. Even a run with nothing to do states its wish."""
    if not (sites := list(sites)):
        return
    asked = {name: options_digest(name, settings) for name in ("anatomy", *settings.pipelines)}
    if site := next(filter(None, sites), None):
        harmonized = set(settings.pipelines) - {"wmh"}
        asked |= {settings_key(name, True): options_digest(name, settings, site) for name in harmonized}
    if (earlier := read_latest(output_dir)) | asked != earlier:
        write_json(output_dir / _FILE, {"format_version": FORMAT_VERSION, **earlier, **asked})
