"""The FA target and the tract skeleton in MNI152NLin2009cAsym space."""

from pathlib import Path

FOLDER = Path(__file__).parent / "diffusion"
TARGET_FILE = FOLDER / "target.nii.gz"
"""2 mm, with four volumes: FA, the share of tissue, the brain and the cerebrum."""
SKELETON_FILE = FOLDER / "skeleton.nii.gz"
"""A mask on the template's 1 mm grid."""
