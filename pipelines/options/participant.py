"""Options of the participant level. A pipeline's own come from the module of its name."""

import argparse
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from smallvessel.pipelines.options import run
from smallvessel.pipelines.request import ParticipantRequest
from smallvessel.workflows.registry import PIPELINES, choices, with_required
from smallvessel.workflows.settings import ParticipantSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument_group("participant level").add_argument(
        "--pipelines",
        nargs="+",
        choices=choices(),
        help="what to compute (default: all that the scans allow); connectome includes diffusion, and "
        "change compares the visits of the others, or by itself of wmh and diffusion",
    )
    for module in _own_options().values():
        module.add_arguments(parser)


def settings_from(args: argparse.Namespace) -> ParticipantSettings:
    own = {name: module.settings_from(args) for name, module in _own_options().items()}
    return ParticipantSettings(with_required(args.pipelines or choices()), own, args.random_seed)


def request_from(args: argparse.Namespace) -> ParticipantRequest:
    return ParticipantRequest(
        run.settings_from(args), settings_from(args), args.harmonization, args.site_column
    )


def _own_options() -> dict[str, ModuleType]:
    modules = {name: f"{__package__}.{name}" for name in PIPELINES}
    return {name: import_module(module) for name, module in modules.items() if find_spec(module)}
