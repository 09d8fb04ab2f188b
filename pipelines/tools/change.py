"""Measure the change between two FLAIRs of one person, and print it as TSV.

DIR gets a map of the change on the later FLAIR's grid, each visit's WMH mask, and a report. The numbers are
those of the participant level.
"""

import argparse
import sys
from pathlib import Path

from smallvessel.pipelines.calls.command import add_options, chosen_options, given_path
from smallvessel.pipelines.options.parsing import absolute_path

_LABELS, _SIDECAR, _TABLE = "_seg-change_dseg.nii.gz", "_seg-change_dseg.json", "_change.tsv"
_REPORT, _CONVERTED = "_change.html", "_desc-converted_FLAIR.nii.gz"
_MASKS = ("_desc-earlier_label-WMH_mask.nii.gz", "_desc-later_label-WMH_mask.nii.gz")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "flair1",
        type=given_path,
        metavar="FLAIR1",
        help="the earlier: NIfTI, or a folder of one DICOM series",
    )
    add("flair2", type=given_path, metavar="FLAIR2", help="the later")
    add("--years", type=float, help="the time between them, for rates")
    add("--t1w1", type=given_path, metavar="T1W", help="of the earlier visit")
    add("--t1w2", type=given_path, metavar="T1W", help="of the later visit")
    add(
        "-o", "--output", type=absolute_path, required=True, metavar="DIR", help="for the maps and the report"
    )
    add_options(parser)


def run(args: argparse.Namespace) -> int:
    from smallvessel.interfaces.io.files import write_json, write_text
    from smallvessel.interfaces.io.tables import format_tsv
    from smallvessel.pipelines.calls.change import add_visits, read_change
    from smallvessel.pipelines.calls.naming import pair_name, require_writable, source_uri
    from smallvessel.pipelines.calls.plain import plain_dataset
    from smallvessel.pipelines.calls.results import in_memory, save_image

    scans = [path for path in (args.flair1, args.flair2, args.t1w1, args.t1w2) if path]
    stem = args.output / pair_name(args.flair1, args.flair2, args.output, _SIDECAR)
    endings = (_LABELS, _SIDECAR, _TABLE, _REPORT, _CONVERTED, *_MASKS)
    require_writable(args.output, [Path(f"{stem}{ending}") for ending in endings], scans)
    options = chosen_options(args)
    with plain_dataset() as dataset:
        visits = add_visits(dataset, [(args.flair1, args.t1w1), (args.flair2, args.t1w2)], args.years)
        dataset.run(["wmh", "change"], options)
        found = read_change(dataset, visits)
        if args.flair2.is_dir():  # or there would be nothing to lay the map over
            save_image(in_memory(dataset.place(visits[1], "anat/FLAIR.nii")), f"{stem}{_CONVERTED}")
    for visit, ending in zip((found.earlier, found.later), _MASKS, strict=True):
        save_image(visit.mask, f"{stem}{ending}")
    if found.labels:
        save_image(found.labels, f"{stem}{_LABELS}")
    else:
        Path(f"{stem}{_LABELS}").unlink(missing_ok=True)
    write_text(f"{stem}{_REPORT}", found.report)
    sidecar = {"Sources": [source_uri(path) for path in scans], "Parameters": options}
    write_json(f"{stem}{_SIDECAR}", sidecar | {"QualityFlags": found.flags, "Notes": found.notes})
    row = {"from_file": args.flair1, "to_file": args.flair2, "quality_flags": ",".join(sorted(found.flags))}
    write_text(f"{stem}{_TABLE}", table := format_tsv([row | found.markers]))
    for code, reason in found.flags.items():
        print(f"smallvessel-tools: warning: {reason} ({code})", file=sys.stderr)
    sys.stdout.write(table)
    return 0
