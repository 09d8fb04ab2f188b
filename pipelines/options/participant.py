"""Options of the participant level, and of its anatomy and WMH pipelines."""

import argparse

from smallvessel.algorithms.anatomy.settings import (
    BRAIN_EXTRACTIONS,
    SLOPPY_REGISTRATION,
    AnatomySettings,
    RegistrationSettings,
)
from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.wmh.settings import METHODS, MixtureSettings, WmhSettings
from smallvessel.pipelines.options import diffusion
from smallvessel.pipelines.options.parsing import absolute_path, bounded
from smallvessel.workflows.settings import PIPELINES, ParticipantSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("participant level").add_argument
    add(
        "--pipelines",
        nargs="+",
        choices=PIPELINES,
        help="what to compute (default: all that the scans allow); connectome includes diffusion",
    )
    add(
        "--wmh-method",
        choices=METHODS,
        default=WmhSettings.method,
        help="mixture model, network, or both together (default: %(default)s)",
    )
    add("--wmh-threshold", type=bounded(float, 0.01, 0.99), metavar="P", help="default: the method's own")
    add("--wmh-model", type=absolute_path, metavar="DIR", help="a network from smallvessel-tools train")
    add(
        "--brain-extraction",
        choices=BRAIN_EXTRACTIONS,
        default=AnatomySettings.brain_extraction,
        help="what finds the brain and ventricles on a FLAIR (default: %(default)s)",
    )


def settings_from(args: argparse.Namespace) -> ParticipantSettings:
    if args.wmh_model and args.wmh_method == "gmm":
        raise UsageError("--wmh-model is a network, which gmm does not use", "Pass --wmh-method cnn")
    asked = set(args.pipelines or PIPELINES)
    asked |= {"diffusion"} if "connectome" in asked else set()
    mixture = MixtureSettings(sample_size=10_000) if args.sloppy else MixtureSettings()
    return ParticipantSettings(
        pipelines=tuple(name for name in PIPELINES if name in asked),
        anatomy=AnatomySettings(
            args.brain_extraction, SLOPPY_REGISTRATION if args.sloppy else RegistrationSettings()
        ),
        wmh=WmhSettings(args.wmh_method, args.wmh_threshold, args.wmh_model, mixture),
        diffusion=diffusion.settings_from(args),
        seed=args.random_seed,
    )
