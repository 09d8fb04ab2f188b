"""The base of every interface: versioned hashing, thread limits and errors fit for users."""

import hashlib
import sys
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined, traits
from threadpoolctl import threadpool_limits

from smallvessel.algorithms.errors import InputError

# Nipype passes failures on as text, so a line of the traceback marks a message meant for the user.
USER_ERROR_MARK = "smallvessel input error: "


class StepInputs(BaseInterfaceInputSpec):
    revision = traits.Str(desc="the interface's name and revision, so that new code is run again")
    settings = traits.Any(desc="a frozen dataclass; its repr enters the hash")
    seed = traits.Int(0, usedefault=True)
    num_threads = traits.Int(1, usedefault=True, nohash=True)
    contents = traits.Any(nohash=True, desc="digests, by input, that stand in for its files' sizes and dates")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list, str]:
        """Hash the paths too: Nipype takes two files of one size and date for the same file."""
        listing, digest = super().get_hashval(hash_method)
        if isdefined(self.contents) and self.contents:
            listing, digest = [(name, self.contents.get(name, value)) for name, value in listing], ""
        return listing, hashlib.sha256(f"{digest}{listing}".encode()).hexdigest()[:32]


class Step(SimpleInterface):
    """Subclasses set `input_spec` and `output_spec` and implement `compute`.

    Raise `revision` whenever a change of code or of a shipped resource changes the step's results.
    """

    input_spec: ClassVar[type] = StepInputs
    revision: ClassVar[int] = 1

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**{name: _for_traits(value) for name, value in inputs.items() if value is not None})
        self.inputs.revision = f"{type(self).__name__} {self.revision}"

    def compute(self, folder: Path) -> dict[str, Any]:
        """Write into `folder` and return the outputs by name. Those that are None stay undefined."""
        raise NotImplementedError

    def optional(self, name: str) -> Any:
        """The value of an input, or None where it is not set."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def _run_interface(self, runtime: Any) -> Any:
        if numba := sys.modules.get("numba"):
            numba.set_num_threads(min(self.inputs.num_threads, numba.config.NUMBA_NUM_THREADS))
        try:
            # BLAS stays on one thread, or its sums would depend on the number of cores.
            with threadpool_limits(1, user_api="blas"):
                outputs = self.compute(Path(runtime.cwd))
        except InputError as error:
            raise RuntimeError(USER_ERROR_MARK + " ".join(str(error).splitlines())) from error
        self._results = {name: _for_traits(value) for name, value in outputs.items() if value is not None}
        return runtime


def _for_traits(value: Any) -> Any:
    """Paths as text, which is the only form in which Nipype looks at a file's date."""
    if isinstance(value, list):
        return [_for_traits(item) for item in value]
    if isinstance(value, dict):
        return {key: _for_traits(item) for key, item in value.items()}
    return str(value) if isinstance(value, Path) else value
