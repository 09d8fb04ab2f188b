"""Score WMH masks against reference masks, as TSV.

Give two files, or two folders. In folders, masks are paired by subject and session, or else by file name.
Label 1 of a reference is lesion; label 2 is left out of every score.
"""

import argparse
from pathlib import Path

from smallvessel.algorithms.errors import UsageError
from smallvessel.pipelines.options.parsing import model_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("predicted", type=Path, help="a mask, or a folder of masks or derivatives")
    parser.add_argument("reference", type=Path, help="the reference mask, or a folder of them")
    analysis = parser.add_mutually_exclusive_group()
    analysis.add_argument(
        "--against",
        type=Path,
        metavar="OTHER",
        help="compare with another method's masks: a paired permutation test for each score",
    )
    analysis.add_argument("--sweep", action="store_true", help="score probability maps at twenty thresholds")
    analysis.add_argument(
        "--by-region",
        type=Path,
        metavar="FLAIR",
        help="score near the ventricles and the cortex, and give the lesions' contrast ratio; "
        "needs the FLAIR, or its BIDS dataset",
    )
    analysis.add_argument(
        "--stress-test",
        action="store_true",
        help="take PREDICTED as a FLAIR or a BIDS dataset, and score the network on it: "
        "as it is, with a scrambled orientation, and with spike artefacts",
    )
    parser.add_argument(
        "--wmh-model",
        type=model_path,
        metavar="MODEL",
        help="the model for --by-region and --stress-test (default: the shipped one)",
    )
    parser.add_argument(
        "--random-seed", type=int, default=0, metavar="N", help="for the permutations and the spikes"
    )


def run(args: argparse.Namespace) -> int:
    if args.wmh_model and not (args.by_region or args.stress_test):
        raise UsageError("--wmh-model has no effect here", "Add --by-region or --stress-test, or drop it")
    if args.random_seed < 0:
        raise UsageError("--random-seed is negative", "Give 0 or more")

    from smallvessel.interfaces.io.tables import format_tsv
    from smallvessel.interfaces.wmh import evaluation

    if args.against:
        rows = evaluation.compare_methods(args.predicted, args.against, args.reference, args.random_seed)
    elif args.sweep:
        rows = evaluation.sweep_thresholds(args.predicted, args.reference)
    elif args.by_region:
        rows = evaluation.score_regions(args.predicted, args.reference, args.by_region, args.wmh_model)
    elif args.stress_test:
        rows = evaluation.stress_model(args.predicted, args.reference, args.wmh_model, args.random_seed)
    else:
        rows = evaluation.score_masks(args.predicted, args.reference)
    print(format_tsv(rows), end="")
    return 0
