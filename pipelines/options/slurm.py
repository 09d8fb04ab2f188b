"""Options for submitting a run to SLURM."""

import argparse
import shlex

from smallvessel.algorithms.errors import UsageError
from smallvessel.pipelines.options import group, harmonize, participant
from smallvessel.pipelines.options.parsing import bounded
from smallvessel.pipelines.request import SlurmRequest

LATER_LEVELS = ("harmonize", "group")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("SLURM (--nprocs and --mem size each job)").add_argument
    add("--slurm", action="store_true", help="submit this level as jobs, one for each subject, and return")
    add(
        "--slurm-then",
        nargs="+",
        choices=LATER_LEVELS,
        metavar="LEVEL",
        help="levels to queue behind it: harmonize (which also applies the model), group",
    )
    add("--slurm-partition", metavar="NAME", help="default: the cluster's")
    add("--slurm-account", metavar="NAME", help="default: your own")
    add("--slurm-array-limit", type=bounded(int, 1), metavar="N", help="the most subjects to run at once")
    add("--slurm-args", type=_words, metavar="TEXT", help="more for sbatch: --slurm-args='--qos=long -t 600'")
    add(
        "--slurm-launcher",
        type=_words,
        metavar="COMMAND",
        help="what starts smallvessel in a job, such as 'apptainer run image.sif' (default: this Python)",
    )


def check_arguments(args: argparse.Namespace) -> None:
    if args.slurm_then and not args.slurm:
        raise UsageError("--slurm-then queues levels behind a submission", "Add --slurm")
    if args.slurm and args.use_plugin:
        raise UsageError("--slurm runs MultiProc inside each job", "Leave out --slurm or --use-plugin")
    if args.slurm and args.reports_only:
        raise UsageError("--reports-only is not submitted as jobs", "Leave out --slurm")
    if "harmonize" in (args.slurm_then or ()) and args.analysis_level == "group":
        raise UsageError("harmonize comes before group", "Submit the harmonize level with --slurm-then group")


def request_from(args: argparse.Namespace) -> SlurmRequest:
    if "group" in (args.analysis_level, *(args.slurm_then or ())):
        group.settings_from(args)  # a wrong formula is refused now, and not when its job starts
    return SlurmRequest(
        args.analysis_level,
        tuple(args.slurm_then or ()),
        participant.request_from(args),
        harmonize.request_from(args),
        flags={name: tuple(words) for name, words in args.flags.items()},
        cores=args.nprocs or 1,
        memory_gb=args.mem,
        partition=args.slurm_partition,
        account=args.slurm_account,
        array_limit=args.slurm_array_limit,
        sbatch_words=tuple(args.slurm_args or ()),
        launcher=tuple(args.slurm_launcher or ()),
    )


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} cannot be split into words: {error}") from None
