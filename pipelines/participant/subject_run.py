"""One subject's graphs, in the three stages of a run, and its status as they end."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from nipype import Workflow

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.files import write_text
from smallvessel.interfaces.io.tables import require_file
from smallvessel.interfaces.publishing.aside import keep_edit, set_aside
from smallvessel.interfaces.publishing.marker_tables import altered_table, gather, table_findings, write_table
from smallvessel.interfaces.publishing.records import Provenance, SessionFolder
from smallvessel.pipelines.participant.across import across_request, visits_now
from smallvessel.pipelines.participant.bvec_fix import sparing_sound_bvecs
from smallvessel.pipelines.participant.planning import missing_results
from smallvessel.pipelines.participant.plans import ParticipantPlan, SessionPlan, SubjectPlan
from smallvessel.pipelines.request import ParticipantRequest
from smallvessel.pipelines.state.leftovers import clear_work, remove_unfinished_parts
from smallvessel.pipelines.state.output import LOG
from smallvessel.pipelines.state.provenance import Place, Sources, reconcile
from smallvessel.pipelines.state.remembered import root_of
from smallvessel.pipelines.state.status import DONE, FAILED, RUNNING, SessionStatus
from smallvessel.pipelines.state.visits import (
    folders_across,
    parts_across,
    visits_digest,
    why_across_is_stale,
    with_sidecars,
)
from smallvessel.pipelines.state.why_stale import Wanted, flags_from_other_visits
from smallvessel.reports.page import Section, render_page, render_sections
from smallvessel.workflows.common.context import SessionContext, SubjectContext, Visit
from smallvessel.workflows.registry import PIPELINES, Pipeline, harmonizable, with_dependents
from smallvessel.workflows.session import init_session_wf, init_summary_wf
from smallvessel.workflows.settings import ParticipantSettings
from smallvessel.workflows.subject import init_subject_wf, init_visits_wf


@dataclass(frozen=True)
class Job:
    """A graph that ends in a chapter of the report."""

    graph: Workflow
    done: Callable[[str], None]  # given the chapter's HTML
    failed: Callable[[str], None]  # given the reason, for each node that fails


def session_graph(found: SessionPlan, request: ParticipantRequest) -> tuple[Workflow, Sources]:
    assert found.session is not None
    run = replace(request.run, remembered=tuple({root_of(path) for path in found.derivatives or ()}))
    pipelines = tuple(name for name in request.settings.pipelines if name not in found.refused)
    session = found.session

    def build(settings: ParticipantSettings) -> tuple[Workflow, Sources]:
        context = SessionContext(session, run.output_dir, settings, found.site, run.threads)
        sources = Sources(run, settings, session.files, found.site, session.notes, found.inventory)
        return init_session_wf(context, with_dependents(found.refused)), sources

    return sparing_sound_bvecs(build, replace(request.settings, pipelines=pipelines), found.folder)


class SubjectRun:
    """Sessions that need no work still get their chapter of the report."""

    def __init__(self, plan: SubjectPlan, whole: ParticipantPlan) -> None:
        self.plan, self.status, self.calendar = plan, plan.status, whole.calendar
        self.request, self.run = whole.request, whole.request.run
        self.report = self.run.output_dir / f"{plan.name}.html"
        self.own = {found.key: found for found in plan.runnable if found.session and not found.current}
        self._chapters: dict[str, str] = {}
        self._across: dict[str, str] = {}
        self._promised: dict[str, dict[Place, Provenance]] = {}  # the parts of each session's graph
        self._faults: dict[str, list[str]] = {}

    @property
    def has_later_stages(self) -> bool:
        return bool(self._faults or self.status.across)

    def graph(self, jobs: list[Job]) -> Workflow:
        return init_subject_wf(self.status.subject, [job.graph for job in jobs])

    def sessions(self) -> list[Job]:
        if not self.run.reports_only:
            self._drop_removed()
            for key, found in self.own.items():
                self.status.sessions[key] = found.entry(self.status.sessions.get(key), RUNNING)
            self.status.save()
            self.report.unlink(missing_ok=True)
        jobs = []
        for key, entry in list(self.status.sessions.items()):
            if key in self.own:
                jobs += self._session(self.own[key])
            elif (entry.state == DONE or entry.failed) and not missing_results(self._folder(key)):
                jobs.append(self._summary(key, entry.failed))
        return jobs

    def salvage(self) -> list[Job]:
        """Tables and a chapter for the sessions in which some pipelines failed and others did not."""
        jobs = []
        for key, reasons in self._faults.items():
            remove_unfinished_parts(self._folder(key))
            parts, reason = self._folder(key).parts(), " ".join(dict.fromkeys(reasons))
            lost = {made.key: reason for (_, name), made in self._promised[key].items() if name not in parts}
            failed = with_dependents(
                {name: str(error) for name, error in self.own[key].refused.items()} | lost
            )
            left = {part.provenance.key for part in parts.values()}.difference(failed)
            if lost and any(name in left for name, pipeline in PIPELINES.items() if not pipeline.implied):
                jobs.append(self._summary(key, failed, replace(self.status.sessions[key], reason=reason)))
        return jobs

    def across(self) -> list[Job]:
        jobs = []
        for name in [name for name in self.status.across if name in PIPELINES]:
            due = name in self.plan.across
            try:
                visits = visits_now(self.status, PIPELINES[name], self.request, self.calendar)
                jobs += (self._compare if due else self._report_again)(PIPELINES[name], visits)
            except InputError as error:
                if due:
                    self._across_failed(name, str(error))
        return jobs

    def close(self) -> None:
        """Write the report and the methods."""
        if self._chapters:
            chapters = {
                f"ses-{key}" if key else "": _chapter(self._chapters.get(key), entry)
                for key, entry in sorted(self.status.sessions.items())
            }
            for name, entry in self.status.across.items():
                if self._across.get(name, name).strip():  # a check that found nothing has no chapter
                    chapters[name.capitalize()] = _chapter(self._across.get(name), entry)
            for key in self._chapters if self.status.across or self.plan.across else ():
                self._share_flags(key)
            write_text(self.report, render_page(self.plan.name, chapters))
            parts = [part for key in self._chapters for part in self._folder(key).parts().values()]
            for name in self._across:
                parts += [part for *_, part in parts_across(self.run.output_dir, self.status.subject, name)]
            methods = " ".join(gather(parts, harmonizable()).methods)
            write_text(self.run.log_dir / f"{self.plan.name}_methods.txt", f"{methods}\n")
        self.status.save()
        if self.run.clean_work and not self.plan.failures:
            clear_work(self.run, self.status.subject)

    def _folder(self, key: str) -> SessionFolder:
        return SessionFolder(self.run.output_dir, self.status.subject, key or None)

    def _share_flags(self, key: str) -> None:
        folder, failed = self._folder(key), with_dependents(self.status.sessions[key].failed)
        parts = [part for part in folder.parts().values() if part.provenance.key not in failed]
        for harmonized, findings in table_findings(parts, harmonizable()).items():
            findings.flags |= flags_from_other_visits(folder)
            if altered_table(folder, harmonized, findings):
                write_table(folder, harmonized, findings, parts)

    def _drop_removed(self) -> None:
        for folder in self.plan.removed:
            self.status.sessions.pop(folder.session or "", None)
            if folder.path.exists():
                top = set_aside(folder.path, self.run.output_dir)
                LOG.warning("%s has left the dataset, so its results were moved to %s.", folder.name, top)

    def _session(self, found: SessionPlan) -> list[Job]:
        """No job if its files have gone bad since they were checked, which may be days ago."""
        assert found.session is not None
        try:
            for path in found.session.files:
                require_file(path)
            for table in (path for path in found.edited_tables if path.is_file() and path.stat().st_size):
                keep_edit(table, self.run.output_dir)
            graph, sources = session_graph(found, self.request)
            self._promised[found.key] = reconcile(graph, [found.folder], sources)
        except InputError as error:
            self._session_failed(found.key, str(error))
            return []

        def done(chapter: str) -> None:
            self._chapters[found.key] = chapter
            request = found.request(found.folder.parts())
            self.status.sessions[found.key] = found.finished(self.status.sessions[found.key], request)
            self.status.save()

        def failed(reason: str) -> None:
            self._faults.setdefault(found.key, []).append(reason)
            self._session_failed(found.key, self._faults[found.key][0])

        return [Job(graph, done, failed)]

    def _summary(self, key: str, failed: dict[str, str], entry: SessionStatus | None = None) -> Job:
        def done(chapter: str) -> None:
            self._chapters[key] = chapter
            if entry:  # only now do its tables hold what is left
                self.status.sessions[key] = replace(entry, failed=failed)

        graph = init_summary_wf(self._folder(key), with_dependents(failed))
        return Job(graph, done, partial(self._session_failed, key))

    def _session_failed(self, key: str, reason: str) -> None:
        self.status.sessions[key] = SessionStatus(
            FAILED, reason, derivatives=self.status.sessions[key].derivatives
        )
        self.status.save()

    def _compare(self, pipeline: Pipeline, visits: tuple[Visit, ...]) -> list[Job]:
        name, output_dir, subject = pipeline.name, self.run.output_dir, self.status.subject
        if not visits:
            for folder, part_name, part in list(parts_across(output_dir, subject, name)):
                folder.withdraw(part_name, part)
            del self.status.across[name]
            return []
        self.status.across[name] = SessionStatus(RUNNING)
        self.status.save()
        visits = tuple(with_sidecars(visit, self.run.bids_dir) for visit in visits)
        graph = init_visits_wf(pipeline, self._context(visits))
        parts = [(visit.folder, part) for visit in visits for part in visit.folder.parts().values()]
        files = [folder.file(file) for folder, part in parts for file in part.files]
        sources = Sources(self.run, self.request.settings, files, visits=visits_digest(visits))
        reconcile(graph, folders_across(output_dir, subject), sources, only=name)

        def done(chapter: str) -> None:
            self._across[name] = chapter
            request = across_request(self.status, name, visits, self.request)
            self.status.across[name] = SessionStatus(DONE, request=request)

        return [Job(graph, done, partial(self._across_failed, name))]

    def _report_again(self, pipeline: Pipeline, visits: tuple[Visit, ...]) -> list[Job]:
        name = pipeline.name
        if self.run.reports_only:  # which asks nothing of the scans and the settings
            visits = visits_now(self.status, pipeline, None, self.calendar)
        if self.status.across[name].state != DONE or why_across_is_stale(self.status, name, visits, Wanted()):
            return []
        graph = init_visits_wf(pipeline, self._context(visits), report_only=True)
        return [Job(graph, partial(self._across.__setitem__, name), partial(self._across_failed, name))]

    def _context(self, visits: tuple[Visit, ...]) -> SubjectContext:
        return SubjectContext(
            self.status.subject,
            visits,
            self.run.bids_dir,
            self.run.output_dir,
            self.request.settings,
            self.run.threads,
        )

    def _across_failed(self, name: str, reason: str) -> None:
        if self.status.across[name].state != FAILED:
            self.status.across[name] = SessionStatus(FAILED, reason)
            self.status.save()


def _chapter(html: str | None, entry: SessionStatus) -> str:
    if html and entry.state != FAILED:
        return html
    title = "Not all was processed" if html else "Not processed"
    return render_sections([Section(title, warnings=[entry.reason or "It needs to be run again."])]) + (
        html or ""
    )
