"""Each private part of Nipype that we lean on still does what we take it to do."""

import gzip
import pickle
from fnmatch import fnmatch
from pathlib import Path
from types import SimpleNamespace

import pytest
from nipype import Function, IdentityInterface, Node, Workflow
from nipype.interfaces.base import File, TraitedSpec
from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.engine import earlier_caches
from smallvessel.pipelines.engine import nipype_hooks as hooks
from smallvessel.pipelines.engine.earlier_caches import migrate_result
from smallvessel.pipelines.engine.node_cache import forget_if_damaged
from smallvessel.pipelines.state.stamps import input_digest
from smallvessel.workflows.common.memory import MEMORY_FACTOR


def inverse(x):
    return 1 / x


def node(name, **inputs):
    made = Node(Function(["x"], ["x"], inverse), name)
    made.inputs.trait_set(**inputs)
    return made


class Recorder(hooks.Scheduler, MultiProcPlugin):
    def __init__(self):
        self.calls = []
        super().__init__({"n_procs": 1, "on_crash": lambda node, text: self.calls.append((node.name, text))})
        self.pool.shutdown()

    def before_cache_check(self, node):
        self.calls.append(("check", node.name))

    def submit(self, node):
        self.calls.append(("submit", node.name))
        return node

    def outcome(self, task):
        return "it fell" if task.name == "a" else task.run() and ""

    def after_turn(self, idle):
        self.calls.append(("turn", idle))


def test_the_scheduler_calls_every_public_method_in_place_of_nipypes(tmp_path):
    workflow, plugin = Workflow("top", str(tmp_path)), Recorder()
    workflow.add_nodes([node(name, x=2) for name in "cab"])
    workflow.config["execution"] = {"poll_sleep_duration": 0}
    with pytest.raises(RuntimeError):
        workflow.run(plugin)
    assert [name for call, name in plugin.calls if call == "submit"] == ["a", "b", "c"]
    assert {("check", "a"), ("a", "it fell"), ("turn", False)} <= set(plugin.calls)


@pytest.mark.parametrize("name", [name for name in vars(hooks.Scheduler) if name[0] == "_" != name[1]])
def test_each_override_has_something_to_override(name):
    assert hasattr(MultiProcPlugin, name)


def test_the_expanded_graph_is_flat_and_has_no_identity_nodes():
    inner, outer, between = Workflow("inner"), Workflow("outer"), Node(IdentityInterface(["x"]), "between")
    inner.connect(between, "x", node("last"), "x")
    outer.connect(node("first", x=2), "x", inner, "between.x")
    assert [(a.fullname, b.fullname) for a, b in hooks.expanded_graph(outer).edges] == [
        ("outer.first", "outer.inner.last")
    ]


def test_the_memory_factor_reaches_the_scheduler():
    large = Node(IdentityInterface(["x"]), "large", mem_gb=1.5)
    large.plugin_args[MEMORY_FACTOR] = 2
    hooks.apply_memory_factor(large)
    assert large.mem_gb == 3


def test_nipype_keeps_only_the_files_that_we_know_of(tmp_path):
    workflow = Workflow("top", str(tmp_path))
    workflow.add_nodes([node("one", x=2)])
    workflow.config["execution"] = {"create_report": False}
    (ran,) = workflow.run()
    names = [path.name for path in Path(ran.output_dir()).iterdir()]
    assert hooks.result_file(ran).is_file()
    assert sorted(sum(fnmatch(name, own) for own in hooks.BOOKKEEPING) for name in names) == [1] * 4


def test_a_cached_result_survives_the_move_of_a_class(tmp_path):
    folder, path = SessionFolder(tmp_path, "01"), tmp_path / "result.pklz"
    path.write_bytes(gzip.compress(pickle.dumps(folder, 0).replace(b".publishing.records", b".records")))
    migrate_result(path)
    assert pickle.loads(gzip.decompress(path.read_bytes())) == folder


class _ReadInputs(StepInputs):
    shipped = File(exists=True)


class Read(Step):
    input_spec, output_spec = _ReadInputs, TraitedSpec

    def compute(self, folder):
        return {}


@pytest.mark.parametrize("content, cached", [("weights", True), ("new weights", False)])
def test_a_cache_outlives_an_installation_elsewhere(tmp_path, monkeypatch, content, cached):
    def installed(name, text):
        (path := tmp_path / name / "model.json").parent.mkdir()
        path.write_text(text)
        monkeypatch.setattr(earlier_caches, "resources", SimpleNamespace(__path__=[str(path.parent)]))
        step = Read(shipped=path, contents={"shipped": input_digest(str(path), str(path))})
        made = Node(step, "read", base_dir=str(tmp_path))
        made.config = {"execution": {"hash_method": "timestamp", "remove_unnecessary_outputs": False}}
        return made

    installed("old", "weights").run()
    forget_if_damaged(later := installed("new", content))
    assert all(later.is_cached()) == cached
