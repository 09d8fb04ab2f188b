"""A group run replaces its own files, all of them or none."""

import errno
import os

import pytest

from smallvessel.interfaces.group import publish
from smallvessel.interfaces.group.methods import merge_methods
from smallvessel.interfaces.io import replacement


def contents(*paths):
    return {file: file.is_file() and file.read_bytes() for path in paths for file in (path, *path.rglob("*"))}


@pytest.mark.parametrize("call", ["copyfile", "replace"])
def test_a_fault_at_any_point_of_the_replacement_is_undone(tmp_path, monkeypatch, call):
    for name in ("a", "b", "mine", "source"):
        (tmp_path / name).write_text(name)
    new = dict.fromkeys((tmp_path / "a", tmp_path / "mine", tmp_path / "deep/er/c"), tmp_path / "source")
    owner, before = replacement.shutil if call == "copyfile" else os, contents(tmp_path)
    real = getattr(owner, call)
    for failing in range({"copyfile": 3, "replace": 6}[call]):
        counter = iter(range(99))

        def faulty(*paths, counter=counter, failing=failing):
            if next(counter) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*paths)

        monkeypatch.setattr(owner, call, faulty)
        with pytest.raises(OSError, match="No space"):
            replacement.replace_files(
                [tmp_path / "a", tmp_path / "b"], {tmp_path / "mine": tmp_path / "kept"}, new
            )
        assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_late_failure_changes_nothing_and_no_file_of_the_users_is_lost(example, monkeypatch, capsys):
    group, page = example.out / "group", example.out / "group.html"
    (group / "statistics").mkdir(parents=True)
    mine = {"markers.tsv": "my table", "provenance.json": "{}", "statistics/notes.txt": "notes"}
    for name, text in mine.items():
        (group / name).write_text(text)
    page.write_text("my page")
    assert example.run("--model", "psmd ~ age") == 0
    assert "kept as group/markers_kept-1.tsv" in capsys.readouterr().err
    (group / "statistics/model_anova.tsv").write_text("edited, and not written again")
    (group / "methods.txt").write_text("edited")
    before = contents(group, page)

    with monkeypatch.context() as patch:
        patch.setattr(publish, "render_group_page", lambda _: 1 / 0)
        assert example.run("--exclude", "sub-0001") == 1
    assert contents(group, page) == before

    assert example.run("--exclude", "sub-0001") == 0
    texts = set(contents(example.out).values())
    assert {
        text.encode() for text in (*mine.values(), "my page", "edited", "edited, and not written again")
    } <= texts
    assert len(list(example.out.rglob("*_kept-*"))) == 5 and not list(group.rglob(".*"))
    assert not (group / "statistics/model_markers.tsv").exists()
    assert "excluded" in set(example.table("markers")["processing_status"])


@pytest.mark.slow
def test_thousands_who_were_never_scanned_are_listed_but_not_on_the_page(example):
    names = [f"sub-{number}" for number in range(1_000_000, 1_011_000)]
    with (example.bids / "participants.tsv").open("a") as people:
        people.writelines(f"{name}\t61.5\tmale\t=svd\tall\n" for name in names)
    assert example.run() == 0
    absent = example.table("markers").query("processing_status == 'missing'")
    assert absent["participant_id"].tolist() == names
    assert absent[["age", "sex", "group", "site"]].iloc[-1].tolist() == [61.5, "M", "'=svd", "all (site)"]
    assert "; ".join(example.table("left_out").query("analysis == 'sessions: missing'")["part"]) == "; ".join(
        names
    )
    page = (example.out / "group.html").read_text()
    assert "and 10,988 more" in page and names[-1] not in page


def test_the_methods_of_a_mixed_cohort_read_in_order():
    ours = [
        "N4.",
        "Network.",
        "Mixture.",
        "Those two masks checked each other. The final mask is their mean.",
        "Volumes.",
    ]
    assert merge_methods([["N4.", "User's masks.", "Volumes."], ours, ours]) == [
        "N4.",
        "Network [2 of 3 sessions].",
        "Mixture [2 of 3 sessions].",
        "The final WMH mask is their mean [2 of 3 sessions].",
        "User's masks [1 of 3 sessions].",
        "Volumes.",
    ]
