"""The Nipype plugin that --use-plugin names."""

from pathlib import Path
from typing import Any

import yaml

from smallvessel.algorithms.errors import UsageError
from smallvessel.interfaces.tables import read_text

PLUGINS = ("MultiProc", "Linear", "SLURM", "SLURMGraph")


def read_plugin(path: Path | None) -> tuple[str, dict[str, Any]]:
    """The plugin's name and arguments, from YAML or JSON."""
    if path is None:
        return "MultiProc", {}
    remedy = f"Write `plugin:` with one of {', '.join(PLUGINS)}, and any `plugin_args:` under it"
    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise UsageError(f"invalid YAML ({' '.join(str(error).split())})", remedy, path) from None
    content = content if isinstance(content, dict) else {}
    name = {known.lower(): known for known in PLUGINS}.get(str(content.get("plugin")).lower())
    arguments = content.get("plugin_args") or {}
    if name is None or not isinstance(arguments, dict):
        raise UsageError("it names no plugin that smallvessel can use", remedy, path)
    return name, arguments
