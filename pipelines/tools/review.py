"""Write OUTPUT_DIR/review.html, to look through every scan and rate it.

The page opens offline, with its pictures in OUTPUT_DIR/review. Save the ratings there, and give the file to
smallvessel with --ratings. Run this again after new results: only their pictures are made.
"""

import argparse
import os
import sys

from smallvessel.algorithms.errors import OutputError
from smallvessel.pipelines.options.parsing import absolute_path, bounded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output_dir", type=absolute_path, metavar="OUTPUT_DIR", help="of a smallvessel run")
    parser.add_argument(
        "--no-covariates",
        action="store_true",
        help="keep participants.tsv out of the page, for raters who must stay blind",
    )
    parser.add_argument(
        "--nprocs", type=bounded(int, 1), metavar="N", help="sessions drawn at once (default: as many as fit)"
    )


def run(args: argparse.Namespace) -> int:
    from smallvessel.pipelines.engine.limits import available_cores, available_memory_gb
    from smallvessel.pipelines.review.remembered import recall
    from smallvessel.pipelines.review.site import PAGE, write_review
    from smallvessel.pipelines.state.output import source_dataset

    bids_dir = source_dataset(args.output_dir)
    if not os.access(args.output_dir, os.W_OK):
        raise OutputError("this folder cannot be written", "Review a copy of it", args.output_dir)
    nprocs = args.nprocs or max(min(available_cores(), int(available_memory_gb() / 2)), 1)
    ratings = recall(args.output_dir)
    problems = write_review(args.output_dir, bids_dir, ratings, not args.no_covariates, nprocs)
    for problem in problems:
        print(f"smallvessel-tools: error: {problem}", file=sys.stderr)
    print(args.output_dir / PAGE)
    return 1 if problems else 0
