"""Options of the WMH pipeline."""

import argparse

from smallvessel.algorithms.cnn.settings import LARGEST_MIN_SIZE_MM3, STRICTNESS_RANGE
from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.wmh.settings import (
    INFARCT_POLICIES,
    METHODS,
    RIM_POLICIES,
    MixtureSettings,
    WmhSettings,
)
from smallvessel.pipelines.options.parsing import bounded, model_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("white matter hyperintensities").add_argument
    add(
        "--wmh-method",
        choices=METHODS,
        default=WmhSettings.method,
        help="mixture model, network, or both together (default: %(default)s)",
    )
    add("--wmh-threshold", type=bounded(float, 0.01, 0.99), metavar="P", help="default: the method's own")
    add(
        "--wmh-model",
        type=model_path,
        metavar="MODEL",
        help="a folder from smallvessel-tools train, or a shipped version: 684b9c68ceb2 is that of 0.1.0",
    )
    add(
        "--wmh-strictness",
        type=bounded(float, *STRICTNESS_RANGE),
        default=WmhSettings.strictness,
        metavar="LOG_ODDS",
        help="above 0 the network draws less, below 0 more; see smallvessel-tools calibrate (default: 0)",
    )
    add(
        "--wmh-min-size",
        type=bounded(float, 0, LARGEST_MIN_SIZE_MM3),
        default=WmhSettings.min_size_mm3,
        metavar="MM3",
        help="drop lesions of less than this volume (default: 0)",
    )
    add(
        "--wmh-rim",
        choices=RIM_POLICIES,
        default=WmhSettings.rim,
        help="the network takes small caps and thin bands along the ventricles for normal, or keeps them "
        "(default: %(default)s)",
    )
    add(
        "--infarcts",
        choices=INFARCT_POLICIES,
        default=WmhSettings.infarcts,
        help="only flag what the network takes for an infarct or tumour, or exclude it from the markers "
        "(default: %(default)s)",
    )


def settings_from(args: argparse.Namespace) -> WmhSettings:
    if args.wmh_model and args.wmh_method == "gmm" and args.infarcts == "keep":
        raise UsageError("--wmh-model is a network, which gmm does not use", "Pass --wmh-method cnn")
    if args.wmh_strictness and args.wmh_method == "gmm":
        raise UsageError("--wmh-strictness is the network's, which gmm does not use", "Pass --wmh-threshold")
    if args.wmh_rim != WmhSettings.rim and args.wmh_method == "gmm":
        raise UsageError("--wmh-rim is the network's, which gmm does not use", "Pass --wmh-method cnn")
    mixture = MixtureSettings(sample_size=10_000) if args.sloppy else MixtureSettings()
    return WmhSettings(
        args.wmh_method,
        args.wmh_threshold,
        args.wmh_model,
        mixture,
        args.wmh_strictness,
        args.wmh_min_size,
        args.infarcts,
        args.wmh_rim,
    )
