import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.participants import read_participants

CLEAN = "participant_id\tage\tsex\tsite\tscore\nsub-007\t63.5\tM\t01\t1.5\nsub-b\t89\tF\t2\tn/a\n"
EXPECTED = {
    ("007", None): {"age": 63.5, "sex": "M", "site": "01", "score": 1.5},
    ("b", None): {"age": 89.0, "sex": "F", "site": "2", "score": None},
}


def read(folder, text, encoding="utf-8"):
    (folder / "participants.tsv").write_bytes(text.encode(encoding))
    return read_participants(folder)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(".", ","), "utf-8"),
        (CLEAN.replace(".", ",").replace("\t", ";"), "cp1252"),
        (CLEAN.replace("\n", "\n\t\t\n\n"), "utf-8"),
        (CLEAN.replace("n/a", ""), "utf-8"),
        (CLEAN.replace("n/a", "#N/A"), "utf-8"),
        (CLEAN.replace("89", "89+"), "utf-8"),
        (CLEAN.replace("\tM", "\tmale").replace("\tF", "\tf "), "utf-8"),
        (CLEAN.replace("sub-", ""), "utf-8"),
        (CLEAN.replace("sub-007", '="007"'), "utf-8"),
        (CLEAN.replace("participant_id\tage", "Participant ID\tAge"), "utf-8"),
        (CLEAN + CLEAN.splitlines()[1], "utf-8"),
    ],
)
def test_every_form_reads_as_the_clean_one(tmp_path, text, encoding):
    people = read(tmp_path, text, encoding)
    people.require("age", "sex", "site", "score")
    assert people.rows == EXPECTED


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("age", ["60", "61", "60-65"]),
        ("age", ["60", "61", "999"]),
        ("sex", ["M", "F", "1"]),
        ("icv", ["980", "990", "1,234"]),
        ("icv", ["980,5", "990", "1.234"]),
        ("mmse", ["28", "29", "refused"]),
    ],
)
def test_an_ambiguous_value_names_its_row_and_column_when_used(tmp_path, column, cells):
    rows = "".join(f"sub-{at}\t{cell}\n" for at, cell in enumerate(cells))
    people = read(tmp_path, f"participant_id\t{column}\n{rows}")
    with pytest.raises(InputError, match=f"participants.tsv: in the row of sub-2, column '{column}'"):
        people.require(column)


def test_the_rest_of_a_column_settles_a_comma(tmp_path):
    people = read(tmp_path, "participant_id\tx\ty\na\t1,234\t1.234,5\nb\t2,5\t7\n")
    assert people.covariates("a") == {"x": 1.234, "y": 1234.5}


def test_rows_that_disagree_and_missing_columns_are_refused(tmp_path):
    with pytest.raises(InputError, match="sub-a has two rows"):
        read(tmp_path, "participant_id\tage\na\t60\nsub-a\t61\n")
    with pytest.raises(InputError, match="no column 'participant_id'"):
        read(tmp_path, "name\tage\na\t60\n")
    with pytest.raises(InputError, match="Did you mean 'site'"):
        read(tmp_path, CLEAN).require("sites")


def test_a_session_overrides_its_subject(tmp_path):
    (tmp_path / "sub-b").mkdir()
    (tmp_path / "sub-b/sub-b_sessions.tsv").write_text(
        "session_id\tage\tsite\nses-a\t91\tn/a\nses-z\t89\t3\nses-x\tn/a\t3\n"
    )
    people = read(tmp_path, CLEAN)
    assert people.covariates("b", "a") == {"age": 91, "sex": "F", "site": "2", "score": None}
    assert people.covariates("b", "x")["age"] is None
    assert people.visit_order("b", ["a", "z"]) == ["z", "a"]


@pytest.mark.parametrize("order", [["pre", "post"], ["v2", "v10"], ["baseline", "12m"], ["test", "retest"]])
def test_visits_without_dates_go_by_their_labels(tmp_path, order):
    assert read_participants(tmp_path).visit_order("a", order[::-1]) == order
