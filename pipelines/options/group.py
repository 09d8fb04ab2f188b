"""The options of the group level."""

import argparse

from smallvessel.algorithms.network.settings import SweepSettings
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.settings import (
    GROUP_ANALYSES,
    LESION_FITS,
    GroupSettings,
    LesionMapSettings,
    LesionModelSettings,
    ModelSettings,
    PermutationSettings,
)
from smallvessel.pipelines.options import run
from smallvessel.pipelines.options.parsing import absolute_path, bounded
from smallvessel.pipelines.request import CohortChoices, GroupRequest

_SLOPPY_VOXEL_MM, _SLOPPY_FOLDS = 4.0, 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("group level").add_argument
    add(
        "--model",
        nargs="+",
        action="extend",
        metavar="FORMULA",
        help="such as 'psmd ~ group + age + sex' (. for all markers), "
        "'logistic(dementia) ~ psmd + (1 | site)', 'survival(followup, stroke) ~ psmd' or "
        "'psmd ~ years * arm + (years | participant_id)'; "
        "its first term is also tested at edges, on the skeleton, in the lesion masks and in each tract",
    )
    add("--combat", action="store_true", help="add <marker>_combat, adjusted for site by ComBat")
    add("--group-column", metavar="COLUMN", help="of patients and controls (default: group)")
    add(
        "--control-group", metavar="NAME", help="the controls' value there (default: control, HC or the like)"
    )
    add(
        "--exclude",
        nargs="+",
        action="extend",
        metavar="ID",
        help="what to leave out: sub-X, sub-X_ses-Y, a quality flag, a file of these, "
        "or a condition such as 'age < 50'",
    )
    add("--tracts-beyond-total", action="store_true", help="adjust each tract's WMH for total WMH volume")
    add("--skip-analyses", nargs="+", choices=GROUP_ANALYSES, metavar="NAME", help=", ".join(GROUP_ANALYSES))
    add(
        "--permutations",
        type=bounded(int, 20, 10**6),
        default=PermutationSettings.permutations,
        metavar="N",
        help="default: %(default)s",
    )
    add("--lesion-covariate", default="age", metavar="COLUMN", help="of the lesion model (default: age)")
    add("--lesion-by", metavar="COLUMN", help="fit the lesion model to each group of this column")
    add("--lesion-fit", choices=LESION_FITS, default=LESION_FITS[0], help="default: %(default)s")
    add("--lesion-model", type=absolute_path, metavar="NPZ", help="score against this model, and fit none")
    share = bounded(float, 0.001, 1)
    add("--sweep-densities", nargs="+", type=share, metavar="D", help="default: 0.02, 0.04, ..., 0.40")
    add("--sweep-streamlines", nargs="+", type=bounded(int, 1), metavar="N", help="default: 13 from 1 to 40")
    add(
        "--group-density",
        type=share,
        default=SweepSettings.group_density,
        metavar="D",
        help="of the edges found in the most people (default: %(default)s)",
    )
    add("--edge-weight", choices=("fa", "md", "nos", "length"), default="fa", help="to test (default: fa)")
    add("--reference-edges", type=absolute_path, metavar="MATRIX", help="for sensitivity and precision")


def settings_from(args: argparse.Namespace) -> GroupSettings:
    formulas = tuple(dict.fromkeys(args.model or ()))
    for text in formulas:
        parse_formula(text)
    coarse = {"voxel_mm": _SLOPPY_VOXEL_MM, "folds": _SLOPPY_FOLDS} if args.sloppy else {}
    fit = LesionModelSettings(args.lesion_fit, seed=args.random_seed, **coarse)  # type: ignore[arg-type]
    permutation = PermutationSettings(args.permutations, args.random_seed)
    model_file = args.lesion_model
    return GroupSettings(
        models=ModelSettings(
            formulas, permutation, args.edge_weight, args.group_density, args.tracts_beyond_total
        ),
        lesions=LesionMapSettings(args.lesion_covariate, args.lesion_by, fit),
        sweep=SweepSettings(
            tuple(sorted(set(args.sweep_densities or SweepSettings.densities))),
            tuple(sorted(set(args.sweep_streamlines or SweepSettings.streamlines))),
            args.group_density,
        ),
        skip=tuple(sorted(set(args.skip_analyses or ()))),
        reference_edges=args.reference_edges and str(args.reference_edges),
        lesion_model_file=model_file
        and str(model_file / "lesion_model.npz" if model_file.is_dir() else model_file),
        combat=args.combat,
    )


def request_from(args: argparse.Namespace) -> GroupRequest:
    choices = CohortChoices(
        args.group_column, args.site_column, args.control_group, tuple(args.exclude or ())
    )
    return GroupRequest(run.settings_from(args), settings_from(args), choices)
