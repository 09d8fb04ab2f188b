"""Who is in the cohort: published sessions joined to participants.tsv, with everyone accounted for."""

from collections import Counter
from pathlib import Path
from statistics import fmean

from smallvessel.algorithms.errors import InputError, MissingInputError, NothingSelectedError, UsageError
from smallvessel.algorithms.stats.design import PERSON, control_level
from smallvessel.algorithms.stats.study import POOLED, Study
from smallvessel.interfaces.group.cohort import DONE, STATUS, Cohort, Row
from smallvessel.interfaces.group.sessions import files_of, read_session, years_at
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.participants import Participants
from smallvessel.interfaces.publishing.marker_tables import gather
from smallvessel.interfaces.publishing.records import SessionFolder, result_key
from smallvessel.pipelines.group.sites import mark_changed_sites
from smallvessel.pipelines.request import CohortChoices
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.published import MISSING, REMOVED, PublishedSession, list_sessions
from smallvessel.pipelines.state.status import FAILED
from smallvessel.resources.marker_definitions import in_defined_order
from smallvessel.workflows.registry import harmonizable

EXCLUDED = "excluded"
_OUR_COLUMNS = ("harmonized", STATUS, "quality_flags", "outliers", "report")
_NO_DATA: Row = {
    "harmonized": False,
    "quality_flags": None,
    "_mask": None,
    "_skeleton": {},
    "_connectomes": {},
}


def gather_cohort(run: RunSettings, people: Participants, choices: CohortChoices) -> Cohort:
    published = list_sessions(run.output_dir, run.bids_dir, run.derivatives)
    removed = [session.folder for session in published if session.state == REMOVED]
    sessions = _sessions(run, people, [session for session in published if session.state != REMOVED])
    rows = [row for session in sessions for row in _rows(session, run.output_dir)]
    notes = [*people.notes, *_notes_on_absence(removed, sessions)]
    gone = {name for at in removed for name in (at.name, at.name.removeprefix("sub-"))}
    notes += [f"--exclude {name} has already left the study." for name in choices.exclude if name in gone]
    _exclude(rows, tuple(name for name in choices.exclude if name not in gone), notes)
    if not any(row[STATUS] == DONE for row in rows):
        states = ", ".join(
            f"{count} {state}" for state, count in Counter(row[STATUS] for row in rows).items()
        )
        cause = f"no session has usable results ({states or 'there are none'})"
        raise MissingInputError(cause, "Run the participant level first", run.output_dir)
    markers = in_defined_order({name for row in rows for name in row["_markers"]})
    names = {column: column for column in people.columns}
    for column in people.columns:
        if column in (*markers, *_OUR_COLUMNS) or column.startswith("_"):
            names[column] = f"participants_{column}"
            notes.append(f"The column {column} of participants.tsv is named {names[column]} here.")
    group, site = (
        _role(people, named, usual)
        for named, usual in ((choices.group_column, "group"), (choices.site_column, "site"))
    )
    spellings = {name.lower(): name for name in people.columns}
    sex = spellings.get("sex") or spellings.get("gender")
    people.require(*(column for column in ("age", sex) if column and column in people.columns))
    if sex and sex != "sex":
        names["sex"] = "sex"
        notes.append(f"The column {sex} is used as sex.")
    notes += people.session_notes((group, site)) + mark_changed_sites(rows, people, site, run.output_dir)
    timed = "acq_time" in people.columns
    for row in rows:
        subject, session = row.pop("_key")
        values = people.covariates(subject, session)
        for column in filter(None, (group, site)):
            # In the results, "all" stands for everyone.
            label = people.label(subject, session, column)
            values[column] = f"{POOLED} ({column})" if label == POOLED else label
        if sex:
            values["sex"] = values[sex]
        row |= {names[column]: value for column, value in values.items()} | row.pop("_markers")
        row["_years"] = years_at(values) if timed else None
    _time_by_age(rows)
    group, site = names.get(group or ""), names.get(site or "")
    study = Study(group, site, _control(rows, group, choices.control_group))
    notes += _notes(people, sessions) + [
        str(fault) + " The column is kept as text." for fault in people.faults.values()
    ]
    stats = {path: Path(path).stat() for row in rows for path in files_of(row) if Path(path).exists()}
    stamps = {path: [stat.st_size, stat.st_mtime_ns] for path, stat in stats.items()}
    return Cohort(rows, list(names.values()), markers, study, notes, stamps, _methods(sessions, rows))


def _notes_on_absence(removed: list[SessionFolder], sessions: list[PublishedSession]) -> list[str]:
    notes = []
    if removed:  # who they were stays out of the results, since they may have withdrawn their consent
        notes.append(
            f"{len(removed)} subject(s) or session(s) have results but have left the dataset, and are in no "
            "table. smallvessel-tools status names them."
        )
    if archived := sorted({f"sub-{one.folder.subject}" for one in sessions if one.archived and one.usable}):
        notes.append(
            f"The scans of {some(archived)} are not in the dataset, so their results are used unchecked."
        )
    return notes


def _sessions(
    run: RunSettings, people: Participants, published: list[PublishedSession]
) -> list[PublishedSession]:
    """Those chosen, a subject's in order of time, with the subjects whom only participants.tsv knows."""
    found: dict[str, dict[str | None, PublishedSession]] = {}
    for session in published:
        found.setdefault(session.folder.subject, {})[session.folder.session] = session
    people.match(
        (subject, label)
        for subject, visits in found.items()
        for label, session in visits.items()
        if label or session.usable
    )
    for subject in set(people.subjects) - set(found):
        reason = "It is in participants.tsv, but has no folder in the dataset."
        found[subject] = {None: PublishedSession(SessionFolder(run.output_dir, subject), MISSING, reason)}
    if unknown := [label for label in run.subjects if label not in found]:
        raise NothingSelectedError(f"there is no subject {', '.join(unknown)}", "Check --participant-label")
    chosen = [
        visits[label]
        for subject, visits in sorted(found.items())
        for label in people.visit_order(subject, visits)
        if subject in (run.subjects or [subject]) and label in (run.sessions or [label])
    ]
    if unknown := [label for label in run.sessions if all(one.folder.session != label for one in chosen)]:
        raise NothingSelectedError(f"there is no session {', '.join(unknown)}", "Check --session-label")
    return chosen


def _rows(session: PublishedSession, output_dir: Path) -> list[Row]:
    folder, state, reason = session.folder, session.state, session.reason
    found: list[Row] = [{**_NO_DATA, "_markers": {}}]
    if session.usable:
        try:
            found, state = (
                [_current_part(row, session) for row in read_session(folder, session.unusable)],
                DONE,
            )
        except InputError as error:
            state, reason = FAILED, str(error)
    report = f"sub-{folder.subject}.html"
    start = {
        PERSON: f"sub-{folder.subject}",
        "session_id": folder.session and f"ses-{folder.session}",
        STATUS: state,
        "_reason": reason or f"The session is {state}.",
        "_session": folder.name,
        "_key": (folder.subject, folder.session),
        "_report": report
        if folder.subject.replace("+", "").isalnum() and (output_dir / report).exists()
        else None,
    }
    return [start | row for row in found]


def _current_part(row: Row, session: PublishedSession) -> Row:
    """A harmonized row without a current result of its own is as stale as they are."""
    own = {result_key(name, True) for name, can in harmonizable().items() if can}
    if row["harmonized"] and (lost := own & set(session.unusable)) and not own & session.results:
        return {
            **_NO_DATA,
            "harmonized": True,
            "_markers": {},
            STATUS: session.state,
            "_reason": session.unusable[min(lost)],
        }
    return row


def _exclude(rows: list[Row], names: tuple[str, ...], notes: list[str]) -> None:
    for name in names:
        flagged = {row["_session"] for row in rows if name in (row["quality_flags"] or "").split(",")}
        ids = (name, f"sub-{name}")
        hits = [row for row in rows if row["_session"] in (*flagged, *ids) or row[PERSON] in ids]
        if not hits and name.startswith("sub-"):
            raise UsageError(f"--exclude names {name}, which is not in the cohort", "Check the id")
        if not hits:
            notes.append(f"--exclude {name} matches no subject, session or quality flag.")
        for row in hits:
            if row[STATUS] == DONE:
                row |= {STATUS: EXCLUDED, "_reason": f"--exclude {name}"}


def _role(people: Participants, named: str | None, usual: str) -> str | None:
    if named is None and usual not in people.columns:
        return None
    people.require(named or usual)
    return named or usual


def _control(rows: list[Row], group: str | None, named: str | None) -> str | None:
    levels = sorted({row[group] for row in rows if row[STATUS] == DONE} - {None}) if group else []
    if named is None:
        return control_level(levels)
    for level in levels:
        if level.casefold() == named.casefold():
            return level
    remedy = f"Name one of {', '.join(levels)}" if levels else "Name the column of groups with --group-column"
    raise InputError(f"--control-group {named!r} is no group of the usable sessions", remedy)


def _time_by_age(rows: list[Row]) -> None:
    """For people who lack a date in some session, ages give the time between visits."""
    undated = {row[PERSON] for row in rows if row["_years"] is None and row[STATUS] == DONE}
    for row in rows:
        if row[PERSON] in undated:
            row["_years"] = row.get("age")


def _notes(people: Participants, sessions: list[PublishedSession]) -> list[str]:
    if not people.rows:
        return ["There is no participants.tsv, so nothing is known of age, sex, group or site."]
    listed = set(people.subjects)
    unlisted = sorted({session.folder.subject for session in sessions} - listed)
    if not unlisted:
        return []
    note = f"participants.tsv has no row for {', '.join(f'sub-{label}' for label in unlisted)}."
    if any(label.lstrip("0") in listed for label in unlisted):
        note += " A spreadsheet seems to have dropped leading zeros: write the ids with sub- in front."
    return [note]


def _methods(sessions: list[PublishedSession], rows: list[Row]) -> list[str]:
    """What the participant level says that it did, with a count where that was not done to all."""
    usable = {row["_session"] for row in rows if row[STATUS] == DONE}
    places: dict[str, list[float]] = {}
    unusable = {session.folder: session.unusable for session in sessions}
    for folder in (session.folder for session in sessions if session.folder.name in usable):
        lines = gather(
            (p for p in folder.parts().values() if p.provenance.key not in unusable[folder]), harmonizable()
        ).methods
        for at, line in enumerate(lines):
            places.setdefault(line, []).append(at / len(lines))
    return [
        line if len(at) == len(usable) else f"{line.rstrip('.')} [{len(at)} of {len(usable)} sessions]."
        for line, at in sorted(places.items(), key=lambda item: fmean(item[1]))
    ]
