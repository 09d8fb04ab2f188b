"""Fit a lesion probability model to masks and a table, or hold one person's mask against a model."""

import argparse
import sys
from pathlib import Path

from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.stats.settings import (
    LESION_FITS,
    UNUSUAL_BELOW,
    LesionModelSettings,
    PermutationSettings,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    fit = actions.add_parser("fit", help="fit a model to many people's masks")
    fit.add_argument(
        "masks", nargs="+", type=Path, metavar="MASK", help="masks on one grid, named by id, or their folder"
    )
    fit.add_argument("--table", required=True, type=Path, help="participant_id and the covariates")
    fit.add_argument("-o", "--output", required=True, type=Path, metavar="FOLDER")
    fit.add_argument("--covariate", default="age", metavar="COLUMN", help="(default: %(default)s)")
    fit.add_argument("--by", metavar="COLUMN", help="fit each group of this column by itself")
    fit.add_argument("--fit", choices=LESION_FITS, default=LESION_FITS[0], help="(default: %(default)s)")
    fit.add_argument(
        "--voxel-size",
        type=float,
        default=LesionModelSettings.voxel_mm,
        metavar="MM",
        help="of the model (default: %(default)s)",
    )
    fit.add_argument(
        "--test",
        action="append",
        default=[],
        metavar="TERMS",
        help="map the first term's effect by permutation, as in 'group + age + sex'; may be repeated",
    )
    fit.add_argument(
        "--permutations", type=int, default=PermutationSettings.permutations, help="(default: %(default)s)"
    )
    fit.add_argument("--random-seed", type=int, default=0, help="(default: %(default)s)")

    apply = actions.add_parser("apply", help="print one person's expected and unusual load, and centile")
    apply.add_argument("model", type=Path, metavar="MODEL", help="lesion_model.npz, or its folder")
    apply.add_argument("mask", type=Path, metavar="MASK")
    apply.add_argument("--value", "--age", required=True, type=float, help="of the model's covariate")
    apply.add_argument("--group", help="which group to compare with, in a model fitted by group")
    apply.add_argument(
        "--unusual-below",
        type=float,
        default=UNUSUAL_BELOW,
        metavar="P",
        help="lesions are unusual where their probability is under P (default: %(default)s)",
    )
    apply.add_argument(
        "-o", "--output", type=Path, metavar="FOLDER", help="write the expected map and the unusual lesions"
    )
    for action in (fit, apply):
        action.add_argument("--space", help="the masks' template, if their names have no space-<label>")


def run(args: argparse.Namespace) -> int:
    (_fit if args.action == "fit" else _apply)(args)
    return 0


def _fit(args: argparse.Namespace) -> None:
    from smallvessel.algorithms.stats.formula import parse_formula
    from smallvessel.algorithms.stats.lesion_model import fit_lesion_model, model_people
    from smallvessel.algorithms.stats.mass_univariate import map_design
    from smallvessel.interfaces.group.maps import write_lesion_model, write_lesion_tests
    from smallvessel.interfaces.io.lesion_model import MODEL_FILE, read_masks
    from smallvessel.interfaces.io.mask_table import common_space, list_masks, mask_table
    from smallvessel.interfaces.io.participants import read_people
    from smallvessel.interfaces.io.tables import write_tsv

    settings = LesionModelSettings(args.fit, args.voxel_size, seed=args.random_seed)
    permutations = PermutationSettings(args.permutations, args.random_seed)
    formulas = [parse_formula(f"~ {terms.split('~', 1)[-1]}") for terms in args.test]
    people, paths = read_people(args.table), list_masks(args.masks)
    tested = [column for formula in formulas for column in formula.predictors if column != "session_id"]
    people.require(args.covariate, *filter(None, [args.by]), *tested)
    space, table = common_space(paths, args.space), mask_table(paths, people)
    with blaming(args.table):
        rows, values, groups = model_people(table, args.covariate, args.by)
        for formula in formulas:
            map_design(table, formula.map_terms())
    with_masks = set(table["participant_id"])
    notes = [f"sub-{label} has no mask." for label in people.subjects if f"sub-{label}" not in with_masks]
    notes += [
        f"{path} is left out of the fit: it lacks a covariate, or is a person's later session."
        for path in table["_mask"].drop(table.index[rows])
    ]
    for note in people.notes + people.session_notes([args.by]) + notes:
        print(note, file=sys.stderr)

    masks = read_masks(table["_mask"].tolist(), settings.voxel_mm)
    args.output.mkdir(parents=True, exist_ok=True)
    model = fit_lesion_model(
        masks.select(rows),
        values,
        settings,
        covariate=args.covariate,
        space=space,
        group_column=args.by,
        groups=groups,
    )
    tables = write_lesion_model(model, args.output)
    tables["lesion_tests"] = [
        {"model": str(formula), **row}
        for number, formula in enumerate(formulas, start=1)
        for row in write_lesion_tests(
            table, masks, formula.map_terms(), permutations, args.output / f"model-{number}"
        )
    ]
    for name, content in tables.items():
        if content:
            write_tsv(args.output / f"{name}.tsv", content)
        else:
            (args.output / f"{name}.tsv").unlink(missing_ok=True)  # an earlier fit's
    print(args.output / MODEL_FILE)


def _apply(args: argparse.Namespace) -> None:
    from smallvessel.algorithms.stats.lesion_model import assess
    from smallvessel.interfaces.io.images import save_like
    from smallvessel.interfaces.io.lesion_model import load_lesion_mask, load_model
    from smallvessel.interfaces.io.mask_table import common_space
    from smallvessel.interfaces.io.tables import format_tsv

    if not 0 < args.unusual_below < 1:
        raise InputError(f"--unusual-below {args.unusual_below:g} is no probability", "Give 0.05 for 5%")
    model = load_model(args.model)
    with blaming(args.mask):
        model.check_space(common_space([args.mask], args.space))
        found = assess(model, load_lesion_mask(args.mask), args.value, args.group, args.unusual_below)
    if args.output:
        stem = args.mask.name.split(".nii")[0].removesuffix("_mask")
        save_like(found.expected.data, args.mask, args.output / f"{stem}_desc-expected_probseg.nii.gz")
        save_like(found.unusual.data, args.mask, args.output / f"{stem}_desc-unusual_mask.nii.gz")
    sys.stdout.write(format_tsv([{"mask": str(args.mask), model.covariate: args.value, **found.figures}]))
