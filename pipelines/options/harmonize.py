"""Options for training a RISH model and for applying it."""

import argparse

from smallvessel.algorithms.harmonization.settings import SLOPPY_ITERATIONS, SLOPPY_ROUNDS, TemplateSettings
from smallvessel.pipelines.options.parsing import absolute_path, bounded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("harmonization across scanners").add_argument
    add(
        "--harmonization",
        type=absolute_path,
        metavar="DIR",
        help="a model: the participant level applies it; the harmonize level adds sites to a copy of it",
    )
    add("--site-column", metavar="COLUMN", help="names each scan's site (default: the model's, else site)")
    add("--reference-site", metavar="SITE", help="the site that the others are made to resemble")
    add(
        "--controls",
        nargs="+",
        metavar="RULE",
        help="the training controls: a condition such as 'group == control and age > 55', a yes/no column, "
        "subject labels, or a file of them",
    )
    add(
        "--skip-matching", action="store_true", help="keep every control, whatever the balance of age and sex"
    )
    add(
        "--template-rounds",
        type=bounded(int, 1, 20),
        metavar="N",
        help=f"rounds of registration that build the template (default: {TemplateSettings.rounds})",
    )
    add(
        "--retrain",
        action="store_true",
        help="replace the model in OUTPUT_DIR, instead of adding sites to it",
    )


def settings_from(args: argparse.Namespace, voxel_mm: float = TemplateSettings.voxel_mm) -> TemplateSettings:
    if args.sloppy:
        return TemplateSettings(voxel_mm, args.template_rounds or SLOPPY_ROUNDS, SLOPPY_ITERATIONS)
    return TemplateSettings(voxel_mm, args.template_rounds or TemplateSettings.rounds)
