"""The `smallvessel` command. Nothing heavy is imported until the arguments have been read."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from smallvessel.algorithms.errors import InputError
from smallvessel.pipelines.guard import guarded
from smallvessel.pipelines.options import group, harmonize, participant, slurm
from smallvessel.pipelines.options import run as run_options
from smallvessel.pipelines.options.parsing import Parser, absolute_path

LEVELS = {"participant": participant, "harmonize": harmonize, "group": group}  # with their options


class UnknownLevelError(InputError):
    exit_code = 17


def build_parser() -> Parser:
    parser = Parser(
        prog="smallvessel",
        usage=f"smallvessel BIDS_DIR OUTPUT_DIR {{{','.join(LEVELS)}}} [options]",
        description="MRI markers of cerebral small vessel disease from T1w, FLAIR and diffusion scans.",
        epilog="For masks, maps and matrices outside a BIDS dataset, see smallvessel-tools --help.",
    )
    parser.add_argument("bids_dir", type=absolute_path, help="the BIDS dataset, which is only read")
    parser.add_argument("output_dir", type=absolute_path, help="where the derivatives and reports go")
    parser.add_argument("analysis_level", help=", ".join(LEVELS))
    for topic in (run_options, participant, harmonize, group, slurm):
        topic.add_arguments(parser)
    return parser


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """The options of the config file, overridden by the flags.

    The result also holds `argv`, and `flags`: the words of each option that was set either way.
    """
    parser = build_parser()
    args, flags = parser.parse_with_flags(argv)
    if args.analysis_level not in LEVELS:
        raise UnknownLevelError(
            f"there is no level {args.analysis_level!r}", f"Choose from {', '.join(LEVELS)}"
        )
    if args.config_file:
        from smallvessel.pipelines.options.config_file import with_config

        args, flags = with_config(parser, args, flags)
    args.argv, args.flags = list(argv), flags
    return args


def run_command(argv: Sequence[str]) -> int:
    """As `main`, but bad input is raised."""
    args = parse_arguments(argv)
    slurm.check_arguments(args)
    # Nodes are forked, which a pool of BLAS threads would not survive; they set their own threads.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    from smallvessel.pipelines.engine.plugins import read_plugin
    from smallvessel.pipelines.state.output import check_folders, logging_to_output

    request = (slurm if args.slurm else LEVELS[args.analysis_level]).request_from(args)
    check_folders(request.run)
    read_plugin(request.run.plugin_file)
    with logging_to_output(request.run, args.analysis_level, args.argv, vars(args)):
        module = "slurm.submission" if args.slurm else f"{args.analysis_level}.level"
        level = import_module(f"smallvessel.pipelines.{module}")
        return level.run(level.plan(request))


def main(argv: Sequence[str] | None = None) -> int:
    """Run `smallvessel` with these arguments (default: the process's), and return its exit code."""
    return guarded("smallvessel", lambda: run_command(list(map(str, sys.argv[1:] if argv is None else argv))))


if __name__ == "__main__":
    sys.exit(main())
