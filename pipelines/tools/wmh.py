"""Segment the WMH of plain FLAIR files or DICOM folders, and print their markers as TSV.

Each scan gets a mask, a map of probabilities and a report in DIR, under its own name. The numbers are those
of the participant level. A scan that cannot be used is reported, and the others are still measured.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.pipelines.calls.command import add_options, chosen_options, given_path
from smallvessel.pipelines.engine.limits import available_cores
from smallvessel.pipelines.options.parsing import absolute_path

_MASK, _PROBABILITIES = "_label-WMH_mask.nii.gz", "_label-WMH_probseg.nii.gz"
_SIDECAR, _CONVERTED, _REPORT = "_label-WMH_mask.json", "_desc-converted_FLAIR.nii.gz", ".html"


class _Job(NamedTuple):
    flair: Path
    t1w: Path | None
    stem: Path  # of its results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("flairs", nargs="+", type=given_path, metavar="FLAIR", help="NIfTI, or a folder of one DICOM series")
    add(
        "--t1w",
        action="append",
        type=given_path,
        help="of the same visit; once for each FLAIR, in their order",
    )
    add("-o", "--output", type=absolute_path, required=True, metavar="DIR", help="for masks and reports")
    add_options(parser)


def run(args: argparse.Namespace) -> int:
    from smallvessel.interfaces.io.tables import format_tsv

    jobs, rows, exit_codes = _jobs(args), [], []
    # A few at a time, so that finished results are on disk while the rest run.
    size = args.nprocs or available_cores()
    for start in range(0, len(jobs), size):
        for job, outcome in _segment(jobs[start : start + size], chosen_options(args)):
            if isinstance(outcome, Exception):
                exit_codes.append(getattr(outcome, "exit_code", 1))
                print(f"smallvessel-tools: error: {outcome}", file=sys.stderr)
                continue
            rows.append(outcome)
            flagged = f", flagged {outcome['quality_flags']}" if outcome["quality_flags"] else ""
            print(f"[{len(rows) + len(exit_codes)}/{len(jobs)}] {job.flair} done{flagged}", file=sys.stderr)
    if not rows:
        return exit_codes[0]
    sys.stdout.write(format_tsv(rows))
    return 1 if exit_codes else 0


def _jobs(args: argparse.Namespace) -> list[_Job]:
    from smallvessel.pipelines.calls.naming import require_writable, result_names

    if args.t1w and len(args.t1w) != len(args.flairs):
        cause = f"there are {len(args.flairs)} FLAIR and {len(args.t1w)} T1w scans"
        raise UsageError(cause, "Give --t1w once for each FLAIR, in their order, or not at all")
    pairs = list(dict.fromkeys(zip(args.flairs, args.t1w or [None] * len(args.flairs), strict=True)))
    names = result_names([flair for flair, _ in pairs], args.output, _SIDECAR)
    endings = (_MASK, _PROBABILITIES, _SIDECAR, _CONVERTED, _REPORT)
    results = [args.output / f"{name}{ending}" for name in names for ending in endings]
    require_writable(args.output, results, [*args.flairs, *(args.t1w or ())])
    return [_Job(*pair, args.output / name) for pair, name in zip(pairs, names, strict=True)]


def _segment(jobs: Sequence[_Job], options: dict[str, Any]) -> Iterator[tuple[_Job, Any]]:
    """Each job with its row of the table, or with the error that stopped it."""
    from smallvessel.pipelines.calls.plain import plain_dataset
    from smallvessel.pipelines.calls.wmh import add_structural_scans, read_wmh

    with plain_dataset() as dataset:
        sessions = {}
        for job in jobs:
            session = dataset.new_subject()
            try:
                add_structural_scans(dataset, session, job.flair, job.t1w)
                sessions[job] = session
            except InputError as error:
                dataset.drop(session)
                yield job, error
        dataset.run(["wmh"], options)
        for job, session in sessions.items():
            try:
                result = read_wmh(dataset, session)
            except (InputError, RuntimeError) as error:
                yield job, error
            else:
                converted = dataset.place(session, "anat/FLAIR.nii") if job.flair.is_dir() else None
                yield job, _save(job, result, converted, options)


def _save(job: _Job, result: Any, converted: Path | None, options: dict[str, Any]) -> dict[str, Any]:
    from smallvessel.interfaces.io.files import write_json, write_text
    from smallvessel.pipelines.calls.naming import source_uri
    from smallvessel.pipelines.calls.results import in_memory, save_image

    if converted:  # or there would be nothing to lay the mask over
        save_image(in_memory(converted), f"{job.stem}{_CONVERTED}")
    save_image(result.mask, f"{job.stem}{_MASK}")
    save_image(result.probabilities, f"{job.stem}{_PROBABILITIES}")
    write_text(f"{job.stem}{_REPORT}", result.report)
    sources = [source_uri(path) for path in (job.flair, job.t1w) if path]
    sidecar = {"Sources": sources, "Parameters": options, "Markers": result.markers}
    write_json(f"{job.stem}{_SIDECAR}", sidecar | {"QualityFlags": result.flags, "Notes": result.notes})
    files = {"flair_file": job.flair, "t1w_file": job.t1w, "mask_file": f"{job.stem}{_MASK}"}
    return files | {"quality_flags": ",".join(sorted(result.flags)), **result.markers}
