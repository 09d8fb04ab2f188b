"""Print PSMD and the skeleton's mean FA and MD as TSV, from an FA and an MD map."""

import argparse
import sys
from pathlib import Path

from smallvessel.algorithms.diffusion.settings import MINIMUM_COVERAGE
from smallvessel.pipelines.options.parsing import bounded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fa", type=Path, metavar="FA", help="fractional anisotropy, 0 outside the brain")
    parser.add_argument("md", type=Path, metavar="MD", help="mean diffusivity in mm²/s, on the same grid")
    parser.add_argument("--mask", type=Path, help="a brain mask, if the maps are not masked")
    parser.add_argument("--skeleton", type=Path, metavar="MASK", help="your own skeleton, in template space")
    parser.add_argument(
        "--min-coverage",
        type=bounded(float, 0, 1),
        default=MINIMUM_COVERAGE,
        metavar="SHARE",
        help="share of the cerebrum that the maps must cover, or the markers are n/a (default: %(default)s)",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help="write the skeleton's maps and a picture to check there",
    )


def run(args: argparse.Namespace) -> int:
    from smallvessel.interfaces.diffusion.tensor_maps import measure_maps
    from smallvessel.interfaces.io.tables import format_tsv

    findings = measure_maps(args.fa, args.md, args.mask, args.skeleton, args.min_coverage, args.output)
    for warning in findings.flags.values():
        print(f"warning: {warning}", file=sys.stderr)
    row = {
        "fa_file": args.fa,
        "md_file": args.md,
        **findings.markers,
        "quality_flags": ",".join(findings.flags),
    }
    sys.stdout.write(format_tsv([row]))
    return 0
