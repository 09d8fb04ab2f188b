"""Options of the anatomy."""

import argparse

from smallvessel.algorithms.anatomy.settings import (
    BRAIN_EXTRACTIONS,
    SLOPPY_REGISTRATION,
    AnatomySettings,
    RegistrationSettings,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument_group("anatomy").add_argument(
        "--brain-extraction",
        choices=BRAIN_EXTRACTIONS,
        default=AnatomySettings.brain_extraction,
        help="what finds the brain and ventricles on a FLAIR (default: %(default)s)",
    )


def settings_from(args: argparse.Namespace) -> AnatomySettings:
    registration = SLOPPY_REGISTRATION if args.sloppy else RegistrationSettings()
    exclude = args.infarcts == "exclude"
    return AnatomySettings(args.brain_extraction, registration, exclude, args.wmh_model if exclude else None)
