"""All that we use of ANTsPy beyond its documented API. Check these before raising its upper bound."""

import os

import ants
from ants.internal import get_pointer_string

# With more threads ITK sums in a varying order, and the same seed gives another result.
os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"


def pointer(image: ants.ANTsImage) -> str:
    """What stands for an image in memory among ANTs' arguments. Keep the image referenced meanwhile."""
    return get_pointer_string(image)


def run_registration(arguments: list[str]) -> None:
    """Run antsRegistration with its own command line, given in place of the fixed image."""
    ants.registration(arguments, None)
