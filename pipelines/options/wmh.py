"""Options of the WMH pipeline."""

import argparse

from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.wmh.settings import METHODS, MixtureSettings, WmhSettings
from smallvessel.pipelines.options.parsing import absolute_path, bounded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("white matter hyperintensities").add_argument
    add(
        "--wmh-method",
        choices=METHODS,
        default=WmhSettings.method,
        help="mixture model, network, or both together (default: %(default)s)",
    )
    add("--wmh-threshold", type=bounded(float, 0.01, 0.99), metavar="P", help="default: the method's own")
    add("--wmh-model", type=absolute_path, metavar="DIR", help="a network from smallvessel-tools train")


def settings_from(args: argparse.Namespace) -> WmhSettings:
    if args.wmh_model and args.wmh_method == "gmm":
        raise UsageError("--wmh-model is a network, which gmm does not use", "Pass --wmh-method cnn")
    mixture = MixtureSettings(sample_size=10_000) if args.sloppy else MixtureSettings()
    return WmhSettings(args.wmh_method, args.wmh_threshold, args.wmh_model, mixture)
