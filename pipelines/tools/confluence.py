"""Confluence of WMH masks or probability maps, as TSV.

A mask without WMH gives n/a. A file that cannot be read is reported, and the others are still measured.
"""

import argparse
import sys
from pathlib import Path

from smallvessel.algorithms.errors import InputError, blaming


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("masks", nargs="+", type=Path, metavar="MASK")
    parser.add_argument(
        "--variant",
        choices=("paper", "script"),
        default="paper",
        help="the published formula (default), or that of the authors' released script",
    )
    parser.add_argument("--slices", action="store_true", help="a row for each axial slice, counted from 0")


def run(args: argparse.Namespace) -> int:
    from smallvessel.algorithms.wmh.confluence import confluence, slice_confluences
    from smallvessel.interfaces.io.images import load_stored
    from smallvessel.interfaces.io.tables import format_tsv

    rows, errors = [], []
    for path in args.masks:
        try:
            with blaming(path):
                wmh, row = load_stored(path), {"file": path, "variant": args.variant}
                if args.slices:
                    values = slice_confluences(wmh, args.variant)
                    rows += [{**row, "slice": n, "confluence": value} for n, value in enumerate(values)]
                else:
                    rows.append({**row, "confluence": confluence(wmh, args.variant)})
        except InputError as error:
            errors.append(error)
            print(f"smallvessel-tools: error: {error}", file=sys.stderr)
    if not rows:
        return errors[0].exit_code
    print(format_tsv(rows), end="")
    return 1 if errors else 0
