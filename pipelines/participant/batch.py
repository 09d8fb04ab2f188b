"""Running several subjects in one graph, and closing each one's books as it ends."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype import Workflow

from smallvessel.pipelines.engine.execution import Watcher, execute
from smallvessel.pipelines.engine.failures import Failure
from smallvessel.pipelines.participant.console import Console
from smallvessel.pipelines.participant.plans import ParticipantPlan, SubjectPlan
from smallvessel.pipelines.participant.subject_run import Job, SubjectRun
from smallvessel.pipelines.state.leftovers import GRAPH, remove_unfinished_parts
from smallvessel.pipelines.state.visits import folders_across
from smallvessel.workflows.common.publishing import SUMMARY

_STAGES = (SubjectRun.sessions, SubjectRun.salvage, SubjectRun.across)


class _Stage(Watcher):
    """A subject that needs no later stage is closed as soon as its own jobs have ended."""

    def __init__(
        self, jobs: dict[SubjectRun, list[Job]], close: Callable[[SubjectRun], None], console: Console
    ):
        self.workflow, self.close, self.console = Workflow(GRAPH), close, console
        self.open = {subject: len(own) for subject, own in jobs.items()}
        self.owners: dict[str, tuple[SubjectRun, Job, bool]] = {}  # by node; True for a job's last
        for subject, own in jobs.items():
            graph = subject.graph(own)
            self.workflow.add_nodes([graph] if own else [])
            for job in own:
                for name in job.graph.list_node_names():
                    self.owners[f"{GRAPH}.{graph.name}.{job.graph.name}.{name}"] = (
                        subject,
                        job,
                        name == SUMMARY,
                    )

    def finished(self, node: Any) -> None:
        subject, job, is_last = self.owners[node.fullname]
        if is_last:
            job.done(Path(node.result.outputs.chapter).read_text(encoding="utf-8"))
            self.open[subject] -= 1

    def failed(self, failure: Failure) -> None:
        subject, job, _ = self.owners[failure.node]
        subject.plan.only_bad_input &= failure.bad_input
        job.failed(failure.message)

    def tick(self) -> None:
        for subject in [one for one, jobs in self.open.items() if not jobs and not one.has_later_stages]:
            del self.open[subject]
            self.close(subject)
        self.console.refresh()


def run_batch(plans: Sequence[SubjectPlan], whole: ParticipantPlan, console: Console) -> None:
    """The outcome is left in each plan's `status`."""
    run, subjects = whole.request.run, [SubjectRun(plan, whole) for plan in plans]

    def close(subject: SubjectRun) -> None:
        subjects.remove(subject)
        subject.close()
        console.subject_ended(subject.plan)

    for jobs_of in _STAGES:
        stage = _Stage({subject: jobs_of(subject) for subject in subjects}, close, console)
        stage.tick()
        try:
            failures = execute(stage.workflow, run, stage) if stage.owners else []
        finally:
            _tidy(subjects)
        stage.tick()
        if failures and run.stop_on_first_crash:
            subjects[:] = [subject for subject in subjects if subject.plan.failures]
            break
    for subject in list(subjects):
        close(subject)


def _tidy(subjects: Sequence[SubjectRun]) -> None:
    """By now no worker is left, and one may have been ended while it wrote."""
    for subject in subjects:
        across = folders_across(subject.run.output_dir, subject.status.subject) if subject.plan.across else []
        for folder in (*(found.folder for found in subject.own.values()), *across):
            with suppress(OSError):
                remove_unfinished_parts(folder)
