import json

import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.publish import Publish
from smallvessel.interfaces.publishing.records import DamagedRecordError, Provenance, SessionFolder


def publish(folder, source, sidecars):
    step = Publish(
        folder=folder, part="wmh", provenance=Provenance("wmh"), sidecars=sidecars, finding_count=1
    )
    step.inputs.file_0 = str(source)
    step.inputs.findings_0 = str(Findings({"wmh_count": 3}).save(source.with_name("findings.json")))
    step.compute(source.parent)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "source").write_text("labels")
    folder = SessionFolder(tmp_path / "out", "01", "a")
    sidecars = [("anat/run-2_dseg.nii.gz", {"Labels": {1: "WM"}, "Units": "labels"}), ("anat/unmade.tsv", {})]
    publish(folder, tmp_path / "source", sidecars)
    return folder


def test_a_part_has_its_sidecar_lookup_table_and_record(folder):
    image, part = folder.find("anat/dseg.nii.gz"), folder.parts()["wmh"]
    assert image == folder.output_dir / "sub-01/ses-a/anat/sub-01_ses-a_run-2_dseg.nii.gz"
    assert json.loads(folder.find("anat/dseg.json").read_text()) == {"Units": "labels"}
    assert folder.find("anat/dseg.tsv").read_text() == "index\tname\n1\tWM\n"
    assert (
        len(part.files) == 3 and part.findings.markers == {"wmh_count": 3} and not folder.altered_files(part)
    )
    image.write_text("cut")
    assert folder.altered_files(part)


def test_publishing_again_takes_away_the_earlier_files_and_markers_but_not_the_users(folder, tmp_path):
    folder.markers_file().write_text("stale")
    folder.file("anat/notes.txt").write_text("mine")
    publish(folder, tmp_path / "source", [("anat/dwi.bval", {})])
    names = sorted(path.name for path in folder.path.rglob("*.*"))
    assert names == ["sub-01_ses-a_dwi.bval", "sub-01_ses-a_notes.txt", "wmh.json"]


def test_a_record_cannot_have_a_file_outside_its_folder_removed(folder):
    part = folder.parts()["wmh"]
    part.files = {"../../x": 1}
    with pytest.raises(InputError, match="outside its folder"):
        folder.withdraw("wmh", part)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format_version": 1}', '{"format_version": 1, "provenance": 3}']
)
def test_a_damaged_record_is_refused_or_discarded(folder, text):
    folder.record_file("wmh").write_text(text)
    with pytest.raises(DamagedRecordError):
        folder.parts()
    assert folder.parts(discard_damaged=True) == {} == folder.parts()
