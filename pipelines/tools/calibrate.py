"""Find the strictness and least lesion size that match your raters, and write them to a config file.

Prints each scan's agreement as TSV: by default, calibrated, and calibrated on the other scans alone.
Label 1 of a mask is lesion; label 2 is left out.
"""

import argparse
import sys
from pathlib import Path

from smallvessel.algorithms.errors import UsageError
from smallvessel.pipelines.options.parsing import label, model_path

_FIRST_LINE = "# Written by smallvessel-tools calibrate, for smallvessel --config-file."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "flairs", type=Path, metavar="BIDS_DIR", help="the dataset with the scans, or one FLAIR"
    )
    parser.add_argument(
        "masks", type=Path, metavar="MASKS_DIR", help="the raters' masks, on the FLAIRs' grids, or one mask"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("calibration.toml"),
        metavar="TOML",
        help="the config file to write (default: %(default)s)",
    )
    parser.add_argument(
        "--participant-label", nargs="+", type=label("sub-"), metavar="LABEL", help="use only these subjects"
    )
    parser.add_argument(
        "--wmh-model",
        type=model_path,
        metavar="MODEL",
        help="a folder or a version (default: the shipped one)",
    )


def run(args: argparse.Namespace) -> int:
    if args.output.exists() and not _is_ours(args.output):
        raise UsageError(
            "this exists, and is no earlier calibration", "Give --output a new name", args.output
        )

    from smallvessel.interfaces.io.files import write_text
    from smallvessel.interfaces.io.tables import format_tsv
    from smallvessel.interfaces.wmh.calibration import calibrate
    from smallvessel.pipelines.options.config_file import FORMAT_VERSION

    found = calibrate(
        args.flairs,
        args.masks,
        args.wmh_model,
        args.participant_label or (),
        lambda name: print(f"Segmenting {name}", file=sys.stderr),
    )
    sys.stdout.write(format_tsv(found.rows))
    print(*found.summary, *(f"warning: {text}" for text in found.warnings), sep="\n", file=sys.stderr)
    write_text(
        args.output, "\n".join([_FIRST_LINE, *found.config(), f"format_version = {FORMAT_VERSION}", ""])
    )
    print(f"Use it with --config-file {args.output}", file=sys.stderr)
    return 0


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(len(_FIRST_LINE)) == _FIRST_LINE.encode()
