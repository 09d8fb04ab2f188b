"""Options for training a RISH model and for applying it."""

import argparse

from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.pipelines.options import participant, run
from smallvessel.pipelines.options.parsing import absolute_path, bounded
from smallvessel.pipelines.request import HarmonizeRequest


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


def request_from(args: argparse.Namespace) -> HarmonizeRequest:
    return HarmonizeRequest(
        run.settings_from(args),
        participant.settings_from(args),
        controls=tuple(args.controls or ()),
        reference_site=args.reference_site,
        site_column=args.site_column,
        model=args.harmonization,
        skip_matching=args.skip_matching,
        rounds=args.template_rounds,
        voxel_mm=args.dwi_resolution,
        retrain=args.retrain,
    )
