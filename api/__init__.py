"""MRI markers of cerebral small vessel disease.

    import smallvessel

    wmh = smallvessel.segment_wmh("flair.nii.gz")
    wmh.markers["wmh_volume_ml"], wmh.flags

    smallvessel.run("study", "out", "participant")
    smallvessel.read_markers("out")

The calls print nothing, leave no files but those asked for, and raise `InputError` for bad input.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smallvessel.algorithms.errors import InputError
    from smallvessel.pipelines.calls.change import ChangeResult, measure_change
    from smallvessel.pipelines.calls.diffusion import DiffusionResult, measure_diffusion
    from smallvessel.pipelines.calls.study import RunResult, read_markers, run
    from smallvessel.pipelines.calls.wmh import WmhResult, segment_wmh

__all__ = [
    "ChangeResult",
    "DiffusionResult",
    "InputError",
    "RunResult",
    "WmhResult",
    "measure_change",
    "measure_diffusion",
    "read_markers",
    "run",
    "segment_wmh",
]

# Imported on first use, since the import of any part of the package comes through here.
_HOMES = {
    "ChangeResult": "pipelines.calls.change",
    "DiffusionResult": "pipelines.calls.diffusion",
    "InputError": "algorithms.errors",
    "RunResult": "pipelines.calls.study",
    "WmhResult": "pipelines.calls.wmh",
    "measure_change": "pipelines.calls.change",
    "measure_diffusion": "pipelines.calls.diffusion",
    "read_markers": "pipelines.calls.study",
    "run": "pipelines.calls.study",
    "segment_wmh": "pipelines.calls.wmh",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
