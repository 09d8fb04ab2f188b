"""Who is in the cohort: published sessions joined to participants.tsv, with everyone accounted for."""

from collections import Counter
from pathlib import Path

from smallvessel.algorithms.errors import InputError, MissingInputError, NothingSelectedError
from smallvessel.algorithms.stats.design import PERSON, control_level
from smallvessel.algorithms.stats.study import Study
from smallvessel.interfaces.group.cohort import DONE, STATUS, Cohort, Row
from smallvessel.interfaces.group.methods import merge_methods
from smallvessel.interfaces.group.pairs import read_pairs
from smallvessel.interfaces.group.sessions import clock_for, files_of, read_session
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.participants import Participants
from smallvessel.interfaces.publishing.marker_tables import gather
from smallvessel.interfaces.publishing.records import SessionFolder, result_key
from smallvessel.pipelines.group.duplicates import duplicate_notes, mark_duplicates
from smallvessel.pipelines.group.exclusions import Outsiders, exclude
from smallvessel.pipelines.group.pairs import usable_pairs
from smallvessel.pipelines.group.protocols import keep_kinds_apart, protocol_notes
from smallvessel.pipelines.group.sites import mark_changed_sites
from smallvessel.pipelines.group.unscanned import label_in_results, unscanned_columns
from smallvessel.pipelines.request import CohortChoices
from smallvessel.pipelines.review.cohort import apply_ratings
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.published import REMOVED, PublishedSession, list_sessions
from smallvessel.pipelines.state.status import FAILED
from smallvessel.pipelines.state.visits import list_across
from smallvessel.resources.marker_definitions import in_defined_order
from smallvessel.workflows.registry import harmonizable

_OUR_COLUMNS = ("harmonized", STATUS, "quality_flags", "outliers", "left_out_markers", "report")
_NO_DATA: Row = {
    "harmonized": False,
    "quality_flags": None,
    "_mask": None,
    "_excluded": None,
    "_tracts": {},
    "_skeleton": {},
    "_connectomes": {},
}


def gather_cohort(run: RunSettings, people: Participants, choices: CohortChoices) -> Cohort:
    published = list_sessions(run.output_dir, run.bids_dir, run.derivatives)
    removed = [session.folder for session in published if session.state == REMOVED]
    sessions, unscanned = _sessions(run, people, [one for one in published if one.state != REMOVED])
    rows = [row for session in sessions for row in _rows(session, run.output_dir)]
    pairs, unread = _pairs(run, published, sessions)
    duplicates = mark_duplicates(rows, run.output_dir)
    notes = [*people.notes, *_notes_on_absence(removed, sessions)]
    review = apply_ratings(rows, run)
    notes += review.notes
    if choices.exclude:
        known = {one.folder.name for one in published} | {f"sub-{one.folder.subject}" for one in published}
        outsiders = Outsiders(
            known | {f"sub-{name}" for name in people.subjects}, {at.name for at in removed}
        )
        notes += exclude(rows, pairs, choices.exclude, people, outsiders)
    notes += duplicate_notes(duplicates, rows)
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
    notes += keep_kinds_apart(rows)
    labels = list(filter(None, (group, site)))
    for row in rows:
        subject, session = row.pop("_key")
        values = people.covariates(subject, session)
        for column in labels:
            values[column] = label_in_results(people.label(subject, session, column), column)
        if sex:
            values["sex"] = values[sex]
        row |= {names[column]: value for column, value in values.items()} | row.pop("_markers")
    _add_times(rows)
    group, site = names.get(group or ""), names.get(site or "")
    study = Study(group, site, _control(rows, group, choices.control_group))
    notes += _notes(people, sessions) + [
        str(fault) + " The column is kept as text." for fault in people.faults.values()
    ]
    pairs, unused = usable_pairs(pairs, rows)
    sources = {name: column for column, name in names.items()} | ({"sex": sex} if sex else {})
    return Cohort(
        rows,
        list(names.values()),
        markers,
        study,
        notes=notes + protocol_notes(rows),
        stamps=_stamps(rows, pairs),
        methods=_methods(sessions, rows) + review.methods,
        unscanned=unscanned_columns(people, unscanned, sources, labels),
        pairs=pairs,
        unused_pairs=unread | unused,
        agreement=review.agreement,
    )


def _stamps(rows: list[Row], pairs: list[Row]) -> dict[str, list[int]]:
    paths = [path for row in rows for path in files_of(row)] + [pair["_map"] for pair in pairs]
    stats = {path: Path(path).stat() for path in paths if path and Path(path).exists()}
    return {path: [stat.st_size, stat.st_mtime_ns] for path, stat in stats.items()}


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
) -> tuple[list[PublishedSession], list[str]]:
    """Those chosen, a subject's in order of time, and the subjects whom only participants.tsv knows."""
    found: dict[str, dict[str | None, PublishedSession]] = {}
    for session in published:
        found.setdefault(session.folder.subject, {})[session.folder.session] = session
    people.match(
        (subject, label)
        for subject, visits in found.items()
        for label, session in visits.items()
        if label or session.usable
    )
    unscanned = sorted(subject for subject in people.subjects if subject not in found)
    if unknown := sorted(set(run.subjects).difference(found, unscanned)):
        raise NothingSelectedError(f"there is no subject {', '.join(unknown)}", "Check --participant-label")
    chosen = [
        visits[label]
        for subject, visits in sorted(found.items())
        for label in people.visit_order(subject, visits)
        if subject in (run.subjects or [subject]) and label in (run.sessions or [label])
    ]
    if unknown := [label for label in run.sessions if all(one.folder.session != label for one in chosen)]:
        raise NothingSelectedError(f"there is no session {', '.join(unknown)}", "Check --session-label")
    if run.subjects:
        unscanned = sorted(set(run.subjects).intersection(unscanned))
    return chosen, [] if run.sessions else unscanned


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


def _pairs(
    run: RunSettings, published: list[PublishedSession], chosen: list[PublishedSession]
) -> tuple[list[Row], dict[str, str]]:
    """The change pipeline's rows, and for the subjects whose rows cannot be used, the reason."""
    subjects = [name for name, count in Counter(one.folder.subject for one in chosen).items() if count > 1]
    states = list_across(published, run.bids_dir).get("change", ()) if subjects else ()
    faults = {one.folder.subject: one.reason or f"It is {one.state}." for one in states if not one.usable}
    pairs = []
    for subject in (subject for subject in subjects if subject not in faults):
        try:
            pairs += list(read_pairs(run.output_dir, subject))
        except InputError as error:
            faults[subject] = str(error)
    return pairs, {f"sub-{subject}": faults[subject] for subject in subjects if subject in faults}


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


def _add_times(rows: list[Row]) -> None:
    usable: dict[str, list[Row]] = {}
    for row in (row for row in rows if row[STATUS] == DONE):
        usable.setdefault(row[PERSON], []).append(row)
    for row in rows:
        row["_years"] = clock_for(usable.get(row[PERSON], ()))(row)


def _notes(people: Participants, sessions: list[PublishedSession]) -> list[str]:
    if not people.rows:
        return ["There is no participants.tsv, so nothing is known of age, sex, group or site."]
    listed = {subject for subject, _ in people.rows}
    unlisted = sorted({session.folder.subject for session in sessions} - listed)
    if not unlisted:
        return []
    note = f"participants.tsv has no row for {some([f'sub-{label}' for label in unlisted])}."
    if any(label.lstrip("0") in listed for label in unlisted):
        note += " A spreadsheet seems to have dropped leading zeros: write the ids with sub- in front."
    return [note]


def _methods(sessions: list[PublishedSession], rows: list[Row]) -> list[str]:
    """What the participant level says that it did, with a count where that was not done to all."""
    usable = {row["_session"] for row in rows if row[STATUS] == DONE}

    def sentences(session: PublishedSession) -> list[str]:
        parts = (
            part for part in session.folder.parts().values() if part.provenance.key not in session.unusable
        )
        return gather(parts, harmonizable()).methods

    return merge_methods(sentences(session) for session in sessions if session.folder.name in usable)
