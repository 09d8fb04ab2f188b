"""The `smallvessel-tools` command: each module of `tools` is one of its subcommands."""

import argparse
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module

from smallvessel.pipelines import tools
from smallvessel.pipelines.guard import guarded
from smallvessel.pipelines.options.parsing import Parser, add_version


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="smallvessel-tools", description="Run one of smallvessel's methods on plain files.")
    add_version(parser)
    commands = parser.add_subparsers(title="tools", metavar="TOOL", required=True)
    for found in pkgutil.iter_modules(tools.__path__):
        module = import_module(f"{tools.__name__}.{found.name}")
        text = module.__doc__ or ""
        command = commands.add_parser(
            found.name.replace("_", "-"), help=text.split("\n")[0], description=text
        )
        module.add_arguments(command)
        command.set_defaults(run_tool=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run `smallvessel-tools` with these arguments (default: the process's), and return its exit code."""

    def run() -> int:
        args = build_parser().parse_args(None if argv is None else [str(argument) for argument in argv])
        return args.run_tool(args)

    return guarded("smallvessel-tools", run)


if __name__ == "__main__":
    sys.exit(main())
