"""The Nipype plugin that --use-plugin names."""

import shlex
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import UsageError
from smallvessel.interfaces.io.tables import read_text

PLUGINS = ("MultiProc", "Linear", "SLURM", "SLURMGraph")
_NUMBERS = ("n_procs", "memory_gb", "max_jobs")
_TEXTS = ("sbatch_args", "template")


def read_plugin(path: Path | None) -> tuple[str, dict[str, Any]]:
    """The plugin's name and those of its arguments that bear on smallvessel, from YAML or JSON."""
    if path is None:
        return "MultiProc", {}
    import yaml

    remedy = f"Write `plugin:` with one of {', '.join(PLUGINS)}, and any `plugin_args:` under it"
    try:
        content = _lower_keys(yaml.safe_load(read_text(path).expandtabs(2)))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise UsageError(f"invalid YAML ({' '.join(str(error).split())})", remedy, path) from None
    name = {known.lower(): known for known in PLUGINS}.get(str(content.get("plugin")).lower())
    if name is None or not isinstance(content.get("plugin_args") or {}, dict):
        raise UsageError("it names no plugin that smallvessel can use", remedy, path)
    given = _lower_keys(content.get("plugin_args"))
    arguments = {key: given[key] for key in (*_NUMBERS, *_TEXTS) if given.get(key) is not None}
    for key, value in arguments.items():
        least = 0.25 if key == "memory_gb" else 1
        if key in _NUMBERS and not (isinstance(value, int | float) and value >= least):
            raise UsageError(f"{key} is {value!r}", f"Give a number of at least {least}", path)
        if key in _TEXTS and not isinstance(value, str):
            raise UsageError(f"{key} is {value!r}", "Give it as text", path)
    try:
        shlex.split(arguments.get("sbatch_args", ""))
    except ValueError as error:
        raise UsageError(f"sbatch_args cannot be split into words ({error})", "Correct it", path) from None
    return name, arguments


def _lower_keys(value: Any) -> dict[str, Any]:
    return {str(key).lower(): item for key, item in value.items()} if isinstance(value, dict) else {}
