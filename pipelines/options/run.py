"""The options that every analysis level takes."""

import argparse
import os
from pathlib import Path

from smallvessel.pipelines.engine.limits import available_cores, available_memory_gb
from smallvessel.pipelines.options.parsing import absolute_path, add_version, bounded, gigabytes, label
from smallvessel.pipelines.run_settings import RunSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_selection(parser.add_argument_group("what to run on"))
    _add_resources(parser.add_argument_group("resources"))
    add = parser.add_argument_group("how to run").add_argument
    add("--config-file", type=absolute_path, metavar="TOML", help="options by their long names; flags win")
    add("--random-seed", type=bounded(int, 0, 2**31 - 2), default=0, metavar="N", help="default: 0")
    add("--sloppy", action="store_true", help="coarse, quick settings for trials; every result is flagged")
    add("--dry-run", action="store_true", help="check the input, say what would run, and write nothing")
    add("--reports-only", action="store_true", help="only write the reports again, from the derivatives")
    add("--write-graph", action="store_true", help="write the Nipype graph to logs/ as a Graphviz file")
    add("--resource-monitor", action="store_true", help="write each node's time and peak memory to logs/")
    add("--stop-on-first-crash", action="store_true", help="stop every subject when one fails")
    add("-v", "--verbose", action="count", default=0, help="show each node; twice, show Nipype's log too")
    add_version(parser)


def _add_selection(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    for name, prefix in (("participant", "sub-"), ("session", "ses-")):
        add(
            f"--{name}-label",
            f"--{name}_label",
            nargs="+",
            type=label(prefix),
            metavar="LABEL",
            help=f"with or without {prefix} (default: all)",
        )
    add("--bids-filter-file", type=absolute_path, metavar="JSON", help="entities that choose among scans")
    add("--bids-database-dir", type=absolute_path, metavar="DIR", help="a pybids index to reuse, or to make")
    add(
        "--skip-bids-validation",
        "--skip_bids_validator",
        "--skip_bids_validation",
        "--skip-bids-validator",
        action="store_true",
        help="run without a valid dataset_description.json",
    )
    add(
        "-d",
        "--derivatives",
        nargs="+",
        action="extend",
        type=_derivative_folder,
        metavar="[NAME=]DIR",
        help="derivative datasets with your own WMH masks or preprocessed diffusion scans",
    )
    add("--forget-derivatives", action="store_true", help="stop using those that earlier runs were given")
    add(
        "--ratings",
        nargs="+",
        action="extend",
        type=absolute_path,
        metavar="TSV",
        help="as review.html saves them: takes marked lesions out, and at the group level failed results",
    )
    add("--forget-ratings", action="store_true", help="stop using the ratings that earlier runs were given")


def _add_resources(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    count = bounded(int, 1)
    add("--nprocs", "--n_cpus", "--n-cpus", "--nthreads", type=count, metavar="N", help="default: all cores")
    add("--omp-nthreads", type=count, metavar="N", help="cores for one node (default: those left over)")
    add("--mem", "--mem-mb", "--mem_mb", type=gigabytes("M"), metavar="MB", help="memory, such as 8000 or 8G")
    add("--mem-gb", "--mem_gb", dest="mem", type=gigabytes("G"), metavar="GB", help="the same, in GB")
    add("-w", "--work-dir", type=absolute_path, metavar="DIR", help="the cache (default: OUTPUT_DIR_work)")
    add("--clean-work-dir", action="store_true", help="delete each subject's cache once it has passed")
    add("--use-plugin", type=absolute_path, metavar="YAML", help="a Nipype `plugin` and its `plugin_args`")


def _derivative_folder(text: str) -> Path:
    return absolute_path(text if Path(text).exists() else text.split("=", 1)[-1])


def _default_work_dir(output_dir: Path) -> Path:
    """Beside the output, or hidden in it where only that is writable, as in a container."""
    beside = output_dir.parent / f"{output_dir.name}_work"
    usable = not output_dir.parent.exists() or os.access(output_dir.parent, os.W_OK)
    return beside if usable and not os.path.ismount(output_dir) else output_dir / ".work"


def settings_from(args: argparse.Namespace) -> RunSettings:
    nprocs = args.nprocs or available_cores()
    return RunSettings(
        bids_dir=args.bids_dir,
        output_dir=args.output_dir,
        work_dir=args.work_dir or _default_work_dir(args.output_dir),
        subjects=tuple(dict.fromkeys(args.participant_label or ())),
        sessions=tuple(dict.fromkeys(args.session_label or ())),
        derivatives=tuple(dict.fromkeys(args.derivatives or ())),
        forget_derivatives=args.forget_derivatives,
        ratings=tuple(dict.fromkeys(args.ratings or ())),
        forget_ratings=args.forget_ratings,
        filter_file=args.bids_filter_file,
        database_dir=args.bids_database_dir,
        validate=not args.skip_bids_validation,
        nprocs=nprocs,
        threads=min(args.omp_nthreads or 1, nprocs),
        threads_chosen=bool(args.omp_nthreads),
        memory_gb=args.mem or 0.9 * available_memory_gb(),
        plugin_file=args.use_plugin,
        seed=args.random_seed,
        sloppy=args.sloppy,
        dry_run=args.dry_run,
        reports_only=args.reports_only,
        write_graph=args.write_graph,
        resource_monitor=args.resource_monitor,
        stop_on_first_crash=args.stop_on_first_crash,
        clean_work=args.clean_work_dir,
        verbosity=args.verbose,
    )
