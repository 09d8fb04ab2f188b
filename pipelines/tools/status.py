"""Show who is done, queued, running, failed or stale in an output folder, and why.

It prints a TSV row for each session, for each comparison of visits, and for the last harmonize and group
jobs on SLURM.
"""

import argparse
import sys
from collections import Counter

from smallvessel.pipelines.options.parsing import absolute_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output_dir", type=absolute_path, metavar="OUTPUT_DIR", help="of a smallvessel run")


def run(args: argparse.Namespace) -> int:
    from smallvessel.interfaces.io.tables import format_tsv
    from smallvessel.pipelines.options.slurm import LATER_LEVELS
    from smallvessel.pipelines.slurm.records import latest_fates, submitted_tasks
    from smallvessel.pipelines.state.locks import held_by_a_run
    from smallvessel.pipelines.state.output import source_dataset
    from smallvessel.pipelines.state.published import list_sessions
    from smallvessel.pipelines.state.status import DONE, FAILED, QUEUED, RUNNING
    from smallvessel.pipelines.state.visits import list_across

    bids_dir = source_dataset(args.output_dir)
    sessions = list_sessions(args.output_dir, bids_dir)
    live = held_by_a_run(args.output_dir / "logs", {f"sub-{one.folder.subject}" for one in sessions})
    entries = [("participant", session) for session in sessions]
    entries += [(name, one) for name, found in list_across(sessions, bids_dir, live).items() for one in found]
    fates = latest_fates(list(submitted_tasks(args.output_dir)))
    rows: list[tuple[str, str | None, str | None, str, str]] = []
    for level, session in entries:
        name, state, reason = f"sub-{session.folder.subject}", session.state, session.reason
        if session.unusable and session.usable:
            reason += f" Its {', '.join(sorted(session.results))} results are current."
        job_state, job_reason = fates.get(name, (DONE, ""))
        if job_state in (QUEUED, RUNNING) and state == DONE:
            reason = job_reason  # for another of its sessions, or to harmonize it
        elif session.unfinished and job_state != DONE and (state, job_state) != (RUNNING, FAILED):
            state, reason = job_state, job_reason
        rows.append((level, name, session.folder.session and f"ses-{session.folder.session}", state, reason))
    counts = Counter(state for level, *_, state, _ in rows if level == "participant")
    rows += [(level, None, None, *fates[level]) for level in LATER_LEVELS if level in fates]
    columns = ("level", "participant_id", "session_id", "state", "reason")
    print(format_tsv((dict(zip(columns, row, strict=True)) for row in rows), columns), end="", flush=True)
    print(f"Sessions: {', '.join(f'{n} {state}' for state, n in counts.items()) or 'none'}", file=sys.stderr)
    return 0
