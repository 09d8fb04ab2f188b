"""Write boutiques.json, the Boutiques descriptor of `smallvessel`, from its parser.

python scripts/build_boutiques.py
"""

import argparse
import json
from importlib.metadata import metadata
from pathlib import Path
from typing import Any

from smallvessel.pipelines.cli import LEVELS, build_parser
from smallvessel.pipelines.options.parsing import absolute_path, bounded, model_path

DESCRIPTOR = Path(__file__).resolve().parents[1] / "boutiques.json"
# Boutiques requires a File to exist, and the run makes these.
_MADE_BY_THE_RUN = ("output_dir", "work_dir", "bids_database_dir")
_EXIT_CODES = {
    1: "Some subjects failed",
    16: "The dataset is not valid BIDS",
    17: "Unknown analysis level",
    18: "The labels and filters select nothing",
    64: "Wrong options",
    65: "Bad data",
    66: "Missing input",
    73: "The output cannot be written",
}


def descriptor() -> dict[str, Any]:
    """It leaves out the SLURM options: a platform that reads it submits the jobs itself."""
    parser, package = build_parser(), metadata("smallvessel")
    actions: dict[str, argparse.Action] = {}
    for action in parser._actions:
        if action.dest not in ("help", "version") and not action.dest.startswith("slurm"):
            actions.setdefault(action.dest, action)
    inputs = [_input(action) for action in actions.values()]
    exclusive = [
        [action.dest for action in group._group_actions] for group in parser._mutually_exclusive_groups
    ]
    outputs = {"derivatives_folder": "[OUTPUT_DIR]", "group_report": "[OUTPUT_DIR]/group.html"}
    return {
        "name": "smallvessel",
        "tool-version": package["Version"],
        "schema-version": "0.5",
        "description": package["Summary"],
        "command-line": " ".join(["smallvessel", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "groups": [
            {
                "id": f"choice_{number}",
                "name": " or ".join(names),
                "members": names,
                "mutually-exclusive": True,
            }
            for number, names in enumerate(exclusive, 1)
        ],
        "output-files": [
            {"id": name, "name": name.replace("_", " "), "path-template": path, "optional": "." in path}
            for name, path in outputs.items()
        ],
        "error-codes": [{"code": code, "description": text} for code, text in _EXIT_CODES.items()],
        "tags": {"application-type": "bids", "domain": ["neuroinformatics", "mri"]},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    """Defaults are only described: given as flags, they would override a config file."""
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": (action.help or "") % vars(action),
        "type": _type(action),
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        entry["command-line-flag"] = next(flag for flag in action.option_strings if flag.startswith("--"))
    if action.nargs == "+":
        entry["list"] = True
    if choices := LEVELS if action.dest == "analysis_level" else action.choices:
        entry["value-choices"] = list(choices)
    if isinstance(action.type, bounded):
        entry["minimum"] = action.type.low
        entry |= {"maximum": action.type.high} if action.type.high < float("inf") else {}
    if int in (action.type, getattr(action.type, "kind", None)):
        entry["integer"] = True
    return entry


def _type(action: argparse.Action) -> str:
    if action.nargs == 0:
        return "Flag"
    if action.type in (int, float) or isinstance(action.type, bounded):
        return "Number"
    is_path = action.type in (absolute_path, model_path) or action.dest == "derivatives"
    return "File" if is_path and action.dest not in _MADE_BY_THE_RUN else "String"


if __name__ == "__main__":
    DESCRIPTOR.write_text(json.dumps(descriptor(), indent=2) + "\n")
