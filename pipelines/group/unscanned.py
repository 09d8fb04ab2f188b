"""The people of participants.tsv who have no folder. In a biobank they are too many to have a row each."""

from collections.abc import Mapping, Sequence

from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.study import POOLED
from smallvessel.interfaces.io.covariates import Value, as_label
from smallvessel.interfaces.io.participants import Participants


def label_in_results(value: Value, column: str) -> str | None:
    """A site's or group's name. In the results, "all" stands for everyone."""
    return f"{POOLED} ({column})" if (label := as_label(value)) == POOLED else label


def unscanned_columns(
    people: Participants, subjects: Sequence[str], sources: Mapping[str, str], labels: Sequence[str]
) -> dict[str, list]:
    """Their covariates, column by column. `sources` has the table's column for each of ours."""
    if not subjects:
        return {}
    rows = [people.rows.get((subject, None), {}) for subject in subjects]
    columns: dict[str, list] = {PERSON: [f"sub-{subject}" for subject in subjects]}
    for name, source in sources.items():
        columns[name] = [row.get(source) for row in rows]
        if source in labels:
            named = {value: label_in_results(value, source) for value in set(columns[name])}
            columns[name] = [named[value] for value in columns[name]]
    return columns
