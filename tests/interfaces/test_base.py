import os
import shutil

from nipype.interfaces.base import File

from smallvessel.interfaces.base import Step, StepInputs


class Inputs(StepInputs):
    scan = File()


class Measure(Step):
    input_spec = Inputs


def hash_of(**inputs):
    return Measure(**inputs).inputs.get_hashval("timestamp")[1]


def test_what_changes_a_result_enters_the_hash_and_nothing_else(tmp_path, monkeypatch):
    (scan := tmp_path / "a").write_text("1")
    first = hash_of(scan=scan, settings=1)
    assert hash_of(scan=scan, settings=1, num_threads=8) == first
    others = [hash_of(scan=scan, settings=2), hash_of(scan=scan, settings=1, seed=1)]
    others.append(hash_of(scan=shutil.copy2(scan, tmp_path / "b"), settings=1))
    monkeypatch.setattr(Measure, "revision", 2)
    others.append(hash_of(scan=scan, settings=1))
    assert len({first, *others}) == 5


def test_a_digest_of_the_content_stands_in_for_the_date(tmp_path):
    (scan := tmp_path / "a").write_text("1")
    plain, first = hash_of(scan=scan), hash_of(scan=scan, contents={"scan": "x"})
    os.utime(scan, (1, 1))
    assert hash_of(scan=scan) != plain
    assert hash_of(scan=scan, contents={"scan": "x"}) == first != hash_of(scan=scan, contents={"scan": "y"})
