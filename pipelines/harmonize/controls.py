"""From the dataset and --controls to each site's matched training controls."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError, NothingSelectedError
from smallvessel.algorithms.harmonization import matching
from smallvessel.algorithms.harmonization.model import UNMATCHED, FurtherShell, Model, Site
from smallvessel.algorithms.harmonization.rish import Protocol, choose_shell, shared_shells
from smallvessel.interfaces.io.controls import parse_controls
from smallvessel.interfaces.io.dwi_runs import check_runs
from smallvessel.interfaces.io.participants import Participants
from smallvessel.pipelines.dataset.images import find_images
from smallvessel.pipelines.dataset.sessions import build_session
from smallvessel.pipelines.harmonize.sites import Refusals, listed
from smallvessel.pipelines.request import HarmonizeRequest
from smallvessel.pipelines.state.output import LOG
from smallvessel.pipelines.state.stamps import digest
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.diffusion.session import session_runs

_FEMALE = {"F": 1.0, "M": 0.0, "2": 1.0, "1": 0.0, "0": 1.0}


@dataclass(frozen=True)
class Candidate:
    session: Session
    shell: Protocol
    age: float
    female: float


def covariates(group: Sequence[Candidate]) -> NDArray:
    return np.array([(person.age, person.female) for person in group], float)


def find_candidates(
    request: HarmonizeRequest, people: Participants, column: str, earlier: Model | None
) -> dict[str, list[Candidate]]:
    """The controls of every site that has a DWI. A person counts once at a site, with their first visit."""
    run, fieldmaps = request.run, request.settings.diffusion.preprocessing.correct_susceptibility
    subjects = {files.subject: files for files in find_images(run)}
    everyone = [(path.name[4:], None) for path in run.bids_dir.glob("sub-*")]
    visits = [(path.parent.name[4:], path.name[4:]) for path in run.bids_dir.glob("sub-*/ses-*")]
    is_control = parse_controls(request.controls, people, [*everyone, *visits])
    sex_column = next((name for name in people.columns if name.lower() in ("sex", "gender")), None)
    people.require(*(name for name in ("age", sex_column) if name and name in people.columns))

    sites: dict[str, list[Candidate]] = {}
    scanned: dict[str | None, list[str]] = defaultdict(list)
    refusals = Refusals()
    for subject, files in subjects.items():
        labels = [label for label, found in files.sessions.items() if found.get("dwi")]
        used = set()
        for label in people.visit_order(
            subject, [at for at in labels if not run.sessions or at in run.sessions]
        ):
            name, site = Session(subject, label).name, people.label(subject, label, column)
            site = (site and earlier and earlier.find_site(site)) or site
            scanned[site].append(name)
            if site is not None:
                sites.setdefault(site, [])
            if not is_control((subject, label)) or site in used:
                continue
            used.add(site)
            if site is None:
                refusals.add(
                    name, f"no site is given in the column {column!r}", f"Fill it in, in {people.path}"
                )
                continue
            try:
                session = build_session(files, label, run, ["diffusion"], fieldmaps)
                shell = choose_shell(check_runs(*session_runs(session)))
            except InputError as error:
                refusals.add(
                    name, f"{error.path}: {error.cause}" if error.path else error.cause, error.remedy
                )
                continue
            values = people.covariates(subject, label)
            age = _age(people, subject, label)
            female = _FEMALE.get(str(values.get(sex_column or "")), math.nan)
            sites[site].append(Candidate(session, shell, math.nan if age is None else float(age), female))
    if not scanned:
        raise NothingSelectedError(
            "no selected subject has a diffusion scan", "Check the labels", run.bids_dir
        )
    refusals.raise_any("To train without these controls, leave them out of --controls or --participant-label")
    for site, group in sites.items():
        if not group and not (earlier and site in earlier.sites):
            cause = f"site {site} has no training controls, as --controls selects none of its scans"
            refusals.add(listed(scanned[site]), cause, "Widen --controls")
    refusals.raise_any(
        "To train without such a site, choose the other sites' subjects with --participant-label"
    )
    if None in scanned:
        LOG.warning(
            "These have no site in the column %r, and cannot be harmonized: %s.",
            column,
            listed(scanned[None]),
        )
    return dict(sorted(sites.items()))


def _age(people: Participants, subject: str, label: str | None) -> float | str | None:
    """At the visit; for matching, the age at enrolment is better than none."""
    age = people.covariates(subject, label).get("age")
    return people.covariates(subject).get("age") if age is None else age


def match(
    sites: Mapping[str, Sequence[Candidate]], reference: str, earlier: Model | None, skip: bool
) -> dict[str, list[Candidate]]:
    """The controls that are kept. The reference of an earlier model stays as it is."""
    values = {site: covariates(group) for site, group in sites.items()}
    if skip:
        kept = {site: np.ones(len(group), bool) for site, group in sites.items()}
    elif earlier:
        kept = {site: matching.match_to(own, earlier.reference.matched) for site, own in values.items()}
    else:
        kept = matching.match_sites(values, reference)
    return {
        site: [group[number] for number in np.flatnonzero(kept[site]).tolist()]
        for site, group in sites.items()
    }


def shared_b_values(sites: Mapping[str, Sequence[Candidate]], reference: str) -> list[int]:
    """Of the further shells that every control of every site has."""
    others = [person.shell for site, group in sites.items() if site != reference for person in group]
    return shared_shells([person.shell for person in sites[reference]], others)


def further_shells(group: Sequence[Candidate], b_values: Iterable[int]) -> tuple[FurtherShell, ...]:
    """Those of the b-values that all a site's controls have, each with the order that they all support."""
    shells = []
    for b in b_values:
        orders = [found.order for person in group if (found := person.shell.further_at(b))]
        shells += [FurtherShell(b, min(orders))] if len(orders) == len(group) else []
    return tuple(shells)


def rule_text(request: HarmonizeRequest) -> str:
    """Without the folders of a list's path, since the model is passed around."""
    words = [os.path.basename(word) if os.path.isfile(word) else word for word in request.controls]
    return " ".join(words) + " (not matched)" * request.skip_matching


def inputs_digest(group: Sequence[Candidate], request: HarmonizeRequest) -> str:
    def files(session: Session) -> list[object]:
        return [(run.image, run.bval, run.bvec) for run in session_runs(session)[0]]

    return digest(
        [request.skip_matching, *((c.session.name, c.age, c.female, files(c.session)) for c in group)]
    )


def describe_site(
    label: str,
    candidates: Sequence[Candidate],
    kept: Sequence[Candidate],
    preprocessing: tuple[str, ...],
    request: HarmonizeRequest,
) -> Site:
    shells, names = [person.shell for person in kept], tuple(person.session.name for person in kept)
    return Site(
        label=label,
        order=min(shell.order for shell in shells),
        b_values=tuple(sorted({round(shell.b) for shell in shells})),
        dropped_b_values=tuple(sorted({round(b) for shell in shells for b in shell.dropped})),
        directions=tuple(sorted({shell.directions for shell in shells})),
        preprocessing=preprocessing,
        rule=rule_text(request),
        candidates=matching.Demographics.of(covariates(candidates)),
        inputs=inputs_digest(candidates, request),
        controls=names,
        matched=matching.Demographics.of(covariates(kept)),
        left_out={c.session.name: UNMATCHED for c in candidates if c.session.name not in names},
    )
