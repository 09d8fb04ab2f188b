import json

import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.participants import read_participants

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
        ("icv", ["980", "990", "1.500"]),
        ("acq_time", ["2022-03-14", "01/01/2022", "03/04/2022"]),
        ("acq_time", ["14/03/2022", "01/02/2022", "03/14/2022"]),
        ("acq_time", ["14/03/2022", "01/02/2022", "31/02/2022"]),
        ("acq_time", ["n/a", "n/a", "22-03-14"]),
        ("acq_time", ["2022-03-14", "2022-03-15", "2022"]),
        ("acq_time", ["2022-03-14", "2022-03-15", "10:11:12"]),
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


def dataset(root, folders, people, sessions=None):
    for folder in folders.split():
        (root / folder).mkdir(parents=True)
    if sessions:
        (root / "sub-a/sub-a_sessions.tsv").write_text(sessions.replace(" ", "\t"))
    return read(root, people.replace(" ", "\t"))


def test_a_number_given_by_session_is_inherited_by_the_first_visit_only(tmp_path):
    people = dataset(
        tmp_path,
        "sub-a/ses-pre sub-a/ses-post sub-b/ses-pre sub-b/ses-post",
        "participant_id mmse school magnet site\na 28 9 1 X\nb 25 12 1 Y\n",
        "session_id mmse magnet site\npre n/a n/a n/a\npost 27 2 Z\n",
    )
    visits = [(subject, session) for subject in "ab" for session in ("pre", "post")]
    assert [people.covariates(*visit)["mmse"] for visit in visits] == [28, 27, 25, None]
    assert [people.covariates(*visit)["school"] for visit in visits] == [9, 9, 12, 12]
    assert [people.covariates(*visit)["site"] for visit in visits] == list("XZYY")
    assert [people.label(*visit, "magnet") for visit in visits] == list("1211")
    assert people.covariates("b")["mmse"] == 25
    (note,) = people.session_notes(["magnet"])
    assert note.startswith("mmse") and "n/a for sub-b ses-post;" in note


@pytest.mark.parametrize(("folder", "cell"), [("02", "2"), ("02", "2.0"), ("V02", "v2"), ("fu1", "FU_1")])
def test_a_session_label_that_a_spreadsheet_changed_is_refused(tmp_path, folder, cell):
    with pytest.raises(InputError, match=f"sub-a_sessions.tsv: row 1 .*Write ses-{folder}"):
        dataset(tmp_path, f"sub-a/ses-{folder}", "participant_id age\na 60\n", f"session_id age\n{cell} 65\n")


def test_a_row_of_a_visit_without_a_scan_is_noted(tmp_path):
    people = dataset(tmp_path, "sub-a/ses-10", "participant_id age\na 60\n", "session_id age\n1 60\n100 65\n")
    assert "sub-a ses-1 (sub-a_sessions.tsv), sub-a ses-100" in people.session_notes()[0]


def test_a_session_column_without_session_folders(tmp_path):
    text = "participant_id session_id age site\na 1 60 X\n"
    people = dataset(tmp_path, "sub-a/anat", text)
    assert people.covariates("a") == {"age": 60, "site": "X"} and people.label("a", None, "site") == "X"
    assert not people.session_notes()
    with pytest.raises(InputError, match="row 1 under the header is one of several for sub-a"):
        dataset(tmp_path, "", text + "a 2 62 X\n")


def test_three_decimals_are_a_fraction_in_an_age_and_throughout_a_column(tmp_path):
    people = read(tmp_path, "participant_id\tage\tlitres\na\t63.250\t1.500\nb\t70\t1.320\n")
    assert people.covariates("a") == {"age": 63.25, "litres": 1.5}


def two_visits(root, earlier, later):
    """The visit that is first by its label is the later one."""
    (root / "sub-a").mkdir()
    (root / "sub-a/sub-a_sessions.tsv").write_text(f"session_id\tacq_time\nx\t{later}\ny\t{earlier}\n")
    return read_participants(root)


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ("14/03/2022", "02/01/2023"),
        ("3/14/22", "1/2/23"),
        ("14.03.2022 09:05", "2.1.2023 17:00:01"),
        ("03-14-2022 9:05 AM", "01-02-2023 5:00 PM"),
        ("2022/03/14", "2023-1-2"),
        ("20220314", "20230102T101500"),
        ("14-Mar-22", "Monday, January 2nd, 2023"),
        ("44634", "44928.5"),
        ("2022-03-14 09:05:00", "2023-01-02T09:05:00.5Z"),
    ],
)
def test_dates_in_other_forms_order_the_visits(tmp_path, earlier, later):
    people = two_visits(tmp_path, earlier, later)
    assert people.visit_order("a", "xy") == ["y", "x"]
    assert [people.covariates("a", visit)["acq_time"][:10] for visit in "yx"] == ["2022-03-14", "2023-01-02"]


def test_the_hour_orders_two_scans_of_one_day(tmp_path):
    assert two_visits(tmp_path, "3/14/22 11:00 AM", "3/14/22 1:00 PM").visit_order("a", "xy") == ["y", "x"]


def test_dates_that_nothing_settles_never_leave_the_order_to_the_labels(tmp_path):
    people = two_visits(tmp_path, "04/03/2022", "02/01/2023")
    with pytest.raises(InputError, match=r"sub-a ses-x.*may be 2023-01-02 or 2023-02-01"):
        people.visit_order("a", "xy")
    (tmp_path / "sessions.tsv").write_text("participant_id\tsession_id\tacq_time\nb\tx\t25/12/2021\n")
    assert read_participants(tmp_path).covariates("a", "y")["acq_time"] == "2022-03-04"


def described(root, sidecar, **columns):
    (root / "participants.json").write_text(json.dumps(sidecar))
    rows = zip("abcd", *(cells.split() for cells in columns.values()), strict=False)
    people = read(root, "\n".join(map("\t".join, [("participant_id", *columns), *rows])))
    return people, {name: [row[name.lower()] for row in people.rows.values()] for name in columns}


def test_a_sidecar_s_levels_make_labels_of_codes(tmp_path):
    sidecar = {
        "stage": {"Levels": {"1": "mild", "2": {"Description": "moderate"}, "3": "severe", "9": "unknown"}},
        "sex": {"Levels": {"1": "Male", "2": "Female"}},
        "pain": {"Levels": {"0": "none at all", "10": "the worst", "99": "missing"}},
    }
    people, found = described(tmp_path, sidecar, stage="1 2.0 3 9", sex="1 2 2 1", pain="0 4 7 99")
    assert found == {"stage": ["1", "2", "3", None], "sex": list("MFFM"), "pain": [0, 4, 7, None]}
    assert people.levels["stage"]["2"] == "moderate"


@pytest.mark.parametrize(
    ("units", "cells"),
    [("months", "720 1.008"), ("Month", "720 1008"), ("d", "21,915 30681"), ("years (at scan)", "60 84")],
)
def test_ages_are_converted_from_the_sidecar_s_units(tmp_path, units, cells):
    assert described(tmp_path, {"Age": {"Units": units}}, Age=cells)[1] == {"Age": [60, 84]}


def test_each_table_has_its_own_units(tmp_path):
    (tmp_path / "sub-a").mkdir()
    (tmp_path / "sub-a/sub-a_sessions.tsv").write_text("session_id\tage\nx\t732\n")
    (tmp_path / "sessions.json").write_text('{"age": {"Units": "months"}}')
    people, _ = described(tmp_path, {}, age="60")
    assert [people.covariates("a", visit)["age"] for visit in (None, "x")] == [60, 61]


@pytest.mark.parametrize("entry", [{"Units": "decades"}, {"Levels": {"6": "sixties", "7": "seventies"}}])
def test_an_age_that_is_not_one_in_years_is_refused(tmp_path, entry):
    with pytest.raises(InputError, match="sidecar"):
        described(tmp_path, {"age": entry}, age="6 7")[0].require("age")
