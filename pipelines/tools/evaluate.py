"""Score WMH masks against reference masks, as TSV.

Give two files, or two folders. In folders, masks are paired by subject and session, or else by file name.
Label 1 of a reference is lesion; label 2 is left out of every score.
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("predicted", type=Path, help="a mask, or a folder of masks or derivatives")
    parser.add_argument("reference", type=Path, help="the reference mask, or a folder of them")


def run(args: argparse.Namespace) -> int:
    from smallvessel.algorithms.wmh.scores import LESION, score
    from smallvessel.interfaces.mask_pairs import pair_masks
    from smallvessel.interfaces.masks import load_wmh_labels, require_grid
    from smallvessel.interfaces.tables import format_tsv

    rows = []
    for name, predicted_file, reference_file in pair_masks(args.predicted, args.reference):
        predicted, reference = load_wmh_labels(predicted_file), load_wmh_labels(reference_file)
        require_grid(predicted.grid, predicted_file, reference.grid, reference_file)
        rows.append({"scan": name, **score(predicted.data == LESION, reference)})
    print(format_tsv(rows), end="")
    return 0
