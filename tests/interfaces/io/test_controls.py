import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.controls import parse_controls
from smallvessel.interfaces.io.participants import read_participants

TABLE = """participant_id\tgroup\tage\tsex\ttrain\tfazekas score
sub-01\tcontrol\t61\tF\tyes\t0
sub-02\tControl\t75,5\tmale\tno\t1
sub-007\tpatient\t80\tM\t\t3
sub-04\tn/a\tn/a\tF\tyes\tn/a
sub-05\thealthy old\t89+\tF\tno\t1
"""
VISITS = [("01", "a"), ("01", "b"), ("02", None), ("007", None), ("04", None), ("05", None)]


@pytest.fixture
def chosen(tmp_path):
    (tmp_path / "participants.tsv").write_text(TABLE)
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01" / "sub-01_sessions.tsv").write_text("session_id\tuse\nses-a\t0\nses-b\t1\n")

    def choose(*words):
        rule = parse_controls(words, read_participants(tmp_path), VISITS)
        return " ".join(subject + (session or "") for subject, session in VISITS if rule((subject, session)))

    return choose


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("group == control", "01a 01b 02"),
        ("Group='CONTROL'", "01a 01b 02"),
        ("group != patient", "01a 01b 02 05"),
        ('group in (control, "healthy old") and age >= 75.5', "02 05"),
        ("group not in [control]", "007 05"),
        ("group == patient or sex == female and age < 70", "01a 01b 007"),
        ("(group == patient | sex == F) & age > 70", "007 05"),
        ("`fazekas score` <= 1 AND `fazekas score` != 0.0", "02 05"),
        ("group == control and participant_id != sub-02 and session_id == b", "01b"),
        ("train", "01a 01b 04"),
        ("use", "01b"),
        ("sub-007, 02 sub-01_ses-b", "01b 02 007"),
    ],
)
def test_conditions_columns_and_lists(chosen, text, expected):
    assert chosen(text) == chosen(*text.split()) == expected


@pytest.mark.parametrize(
    ("content", "encoding"),
    [("# ours\r\nsub-007\r\n01\r\n", "utf-8-sig"), ("participant_id\tnote\n007\tx\nsub-01\ty\n", "utf-16")],
)
def test_a_file_lists_them(chosen, tmp_path, content, encoding):
    (tmp_path / "my controls.txt").write_text(content, encoding)
    assert chosen(str(tmp_path / "my controls.txt")) == "01a 01b 007"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grup == control", "Did you mean 'group'"),
        ("group != patiant", "nobody has"),
        ("group > 3", "holds words"),
        ("age == old", "a number should be"),
        ("group ==", "ends where a value"),
        ("group == healthy old", "nobody has"),
        ("(age > 3", "ends where '\\)'"),
        ("group", "more than yes and no"),
        ("sub-7 sub-02", "names sub-7,"),
        ("missing.txt", "not a column, a subject or a file"),
        ("(" * 2000 + "age > 3" + ")" * 2000, "a column should be"),
    ],
    ids=lambda text: text[:25],
)
def test_slips_are_refused(chosen, text, message):
    with pytest.raises(InputError, match=message):
        chosen(text)


def test_python_is_not_run(chosen, tmp_path):
    with pytest.raises(InputError):
        chosen(f"age > 3 or open('{tmp_path / 'ran'}', 'w')")
    assert not (tmp_path / "ran").exists()
