"""The group level: from published derivatives and participants.tsv to `group/` and group.html."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from textwrap import shorten

from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.interfaces.group.cohort import DONE, STATUS, Cohort
from smallvessel.interfaces.group.combat import add_adjusted_markers
from smallvessel.interfaces.group.publish import GROUP_FOLDER, write_report
from smallvessel.interfaces.group.published import RECORD
from smallvessel.interfaces.io.files import write_text
from smallvessel.interfaces.io.participants import read_participants
from smallvessel.interfaces.io.tables import read_json, read_table
from smallvessel.pipelines.engine.execution import execute
from smallvessel.pipelines.engine.node_files import clear_cache
from smallvessel.pipelines.group.checks import check_request
from smallvessel.pipelines.group.cohort import gather_cohort
from smallvessel.pipelines.request import GroupRequest
from smallvessel.pipelines.state.locks import locked
from smallvessel.pipelines.state.output import LOG
from smallvessel.workflows.group import init_group_wf

_SHOWN_CHARACTERS = 60


@dataclass(frozen=True)
class GroupPlan:
    request: GroupRequest
    cohort: Cohort | None = None  # None if only the report is to be written again


def plan(request: GroupRequest) -> GroupPlan:
    run, settings = request.run, request.settings
    if run.reports_only and not run.dry_run:
        return GroupPlan(request)
    people = read_participants(run.bids_dir)
    cohort = gather_cohort(run, people, request.choices)
    if settings.combat:
        add_adjusted_markers(cohort, list(map(parse_formula, settings.models.formulas)))
    check_request(cohort, people, settings, run.output_dir / GROUP_FOLDER)
    if run.sloppy:
        cohort.notes.append("--sloppy was used: the lesion model is coarse. Do not publish these results.")
    return GroupPlan(request, cohort)


def run(whole: GroupPlan) -> int:
    run, settings, cohort = whole.request.run, whole.request.settings, whole.cohort
    if cohort is None:
        print(write_report(run.output_dir))
        return 0
    for note in cohort.notes:
        LOG.warning(note)
    states = Counter(row[STATUS] for row in cohort.rows if not row["harmonized"])
    counts = ", ".join(f"{count} {'usable' if state == DONE else state}" for state, count in states.items())
    unscanned = len(cohort.unscanned.get(PERSON, ()))
    print(f"{counts} sessions" + f"; {unscanned} listed without a folder" * bool(unscanned))
    if run.dry_run:
        return 0
    with locked(run, ["group"]):
        cohort_file = _save(cohort, run.work_dir / "group")
        workflow = init_group_wf(cohort_file, run.output_dir, settings, sessions=len(cohort.rows))
        failures = execute(workflow, run)
        for failure in failures:
            LOG.error("The group level failed, and its results were not published: %s", failure.message)
        if failures:
            return 1
        if run.clean_work:
            cohort_file.unlink()
            clear_cache(cohort_file.parent)
    for name in read_json(run.output_dir / GROUP_FOLDER / RECORD)["kept"]:
        LOG.warning("A file that you made or edited lay where a result goes. It is kept as %s", name)
    _say_what_was_left_out(run.output_dir / GROUP_FOLDER / "left_out.tsv")
    print(run.output_dir / "group.html")
    return 0


def _save(cohort: Cohort, folder: Path) -> Path:
    """Named by its content, and never rewritten, so that an unchanged cohort is found in the cache."""
    text = cohort.as_text()
    path = folder / _name_for(text.encode())
    for earlier in set(folder.glob(f"cohort-{'[0-9a-f]' * 16}.json")) - {path}:
        if earlier.name == _name_for(earlier.read_bytes()):  # or else it is not ours
            earlier.unlink()
    return path if path.exists() and path.read_bytes() == text.encode() else write_text(path, text)


def _name_for(content: bytes) -> str:
    return f"cohort-{hashlib.sha256(content).hexdigest()[:16]}.json"


def _say_what_was_left_out(path: Path) -> None:
    """Each analysis's first reason, with the analyses that share it on one line."""
    rows = read_table(path)
    lines: dict[str, dict[str, str]] = {}
    for row in rows:
        lines.setdefault(row["analysis"], row)
    shared: dict[str, list[str]] = {}
    for analysis, row in lines.items():
        part = "" if row["part"] == "n/a" else f" ({shorten(row['part'], _SHOWN_CHARACTERS)})"
        shared.setdefault(row["reason"], []).append(analysis + part)
    for reason, analyses in shared.items():
        LOG.warning("Left out %s: %s", "; ".join(analyses), reason.removeprefix("'"))
    if len(rows) > len(lines):
        LOG.warning("More was left out; see %s", path)
