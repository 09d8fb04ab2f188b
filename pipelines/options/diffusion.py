"""Options of the diffusion and connectome pipelines."""

import argparse
import re
from pathlib import Path

from smallvessel.algorithms.diffusion.settings import (
    ATLASES,
    MINIMUM_COVERAGE,
    MULTI_TISSUE,
    SINGLE_TISSUE,
    AtlasChoice,
    DiffusionSettings,
    PreprocessingSettings,
    TrackingSettings,
)
from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.network.settings import ThresholdSettings
from smallvessel.pipelines.options.parsing import absolute_path, bounded

SLOPPY_MM = 3.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("diffusion")
    group.add_argument("--denoise", action="store_true", help="denoise the DWI by MP-PCA")
    group.add_argument("--remove-gibbs", action="store_true", help="remove Gibbs ringing from the DWI")
    group.add_argument(
        "--skip-corrections",
        nargs="+",
        choices=("drift", "motion", "susceptibility"),
        default=[],
        help="leave these out; motion includes eddy currents and slice dropout",
    )
    group.add_argument(
        "--fix-bvecs",
        action="store_true",
        help="correct a flipped or swapped b-vector axis that the data reveal, instead of only warning",
    )
    group.add_argument(
        "--dwi-resolution",
        type=bounded(float, 1, 4),
        metavar="MM",
        help=f"voxel size of the corrected DWI (default: {PreprocessingSettings.voxel_mm:g})",
    )
    group.add_argument(
        "--skeleton", type=absolute_path, metavar="MASK", help="your own skeleton mask, in template space"
    )
    group.add_argument(
        "--min-coverage",
        type=bounded(float, 0, 1),
        default=MINIMUM_COVERAGE,
        metavar="SHARE",
        help="share of the cerebrum that a DWI must cover, or its markers are n/a (default: %(default)s)",
    )

    group = parser.add_argument_group("connectome")
    group.add_argument(
        "--atlases",
        nargs="+",
        default=[],
        metavar="ATLAS",
        help="atlases besides AAL90: Schaefer100, Schaefer200, or a label image in template space, "
        "whose names come from the .tsv beside it",
    )
    group.add_argument(
        "--tracking",
        choices=(MULTI_TISSUE, SINGLE_TISSUE),
        default=TrackingSettings.method,
        help="single-tissue is deterministic tracking on one shell, as in 0.1.0 (default: %(default)s)",
    )
    group.add_argument(
        "--lmax",
        type=int,
        choices=(2, 4, 6, 8),
        help="order of the CSD (default: 6; 4 under 28 directions; 8 from 45 in several shells)",
    )
    group.add_argument(
        "--seed-spacing",
        type=bounded(float, 0.25, 10),
        metavar="MM",
        help=f"distance between seeds (default: {TrackingSettings.seed_spacing_mm:g})",
    )
    for flag, default, kind, metavar, text in (
        ("--fod-cutoff", TrackingSettings.cutoff, bounded(float, 0.001, 1), "AMPLITUDE", "stop below this"),
        (
            "--max-angle",
            TrackingSettings.max_angle_degrees,
            bounded(float, 1, 90),
            "DEGREES",
            "sharpest turn",
        ),
    ):
        group.add_argument(
            flag, type=kind, default=default, metavar=metavar, help=f"{text} (default: {default:g})"
        )
    group.add_argument("--save-streamlines", action="store_true", help="write the streamlines as .tck")
    rule = group.add_mutually_exclusive_group()
    rule.add_argument(
        "--density",
        type=float,
        default=ThresholdSettings.density,
        help="share of all edges that network measures are taken on (default: %(default)s)",
    )
    rule.add_argument(
        "--min-streamlines", type=float, metavar="N", help="take them on the edges with N streamlines or more"
    )


def settings_from(args: argparse.Namespace) -> DiffusionSettings:
    coarse = SLOPPY_MM if args.sloppy else None
    return DiffusionSettings(
        preprocessing=PreprocessingSettings(
            fix_bvecs=args.fix_bvecs,
            denoise=args.denoise,
            remove_gibbs=args.remove_gibbs,
            correct_drift="drift" not in args.skip_corrections,
            correct_motion="motion" not in args.skip_corrections,
            correct_susceptibility="susceptibility" not in args.skip_corrections,
            voxel_mm=args.dwi_resolution or coarse or PreprocessingSettings.voxel_mm,
            sloppy=args.sloppy,
        ),
        skeleton_file=str(args.skeleton) if args.skeleton else None,
        minimum_coverage=args.min_coverage,
        tracking=TrackingSettings(
            lmax=args.lmax,
            seed_spacing_mm=args.seed_spacing or coarse or TrackingSettings.seed_spacing_mm,
            cutoff=args.fod_cutoff,
            max_angle_degrees=args.max_angle,
            save_streamlines=args.save_streamlines,
            method=args.tracking,
        ),
        atlases=_atlases(args.atlases),
        threshold=ThresholdSettings(args.density, args.min_streamlines),
    )


def _atlases(given: list[str]) -> tuple[AtlasChoice, ...]:
    chosen = {"aal90": AtlasChoice()}
    for atlas in map(_atlas, given):
        if chosen.setdefault(atlas.name.lower(), atlas) != atlas:
            raise UsageError(f"Two atlases are named {atlas.name}", "Rename your file")
    return tuple(chosen.values())


def _atlas(text: str) -> AtlasChoice:
    builtin = {name.lower(): name for name in ATLASES}
    if name := builtin.get(re.sub(r"[-_]", "", text.lower())):
        return AtlasChoice(name)
    path = Path(text).expanduser().absolute()  # not resolved: a DataLad link points to a nameless file
    stem = re.sub(r"\.nii(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    if stem == path.name:
        raise UsageError(f"There is no atlas {text!r}", f"Give {', '.join(ATLASES)} or a NIfTI label image")
    entity = re.search(r"(?:^|_)atlas-([^_]+)", stem)
    name = re.sub(r"[^0-9A-Za-z]", "", entity[1] if entity else stem.removesuffix("_dseg")) or "custom"
    table = path.with_name(f"{stem}.tsv")
    return AtlasChoice(name, str(path), str(table) if table.exists() else None)
