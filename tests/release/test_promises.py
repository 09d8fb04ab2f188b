"""What a released version promised. Entries are added to promises.json, and never changed or removed."""

import argparse
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

from smallvessel.pipelines import cli, tools_cli
from smallvessel.resources.marker_definitions import marker_definitions

PROMISES = json.loads(Path(__file__).with_name("promises.json").read_text())


def broken(promised, function):
    """How a call that fitted the promised parameters could fail now. A star marks a keyword-only one."""
    now = {name: p for name, p in inspect.signature(function).parameters.items() if name != "self"}
    by_position = [name for name, p in now.items() if p.kind is not p.KEYWORD_ONLY]
    faults = []
    for position, entry in enumerate(promised):
        starred, _, default = entry.partition("=")
        name = starred.lstrip("*")
        if (parameter := now.pop(name, None)) is None:
            faults.append(f"{name} is gone")
        elif name == starred and by_position[position : position + 1] != [name]:
            faults.append(f"{name} has moved")
        elif default and (
            parameter.default is parameter.empty or default not in ("...", repr(parameter.default))
        ):
            faults.append(f"{name} has another default")
    return faults + [f"{name} is new and required" for name, p in now.items() if p.default is p.empty]


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, c=None: 0, []),
        (lambda b, a=1: 0, ["a has moved", "b has moved"]),
        (lambda a, b=2: 0, ["b has another default"]),
        (lambda a, *, c: 0, ["b is gone", "c is new and required"]),
    ],
)
def test_a_broken_signature_is_seen(function, faults):
    assert broken(["a", "b=1"], function) == faults


@pytest.mark.parametrize("path", PROMISES["python"])
def test_a_promised_name_keeps_its_path_and_signature(path):
    module, _, name = path.rpartition(".")
    found, promised = getattr(import_module(module), name), PROMISES["python"][path]
    if "values" in promised:
        assert promised["values"].items() <= {member.name: member.value for member in found}.items()
        return
    assert not broken(promised["parameters"], found)
    for method, parameters in promised.get("methods", {}).items():
        assert not broken(parameters, getattr(found, method)), method
    assert set(promised.get("attributes", [])) <= set(dir(found))


@pytest.mark.parametrize("command", PROMISES["commands"])
def test_a_command_keeps_its_flags_and_their_choices(command):
    program, *words = command.split()
    parser = (cli if program == "smallvessel" else tools_cli).build_parser()
    for word in words:
        parser = next(a for a in parser._actions if isinstance(a, argparse._SubParsersAction)).choices[word]
    actions = {flag: action for action in parser._actions for flag in action.option_strings or [action.dest]}
    for flag, (count, *choices) in PROMISES["commands"][command].items():
        assert actions[flag].nargs == count, flag
        assert set(choices) <= set(actions[flag].choices or choices), flag


def test_every_promised_marker_is_still_defined():
    assert set(PROMISES["markers"]) <= set(marker_definitions())
