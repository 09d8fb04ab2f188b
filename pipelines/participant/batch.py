"""Running several subjects in one graph, and closing each one's books as it ends."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype import Workflow

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.files import write_text
from smallvessel.interfaces.io.tables import require_file
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.interfaces.publishing.summary import gather
from smallvessel.pipelines.engine.execution import Watcher, execute
from smallvessel.pipelines.engine.failures import Failure
from smallvessel.pipelines.participant.console import Console
from smallvessel.pipelines.participant.planning import SessionPlan, SubjectPlan, missing_results
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.leftovers import GRAPH, clear_work, remove_unfinished_parts, subject_graph
from smallvessel.pipelines.state.provenance import reconcile
from smallvessel.pipelines.state.status import DONE, FAILED, RUNNING, SessionStatus
from smallvessel.reports.page import Section, render_page, render_sections
from smallvessel.workflows.session import init_session_wf, init_summary_wf
from smallvessel.workflows.settings import ParticipantSettings


class _SubjectRun:
    """A subject's graph and status. Sessions that need no work still get their chapter of the report."""

    def __init__(self, plan: SubjectPlan, run: RunSettings, settings: ParticipantSettings) -> None:
        self.plan, self.run, self.status = plan, run, plan.status
        self.workflow = Workflow(subject_graph(self.status.subject))
        self.report = run.output_dir / f"{plan.name}.html"
        self.chapters: dict[str, str] = {}
        self.unfinished: dict[str, str] = {}  # a session's key, by the name of its graph
        self.own = {found.key: found for found in plan.runnable if found.session and not found.current}
        if not run.reports_only:
            self.status.sessions |= {key: SessionStatus(RUNNING) for key in self.own}
            self.status.save()
            self.report.unlink(missing_ok=True)
        for key, entry in self.status.sessions.items():
            if key in self.own:
                graph = self._session_graph(self.own[key], settings)
            elif entry.state == DONE and not missing_results(self._folder(key)):
                graph = init_summary_wf(self._folder(key))
            else:
                continue
            if graph:
                self.workflow.add_nodes([graph])
                self.unfinished[graph.name] = key

    def _folder(self, key: str) -> SessionFolder:
        return SessionFolder(self.run.output_dir, self.status.subject, key or None)

    def _session_graph(self, found: SessionPlan, settings: ParticipantSettings) -> Workflow | None:
        """None if its files have gone bad since they were checked, which may be days ago."""
        assert found.session is not None
        try:
            for path in found.session.files:
                require_file(path)
            graph = init_session_wf(
                found.session, self.run.output_dir, settings, site=found.site, threads=self.run.threads
            )
            reconcile(graph, found, self.run, settings)
        except InputError as error:
            self.status.sessions[found.key] = SessionStatus(FAILED, str(error))
            return None
        return graph

    def session_done(self, graph: str, chapter: str) -> None:
        key = self.unfinished.pop(graph)
        self.chapters[key] = Path(chapter).read_text(encoding="utf-8")
        if key in self.own:
            request = self.own[key].request(self._folder(key).parts())
            self.status.sessions[key] = SessionStatus(DONE, request=request)

    def session_failed(self, graph: str, reason: str) -> None:
        if (key := self.unfinished.pop(graph, None)) is not None:
            self.status.sessions[key] = SessionStatus(FAILED, reason)
            self.status.save()

    def close(self) -> None:
        """Write the report and the methods, and only then call the subject done."""
        if self.chapters:
            chapters = {
                f"ses-{key}" if key else "": self.chapters.get(key)
                or render_sections(
                    [Section("Not processed", warnings=[entry.reason or "It needs to be run again."])]
                )
                for key, entry in sorted(self.status.sessions.items())
            }
            write_text(self.report, render_page(self.plan.name, chapters))
            parts = [part for key in self.chapters for part in self._folder(key).parts().values()]
            write_text(
                self.run.log_dir / f"{self.plan.name}_methods.txt", " ".join(gather(parts).methods) + "\n"
            )
        self.status.save()
        if self.run.clean_work and not self.plan.failures:
            clear_work(self.run, self.status.subject)


class _Batch(Watcher):
    def __init__(self, subjects: Sequence[_SubjectRun], console: Console) -> None:
        self.subjects = {subject.workflow.name: subject for subject in subjects}
        self.console = console
        self.ended: list[_SubjectRun] = [subject for subject in subjects if not subject.unfinished]

    def finished(self, node: Any) -> None:
        _, subject, session, *rest = node.fullname.split(".")
        if rest == ["summary"]:
            self._update(subject, lambda run: run.session_done(session, node.result.outputs.chapter))

    def failed(self, failure: Failure) -> None:
        _, subject, session, *_ = failure.node.split(".")
        self.subjects[subject].plan.only_bad_input &= failure.bad_input
        self._update(subject, lambda run: run.session_failed(session, failure.message))

    def _update(self, name: str, change: Callable[[_SubjectRun], None]) -> None:
        subject = self.subjects[name]
        if subject.unfinished:
            change(subject)
            self.ended += [] if subject.unfinished else [subject]

    def tick(self) -> None:
        while self.ended:
            subject = self.ended.pop()
            subject.close()
            self.console.subject_ended(subject.plan)
        self.console.refresh()


def run_batch(
    plans: Sequence[SubjectPlan], run: RunSettings, settings: ParticipantSettings, console: Console
) -> None:
    """The outcome is left in each plan's `status`."""
    subjects = [_SubjectRun(plan, run, settings) for plan in plans]
    batch = _Batch(subjects, console)
    workflow = Workflow(GRAPH)
    workflow.add_nodes([subject.workflow for subject in subjects if subject.unfinished])
    batch.tick()
    try:
        if any(subject.unfinished for subject in subjects):
            execute(workflow, run, batch)
    finally:
        # By now no worker is left, and one may have been ended while it wrote.
        for found in (found for subject in subjects for found in subject.own.values()):
            with suppress(OSError):
                remove_unfinished_parts(found.folder)
    batch.tick()
