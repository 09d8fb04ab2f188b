import shutil

import pytest

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.interfaces.group.description import flow


@pytest.fixture(scope="module")
def study(make_example):
    example = make_example(people=6)
    example.set_people(mmse=[30, 29, 20, None, 28, 27], withdrew=["no"] * 5 + ["yes"])
    example.set_markers(3, 2, quality_flags="dwi_motion,faint_wmh", wmh_volume_ml=500)
    with (example.bids / "participants.tsv").open("a") as people:
        people.write("sub-unseen\t70\tF\tcontrol\tA\t30\tno\n")
    return example


def excluded(cohort):
    return [
        row["_session"][7:].replace("_ses-", ".")
        for row in cohort.rows
        if row["processing_status"] == "excluded"
    ]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["sub-0000", "0001"], ["0.1", "0.2", "1.1"]),
        (["sub-0000_ses-2,sub-0002/ses-1"], ["0.2", "2.1"]),
        (["ses-2"], ["0.2", "3.2"]),
        (["faint_wmh"], ["3.2"]),
        (["mmse < 25", "sub-0001"], ["1.1", "2.1"]),
        (["mmse", "<", "25"], ["2.1"]),
        (["site == B and group != control"], ["3.1", "3.2"]),
        (["wmh_volume_ml > 400"], ["3.2"]),
        (["withdrew"], ["5.1"]),
    ],
)
def test_ids_flags_and_conditions_select_their_sessions(study, words, expected):
    assert excluded(study.cohort(*words)) == expected


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# moved\nsub-0001\n\nsub-0003_ses-2  # twice\n", "utf-8"),
        ("0001\r\ndwi_motion\r\n", "utf-16"),
        ("participant_id;session_id;why\r\nsub-0001;;left\r\nsub-0003;ses-2;moved\r\n", "utf-8-sig"),
    ],
)
def test_a_file_lists_them_however_it_was_saved(study, tmp_path, text, encoding):
    (path := tmp_path / "to drop (final).txt").write_bytes(text.encode(encoding))
    cohort = study.cohort(str(path))
    assert excluded(cohort) == ["1.1", "3.2"]
    assert str(tmp_path) not in str(flow(cohort))


def test_a_flag_keeps_its_meaning_beside_a_file_of_its_name(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dwi_motion").write_text("sub-0001\n")
    assert excluded(study.cohort("dwi_motion")) == ["3.2"]


@pytest.mark.parametrize("word", ["motion", "svd", "absent.txt", "7", "sub-0001_ses-2", "ses-3", "mmse <"])
def test_a_word_that_names_nothing_is_a_usage_error(study, word):
    with pytest.raises(UsageError, match="--exclude"):
        study.cohort("sub-0000", word)


def test_slips_in_a_file_or_a_condition_are_refused(study, tmp_path):
    (path := tmp_path / "drop.txt").write_text("sub-0001\nsub-001\n")
    with pytest.raises(UsageError, match=r"drop\.txt.*sub-001"):
        study.cohort(str(path))
    with pytest.raises(InputError, match="nobody has"):
        study.cohort("site != Z")


@pytest.mark.parametrize("word", ["noisy_flair", "sub-unseen", "mmse < 5"])
def test_what_is_known_but_selects_nobody_gets_a_note(study, word):
    cohort = study.cohort(word)
    assert not excluded(cohort) and f"--exclude {word} matches no session." in cohort.notes


def test_naming_someone_who_has_left_the_study_gets_a_note(example, tmp_path):
    shutil.rmtree(example.bids / "sub-0001")
    table = example.bids / "participants.tsv"
    table.write_text("".join(line for line in table.read_text().splitlines(True) if "sub-0001" not in line))
    (tmp_path / "drop.txt").write_text("0001\n")
    for word in ("sub-0001", "sub-0001_ses-1", str(tmp_path / "drop.txt")):
        cohort = example.cohort(word, "sub-0002")
        assert excluded(cohort) == ["2.1"] and "sub-0001" not in str(cohort.rows)
        assert any(note.startswith("--exclude sub-0001") for note in cohort.notes)


def test_the_flow_accounts_for_every_person_and_session(study):
    steps = [tuple(step.values()) for step in flow(study.cohort("dwi_motion", "mmse > 29"))]
    assert steps[:7] == [
        ("cohort", None, 7, 8),
        ("left out", "no folder in the dataset", 1, 0),
        ("left out", "excluded as mmse > 29", 1, 2),
        ("left out", "flagged dwi_motion", 0, 1),
        ("analysed", None, 5, 5),
        ("analysed", "control", 2, 2),
        ("analysed", "svd", 3, 3),
    ]
