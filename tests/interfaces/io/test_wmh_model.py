import hashlib
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.wmh_model import check_model, load_model, save_model
from smallvessel.pipelines.options.parsing import model_path
from smallvessel.resources.model import shipped_model, shipped_versions


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(shipped_model(), tmp_path / "my model")


def edit(folder, change):
    manifest = json.loads((folder / "model.json").read_text())
    change(manifest)
    (folder / "model.json").write_text(json.dumps(manifest))


def test_the_shipped_model_is_small_and_the_card_names_all_weights():
    assert sum(path.stat().st_size for path in shipped_model().parent.rglob("*")) < 25e6
    for version, folder in shipped_versions().items():
        assert check_model(folder).version == version
        assert version in (shipped_model() / "README.md").read_text()


def test_the_first_releases_weights_open_by_their_version_unless_a_folder_has_that_name(folder, monkeypatch):
    first = load_model("684b9c68ceb2")
    assert (first.version, first.infarcts) == ("684b9c68ceb2", None)
    assert first.peak_margin == first.mottle == first.rim_doubt == 0
    assert model_path(first.version) == shipped_versions()[first.version].resolve()
    monkeypatch.chdir(folder.parent)
    own = folder.rename(folder.with_name(first.version))
    assert load_model(first.version) == load_model() != first
    assert model_path(first.version) == own.resolve()
    with pytest.raises(InputError, match=f"not a model.*{first.version}"):
        load_model("000000000000")


def test_a_saved_model_reads_back_and_its_version_follows_its_content(tmp_path):
    model = load_model()
    assert load_model(save_model(model, tmp_path / "a") / "model.json") == model
    assert load_model(save_model(replace(model, threshold=0.123), tmp_path / "b")).version != model.version


def test_a_model_without_a_pixel_size_runs_at_1_mm(folder):
    edit(folder, lambda m: m["lesions"].pop("finest_pixel_mm"))
    plain, shipped = check_model(folder), load_model()
    assert plain.lesions.finest_pixel_mm == 1 > shipped.lesions.finest_pixel_mm
    assert plain.version != shipped.version


@pytest.mark.parametrize("setting", ["peak_margin", "mottle", "rim_doubt"])
def test_a_model_without_a_setting_has_it_off_and_has_its_own_version(folder, setting):
    edit(folder, lambda m: m.pop(setting))
    plain, shipped = check_model(folder), load_model()
    assert getattr(plain, setting) == 0 < getattr(shipped, setting)
    assert plain.version != shipped.version


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format_version=3), "format 3.*Upgrade"),
        (lambda m: m.update(peak_margin=-1), "peak_margin"),
        (lambda m: m.update(mottle=float("nan")), "mottle"),
        (lambda m: m.update(rim_doubt=-1), "rim_doubt"),
        (lambda m: m.pop("lesions"), "lacks 'lesions'"),
        (lambda m: m.update(threshold=7), "threshold"),
        (lambda m: m["lesions"].update(finest_pixel_mm=0), "finest pixel"),
        (lambda m: m["lesions"].update(sha256={}), "no networks"),
        (lambda m: m["lesions"].update(sha256={"../other.onnx": ""}), "in the model's folder"),
        (lambda m: m.update(lesions=m["regions"]), "cannot run"),
    ],
)
def test_a_bad_manifest_is_refused_with_the_cause(folder, change, message):
    edit(folder, change)
    with pytest.raises(InputError, match=message):
        check_model(folder)


def test_damaged_and_missing_files_are_named(folder):
    weights = folder / "regions-1.onnx"
    weights.write_bytes(weights.read_bytes()[:1000])
    with pytest.raises(InputError, match=r"regions-1\.onnx.*checksum"):
        load_model(folder)
    digest = hashlib.sha256(weights.read_bytes()).hexdigest()
    edit(folder, lambda m: m["regions"].update(sha256={weights.name: digest}))
    with pytest.raises(InputError, match="cannot run"):
        check_model(folder)
    weights.unlink()
    with pytest.raises(InputError, match=r"regions-1\.onnx.*missing"):
        load_model(folder)
    (folder / "model.json").write_text("{")
    with pytest.raises(InputError, match="manifest is damaged"):
        load_model(folder)
    with pytest.raises(InputError, match="not a model"):
        load_model(folder.parent)


def test_inference_does_not_import_torch():
    code = "import sys, smallvessel.interfaces.wmh.network as c; c.load_model(); exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
