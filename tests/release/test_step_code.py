"""No step's code changes without a word on whether its results do."""

import ast
import json
from importlib import import_module
from pathlib import Path

import pytest

from smallvessel.interfaces.base import Step

ROOT = Path(__file__).parents[2]
TOY = {
    "interfaces/base.py": "class Step:\n    revision: int = 1\n",
    "interfaces/steps.py": '''
from smallvessel.algorithms import tensor
from smallvessel.algorithms.old_place import volume
from smallvessel.interfaces.base import Step

class Measure(Step):
    """Volume."""
    revision = 2
    def compute(self):
        from smallvessel.resources.files import ATLAS
        return volume(ATLAS)

class Fit(Step):
    def compute(self):
        return tensor.fit()
''',
    "algorithms/old_place.py": "from smallvessel.algorithms.wmh import volume\n",
    "algorithms/wmh.py": """
from numpy import sum as total
LIMIT = 0.5
def _mask(values):
    return values > LIMIT  # strictly
def volume(values):
    return total(_mask(values))
def unused():
    return 3
""",
    "algorithms/tensor.py": "def fit():\n    return 7\n",
    "resources/files.py": "from pathlib import Path\nATLAS = Path(__file__).parent / 'mni' / 'atlas.tsv'\n",
    "resources/mni/atlas.tsv": "left",
    "resources/mni/README.md": "An atlas",
    "resources/diffusion/target.tsv": "0.3",
}


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return import_module("record_steps")


@pytest.fixture
def toy(tmp_path, script):
    for name, text in TOY.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / script.RECORD).parent.mkdir(parents=True)
    assert script.main([], tmp_path) == 0
    return tmp_path


def unrecorded(script, root):
    return script.unrecorded(json.loads((root / script.RECORD).read_text()), script.Source(root).steps())


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_every_change_of_a_step_has_been_answered_for(script):
    assert not unrecorded(script, ROOT), "Run: python scripts/record_steps.py"


def test_the_source_gives_the_steps_and_revisions_that_python_does(script):
    source = script.Source(ROOT)
    modules = [import_module(name) for name in source.modules if name.startswith("smallvessel.interfaces")]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    steps = {cls.__name__: cls.revision for cls in classes - {Step} if issubclass(cls, Step)}
    public = {name: revision for name, revision in steps.items() if not name.startswith("_")}
    assert {name: step.revision for name, step in source.steps().items()} == public


@pytest.mark.parametrize(
    ("file", "old", "new", "blamed"),
    [
        ("algorithms/wmh.py", "values > LIMIT", "values >= LIMIT", ["Measure"]),
        ("algorithms/wmh.py", "0.5", "0.6", ["Measure"]),
        ("algorithms/wmh.py", "import sum", "import mean", ["Measure"]),
        ("resources/mni/atlas.tsv", "left", "right", ["Measure"]),
        ("algorithms/tensor.py", "7", "8", ["Fit"]),
        ("algorithms/tensor.py", "def fit", "print()\ndef fit", ["Fit"]),
        ("interfaces/base.py", "= 1\n", "= 1\n    threads = 2\n", ["Fit", "Measure"]),
        ("algorithms/wmh.py", "return 3", "return 4", []),
        ("algorithms/wmh.py", "values > LIMIT  # strictly", "(\n values\n >LIMIT)", []),
        ("algorithms/wmh.py", "def volume(values):", "def volume(values: list) -> float:", []),
        ("interfaces/steps.py", "Volume.", "The volume.", []),
        ("interfaces/steps.py", "old_place", "wmh", []),
        ("resources/mni/README.md", "An", "The", []),
        ("resources/diffusion/target.tsv", "0.3", "0.4", []),
    ],
)
def test_a_change_is_laid_to_the_steps_that_reach_it(script, toy, file, old, new, blamed):
    edit(toy / file, old, new)
    assert unrecorded(script, toy) == blamed


def test_only_a_raised_revision_or_the_word_unchanged_answers(script, toy):
    edit(toy / "algorithms/wmh.py", "0.5", "0.6")
    edit(toy / "algorithms/tensor.py", "7", "8")
    assert script.main([], toy) == 1
    assert script.main(["--unchanged", "Fit"], toy) == 1
    assert unrecorded(script, toy) == ["Measure"]
    edit(toy / "interfaces/steps.py", "revision = 2", "revision = 1")
    assert script.main(["--unchanged"], toy) == 1
    edit(toy / "interfaces/steps.py", "revision = 1", "revision = 3")
    assert script.main([], toy) == 0
    assert unrecorded(script, toy) == []


def test_a_digest_does_not_depend_on_the_version_of_python(script):
    code = import_module("step_code")
    sample = (
        "class A(B):\n  def f(self, x=None, *, y=()): return f'{x:{y}.2f} µ{x!r:>{y}}' 'a', x[1:], lambda: 0"
    )
    assert code.digest(code.essence(ast.parse(sample))) == "5cc85d5b555074ff"
