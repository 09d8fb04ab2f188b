"""Copy sessions' FLAIR and WMH mask to a folder, to correct the mask by hand.

It prints the commands that open them in ITK-SNAP and FSLeyes. Save the mask in place, and run the participant
level with --derivatives DIR. A mask that is already in DIR is never overwritten.
"""

import argparse
import shlex

from smallvessel.pipelines.options.parsing import absolute_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output_dir", type=absolute_path, metavar="OUTPUT_DIR", help="of a smallvessel run")
    parser.add_argument(
        "sessions", nargs="+", metavar="SESSION", help="such as sub-01_ses-2, or sub-01 for all of its visits"
    )
    parser.add_argument(
        "-o", "--output", type=absolute_path, required=True, metavar="DIR", help="the folder of edited masks"
    )


def run(args: argparse.Namespace) -> int:
    from smallvessel.pipelines.review.edits import copy_for_editing

    for flair, mask, is_new in copy_for_editing(args.output_dir, args.sessions, args.output):
        print(f"# {mask.name}: {'copied' if is_new else 'kept, with any edits that it has'}")
        print(shlex.join(["itksnap", "-g", str(flair), "-s", str(mask)]))
        print(shlex.join(["fsleyes", str(flair), str(mask), "--overlayType", "label"]))
    print("# 1 is WMH, and 2 an infarct or other lesion. Save in place, then run the participant level with")
    print(f"# {shlex.join(['--derivatives', str(args.output)])}")
    return 0
