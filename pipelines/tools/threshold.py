"""Threshold connectivity matrices from any tool, and print their network measures as TSV."""

import argparse
import sys
from pathlib import Path

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.algorithms.network.settings import ThresholdSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "matrices",
        nargs="+",
        type=Path,
        metavar="MATRIX",
        help="streamline counts: TSV, CSV, MRtrix3's text, .npy or .mat",
    )
    rule = parser.add_mutually_exclusive_group()
    rule.add_argument(
        "--density",
        type=float,
        default=ThresholdSettings.density,
        help="keep the spanning tree, then the strongest edges up to this share (default: %(default)s)",
    )
    rule.add_argument(
        "--min-streamlines", type=float, metavar="N", help="keep the edges with at least N streamlines"
    )
    rule.add_argument(
        "--group-density",
        type=float,
        metavar="DENSITY",
        help="keep, in every matrix, the edges found in the most matrices, up to this share",
    )
    for name in ("fa", "md"):
        parser.add_argument(
            f"--{name}",
            nargs="+",
            type=Path,
            help=f"the edges' mean {name.upper()}, one file for each MATRIX",
        )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help="write the thresholded counts to this .tsv, .csv, .npy or .mat file; "
        "a folder gets <name>_thresholded.tsv and <name>_nodes.tsv for each MATRIX",
    )
    parser.add_argument("--variable", help="the matrix's name, in a .mat file that holds several")
    parser.add_argument(
        "--symmetrize", action="store_true", help="average a directed matrix with its transpose"
    )


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from smallvessel.algorithms.network.connectome import to_matrix, to_vector
    from smallvessel.algorithms.network.measures import network_measures, node_measures
    from smallvessel.algorithms.network.threshold import group_threshold, threshold
    from smallvessel.interfaces.diffusion.network import node_rows, read_connectome
    from smallvessel.interfaces.io.matrices import write_matrix
    from smallvessel.interfaces.io.tables import format_tsv, write_tsv

    density = args.density if args.group_density is None else args.group_density
    settings = ThresholdSettings(density, args.min_streamlines)
    targets = _targets(args)
    connectomes = [
        read_connectome(path, args.variable, args.symmetrize, fa=fa, md=md)
        for path, fa, md in zip(args.matrices, _weights(args, "fa"), _weights(args, "md"), strict=True)
    ]
    common = None
    if args.group_density is not None:
        for path, connectome in zip(args.matrices, connectomes, strict=True):
            if len(connectome.nos) != len(connectomes[0].nos):
                cause = f"it has {len(connectome.nos)} nodes, and the first matrix {len(connectomes[0].nos)}"
                raise InputError(cause, "Give matrices of one atlas", path)
        common = to_matrix(group_threshold(np.stack([to_vector(one.nos) for one in connectomes]), density))
    rows = []
    for path, connectome, (matrix_file, node_file) in zip(args.matrices, connectomes, targets, strict=True):
        kept = threshold(connectome.nos, settings) if common is None else common & connectome.edges
        by_node = node_measures(connectome, kept)
        rows.append({"matrix": str(path), **network_measures(connectome, kept, by_node)})
        if matrix_file:
            write_matrix(matrix_file, connectome.nos * kept)
        if node_file:
            write_tsv(node_file, node_rows(by_node))
    sys.stdout.write(format_tsv(rows))
    return 0


def _weights(args: argparse.Namespace, name: str) -> list[Path | None]:
    paths = getattr(args, name) or [None] * len(args.matrices)
    if len(paths) != len(args.matrices):
        cause = f"--{name} names {len(paths)} files for {len(args.matrices)} matrices"
        raise UsageError(cause, "Give one for each, in the same order")
    return paths


def _targets(args: argparse.Namespace) -> list[tuple[Path | None, Path | None]]:
    """For each matrix, where its thresholded counts and its node table go."""
    if args.output is None:
        return [(None, None)] * len(args.matrices)
    targets: list[tuple[Path | None, Path | None]] = [
        (args.output / f"{path.stem}_thresholded.tsv", args.output / f"{path.stem}_nodes.tsv")
        for path in args.matrices
    ]
    if args.output.suffix.lower() in (".tsv", ".csv", ".txt", ".npy", ".mat"):
        targets = [(args.output, None)] * len(args.matrices)
    if len(set(targets)) < len(targets):
        raise UsageError(
            "Several matrices would be written to one file",
            "Give --output a folder, and the matrices different names",
        )
    inputs = {path.resolve() for path in [*args.matrices, *(args.fa or ()), *(args.md or ())]}
    for target in (path for pair in targets for path in pair):
        if target and target.resolve() in inputs:
            raise UsageError("this input would be overwritten", "Give --output another name", target)
    return targets
