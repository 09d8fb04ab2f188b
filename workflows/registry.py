"""The table of pipelines. All that plans, runs or judges results reads it, and it imports nothing heavy.

A pipeline named x may also have `pipelines/options/x.py` (`add_arguments`, `settings_from`), `reports/x.py`
(`sections`) and a file in `resources/markers/`. Each is found by that name.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, Literal, TypeVar

from smallvessel.interfaces.publishing.records import result_key
from smallvessel.workflows.settings import ParticipantSettings

Reason = TypeVar("Reason")


@dataclass(frozen=True)
class Pipeline:
    """Functions are named as "module:function", so that they are imported only when there is work to do."""

    name: str
    parts: tuple[str, ...]  # what it publishes; its results are whole when all of them are
    workflow: str | None  # given a SessionContext or SubjectContext; None if the one it requires builds it
    runs_on: Literal["session", "subject"] = "session"
    needs: tuple[str, ...] = ()  # kinds of scan, of which a session must have one
    reads: tuple[str, ...] = ("anat",)  # the dataset's folders in which a new scan makes it stale
    requires: tuple[str, ...] = ()  # pipelines that always run before it
    uses: tuple[str, ...] = ()  # pipelines whose outputs it takes where they run
    check: str | None = None  # given the Session; raises InputError if headers show that it cannot run
    check_settings: str | None = None  # given the ParticipantSettings; likewise
    settings: Callable[[ParticipantSettings], Any] | None = None  # those that steer it; by default its own
    harmonizable: bool = False
    harmonized_workflow: str | None = None
    implied: bool = False  # it runs beside any other, and is no choice of --pipelines

    def steering(self, settings: ParticipantSettings) -> Any:
        return self.settings(settings) if self.settings else settings.own.get(self.name)

    def call(self, role: str, argument: Any) -> Any:
        """Call the function that the field `role` names, if it names one."""
        return resolve_name(name)(argument) if (name := getattr(self, role)) else None


def _for_the_study(settings: ParticipantSettings) -> Any:
    """These two are rightly given for single subjects: one mends a scan, and one only adds a file."""
    return replace(
        settings.diffusion,
        preprocessing=replace(settings.diffusion.preprocessing, fix_bvecs=False),
        tracking=replace(settings.diffusion.tracking, save_streamlines=False),
    )


def _for_the_tensor(settings: ParticipantSettings) -> list[Any]:
    diffusion = _for_the_study(settings)
    return [diffusion.preprocessing, diffusion.skeleton_file, diffusion.minimum_coverage]


_BRANCHES = "smallvessel.workflows.branches"
_DIFFUSION_FOLDERS = ("anat", "dwi", "fmap")

# In the order in which they run.
PIPELINES: dict[str, Pipeline] = {
    pipeline.name: pipeline
    for pipeline in (
        Pipeline(
            "anatomy",
            parts=("anatomy",),
            workflow=f"{_BRANCHES}:anatomy",
            needs=("t1w", "flair"),
            check=f"{_BRANCHES}:check_anatomy",
            settings=lambda _: None,  # they steer every pipeline
            implied=True,
        ),
        Pipeline(
            "wmh",
            parts=("wmh",),
            workflow=f"{_BRANCHES}:wmh",
            needs=("flair",),
            requires=("anatomy",),
            check=f"{_BRANCHES}:check_wmh",
            check_settings=f"{_BRANCHES}:check_wmh_settings",
        ),
        Pipeline(
            "diffusion",
            parts=("dwi", "tensor"),
            workflow=f"{_BRANCHES}:diffusion",
            needs=("dwi",),
            reads=_DIFFUSION_FOLDERS,
            uses=("anatomy", "wmh"),
            check=f"{_BRANCHES}:check_diffusion",
            check_settings=f"{_BRANCHES}:check_diffusion_settings",
            settings=_for_the_tensor,
            harmonizable=True,
            harmonized_workflow=f"{_BRANCHES}:harmonized_diffusion",
        ),
        Pipeline(
            "connectome",
            parts=("connectome",),
            workflow=None,
            needs=("dwi",),
            reads=_DIFFUSION_FOLDERS,
            requires=("diffusion",),
            check=f"{_BRANCHES}:check_connectome",
            settings=_for_the_study,
            harmonizable=True,
        ),
        Pipeline(
            "identity",
            parts=("identity",),
            workflow="smallvessel.workflows.identity:init_identity_wf",
            runs_on="subject",
            uses=("anatomy",),
            implied=True,
        ),
        Pipeline(
            "change",
            parts=("change",),
            workflow="smallvessel.workflows.change:init_change_wf",
            runs_on="subject",
            uses=("wmh", "diffusion"),
        ),
    )
}


def choices() -> list[str]:
    """Those of --pipelines."""
    return [name for name, pipeline in PIPELINES.items() if not pipeline.implied]


def with_required(names: Iterable[str]) -> tuple[str, ...]:
    """These choices and those that they require, in order.

    A pipeline on the subject brings all that it uses, if it would otherwise have nothing to compare.
    """
    asked = set(names)
    for pipeline in reversed(PIPELINES.values()):
        asked.update(pipeline.requires if pipeline.name in asked else ())
    for pipeline in running(asked, "subject"):
        if pipeline.name in asked and asked.isdisjoint(pipeline.uses):
            asked.update(pipeline.uses)
    return tuple(name for name in choices() if name in asked)


def running(names: Collection[str], runs_on: str = "session") -> list[Pipeline]:
    """The pipelines that these choices set going."""
    return [p for p in PIPELINES.values() if p.runs_on == runs_on and (p.implied or p.name in names)]


def kinds_needed(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(kind for name in names for kind in PIPELINES[name].needs))


def folders_read(names: Collection[str]) -> list[str]:
    return list(dict.fromkeys(folder for pipeline in running(names) for folder in pipeline.reads))


def harmonizable() -> dict[str, bool]:
    """For every pipeline, in order."""
    return {name: pipeline.harmonizable for name, pipeline in PIPELINES.items()}


def with_dependents(reasons: Mapping[str, Reason]) -> dict[str, Reason]:
    """`reasons` rules out results, by their keys. Those that are built on them are ruled out alike."""
    found = dict(reasons)
    for name, pipeline in PIPELINES.items():
        if pipeline.runs_on != "session":
            continue
        sources = [*pipeline.requires, *pipeline.uses]
        own = {name: sources}
        if pipeline.harmonizable:
            own[result_key(name, True)] = [name, *(result_key(source, True) for source in sources)]
        for key, under in own.items():
            if key not in found and (source := next((one for one in under if one in found), None)):
                found[key] = found[source]
    return found
