"""What the participant level shows: a progress bar, a line for each subject, and a summary."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.tables import MISSING, read_table
from smallvessel.pipelines.participant.plans import SubjectPlan
from smallvessel.pipelines.run_settings import RunSettings

_MOST_NAMES = 12


class Console:
    """The bar is drawn only on a terminal, and without a thread, which forked workers could not bear."""

    def __init__(self, total: int) -> None:
        from rich import console, progress  # a run with nothing to do never needs it

        self._terminal = console.Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._bar = progress.Progress(
            "Subjects",
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=self._terminal,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._bar.add_task("", total=total)
        self._count, self._total = 0, total

    def __enter__(self) -> "Console":
        self._bar.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def refresh(self) -> None:
        self._bar.refresh()

    def subject_ended(self, plan: SubjectPlan) -> None:
        self._count += 1
        self._bar.advance(self._task)
        self._terminal.print(
            f"[{self._count}/{self._total}] {plan.name} {'failed' if plan.failures else 'done'}"
        )


def print_summary(plans: Sequence[SubjectPlan], run: RunSettings, log_file: Path | None) -> None:
    passed = [plan for plan in plans if plan.passed]
    skipped = sum(not plan.has_work for plan in passed)
    note = f" ({skipped} already up to date)" if skipped else ""
    print(f"{len(passed)} of {len(plans)} subjects passed{note}: {listed([plan.name for plan in passed])}")
    flagged: dict[str, list[str]] = {}
    for folder in (session.folder for plan in passed for session in plan.sessions):
        for code in set(read_table(folder.markers_file())[0]["quality_flags"].split(",")) - {MISSING}:
            flagged.setdefault(code, []).append(folder.name)
    for code, names in sorted(flagged.items()):
        print(f"Flagged {code}: {listed(names)}")
    print_failures(plans)
    if stopped := [plan.name for plan in plans if not plan.passed and not plan.failures]:
        print(f"Not finished: {listed(stopped)}. Run the same command again.", file=sys.stderr)
    if passed:
        print(f"Reports: {run.output_dir / (passed[0].name if len(passed) == 1 else 'sub-*')}.html")
    print(f"Log: {log_file}")


def print_failures(plans: Sequence[SubjectPlan], refusals_only: bool = False) -> None:
    sys.stdout.flush()
    for plan in plans:
        refusals = {found.folder.name: str(found.refusal) for found in plan.sessions if found.refusal}
        for name, reason in (refusals if refusals_only else plan.failures).items():
            print(f"Failed {name}: {reason}", file=sys.stderr)


def listed(names: Sequence[str]) -> str:
    return some(names, _MOST_NAMES) or "none"
