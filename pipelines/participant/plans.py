"""What the participant level has decided for each session and subject, and how that is recorded."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.ratings import Rating
from smallvessel.interfaces.publishing.records import Inventory, Part, SessionFolder
from smallvessel.pipelines.request import ParticipantRequest
from smallvessel.pipelines.review.remembered import remember
from smallvessel.pipelines.state.stamps import digest
from smallvessel.pipelines.state.status import DONE, FAILED, NO_SESSION, QUEUED, SessionStatus, SubjectStatus
from smallvessel.pipelines.state.visits import Calendar
from smallvessel.workflows.common.inputs import Session


@dataclass
class SessionPlan:
    """A session is refused (`error`), found `current`, or else run, but for the pipelines `refused`."""

    folder: SessionFolder
    session: Session | None = None
    site: Any = None  # its part of a RISH model
    error: InputError | None = None
    refused: dict[str, InputError] = field(default_factory=dict)
    current: bool = False
    reason: str = ""  # why its earlier results are stale, as far as is known without its graph
    inputs_and_settings: str = ""
    nothing_to_run: bool = False  # the error is only that the subject has no scan for these pipelines
    inventory: Inventory = field(default_factory=dict)
    derivatives: list[Path] | None = None  # the files to remember; None leaves the memory as it is
    edited_tables: list[Path] = field(default_factory=list)

    @property
    def key(self) -> str:
        return self.folder.session or NO_SESSION

    @property
    def refusal(self) -> InputError | None:
        return self.error or next(iter(self.refused.values()), None)

    def request(self, parts: dict[str, Part]) -> str:
        """That of the last finished run begins with it only if nothing has been touched since.

        The model comes last, since a harmonized run has also done all that a plain one would.
        """
        own = digest([self.inputs_and_settings, sorted(parts), sorted(self.refused)])
        return own + (digest(self.site) if self.site else "")

    def entry(
        self, last: SessionStatus | None, state: str, reason: str = "", request: str = ""
    ) -> SessionStatus:
        earlier = last.derivatives if last else None
        remembered = earlier if self.derivatives is None else list(map(str, self.derivatives))
        return SessionStatus(state, reason, request, derivatives=remembered)

    def finished(self, last: SessionStatus | None, request: str) -> SessionStatus:
        """The entry once all that was not refused is published."""
        entry = self.entry(last, FAILED if self.refused else DONE, str(self.refusal or ""), request)
        return replace(entry, failed={name: str(error) for name, error in self.refused.items()})


@dataclass
class SubjectPlan:
    status: SubjectStatus
    sessions: list[SessionPlan] = field(default_factory=list)
    removed: list[SessionFolder] = field(default_factory=list)  # visits that have left the dataset
    across: dict[str, str] = field(default_factory=dict)  # why, by the pipelines due to run on the subject
    compared: tuple[str, ...] = ()  # the pipelines on the subject that were asked for
    ratings: list[Rating] | None = None  # those to remember; None leaves the memory as it is
    only_bad_input: bool = True  # whether every failure so far was the input's fault

    @property
    def name(self) -> str:
        return f"sub-{self.status.subject}"

    @property
    def runnable(self) -> list[SessionPlan]:
        return [found for found in self.sessions if not found.error]

    @property
    def refused(self) -> bool:
        return any(found.refusal for found in self.sessions)

    @property
    def has_work(self) -> bool:
        return bool(self.removed or self.across) or not all(found.current for found in self.runnable)

    @property
    def settled(self) -> bool:
        """Whether a run would change nothing: each session is current, or is refused as it was before."""
        refused = [found for found in self.sessions if found.error]
        return not self.has_work and all(
            self._entry(one) == self.status.sessions.get(one.key) for one in refused
        )

    @property
    def failures(self) -> dict[str, str]:
        """The reason, by name, for all of this run that was refused or has failed."""
        reasons = {}
        for found in self.sessions:
            if found.error:
                reasons[found.folder.name] = str(found.error)
            elif (entry := self.status.sessions.get(found.key)) and entry.state == FAILED:
                reasons[found.folder.name] = entry.reason
        for name in self.compared:
            if (entry := self.status.across.get(name)) and entry.state == FAILED:
                reasons[f"{self.name} ({name})"] = entry.reason
        return reasons

    @property
    def passed(self) -> bool:
        entries = [self.status.sessions.get(found.key) for found in self.sessions]
        entries += [self.status.across[name] for name in self.compared if name in self.status.across]
        return not self.refused and all(entry and entry.state == DONE for entry in entries)

    def enqueue(self) -> None:
        """Record ratings and refusals, and take what is to be made again out of the group level's reach."""
        if self.ratings is not None:
            remember(self.status.output_dir, self.status.subject, self.ratings)
        entries = dict(self.status.sessions)
        if all(found.key != NO_SESSION for found in self.sessions) and NO_SESSION in entries:
            del entries[NO_SESSION]  # the subject was refused whole, or has gained sessions
        entries |= {found.key: entry for found in self.sessions if (entry := self._entry(found))}
        across = self.status.across | {name: SessionStatus(QUEUED) for name in self.across}
        if (entries, across) != (self.status.sessions, self.status.across):
            self.status.sessions, self.status.across = entries, across
            self.status.save()

    def _entry(self, found: SessionPlan) -> SessionStatus | None:
        last = self.status.sessions.get(found.key)
        if found.nothing_to_run and any(e.state == DONE or e.failed for e in self.status.sessions.values()):
            return last  # its results of other pipelines still stand
        if found.error:
            return found.entry(last, FAILED, str(found.error))
        # The last request is kept, so that a run that is called off before its turn costs nothing.
        request = last.request if last else ""
        return (
            found.finished(last, request)
            if found.current and request
            else found.entry(last, QUEUED, "", request)
        )


@dataclass(frozen=True)
class ParticipantPlan:
    request: ParticipantRequest
    subjects: list[SubjectPlan]
    calendar: Calendar


def exit_code(failed: Sequence[SubjectPlan], total: int) -> int:
    """1 if some failed; if bad input stopped every session wholly, that input's own code."""
    if not failed:
        return 0
    if len(failed) < total or not all(plan.only_bad_input and _gave_nothing(plan) for plan in failed):
        return 1
    return min((found.error or InputError).exit_code for plan in failed for found in plan.sessions)


def _gave_nothing(plan: SubjectPlan) -> bool:
    entries = [plan.status.sessions.get(found.key) for found in plan.runnable]
    return all(entry and entry.state == FAILED and not entry.failed for entry in entries)
