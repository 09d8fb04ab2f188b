import tomllib

import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_mask, load_volume, save_volume
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.wmh.network import SegmentRegions, SegmentWMH
from smallvessel.pipelines import cli
from smallvessel.pipelines.options import wmh
from smallvessel.pipelines.tools_cli import main
from smallvessel.resources.template import template_file

pytestmark = pytest.mark.xdist_group("cnn")


@pytest.fixture
def study(tmp_path):
    """Two slabs of the template with soft lesions, of which a strict rater marks only the cores."""
    grey, white = (load_volume(template_file(name)).data[24:168, 24:200, 96:112:5] for name in ("GM", "WM"))
    affine = np.diag([1, 1, 5, 1.0])
    for name, rows in (("sub-1", slice(42, 52)), ("sub-2", slice(92, 103))):
        lesion = np.zeros(grey.shape)
        lesion[rows, 88:102, 2:] = 1
        lesion = ndimage.gaussian_filter(lesion, (2, 2, 0))
        image = (0.1 + 1.1 * grey / grey.max() + 0.9 * white / white.max() + 0.7 * lesion) * (
            grey + white > 0
        )
        save_volume(Volume(image, affine), tmp_path / f"bids/{name}/anat/{name}_FLAIR.nii.gz")
        save_volume(
            Volume(lesion > 0.6, affine), tmp_path / f"masks/{name}/anat/{name}_label-WMH_mask.nii.gz"
        )
    return tmp_path


def test_the_config_makes_the_app_draw_what_was_reported(study, capsys, monkeypatch):
    config = study / "lab.toml"
    assert main(["calibrate", study / "bids", study / "masks", "-o", config]) == 0
    printed = capsys.readouterr()
    assert "Two scans show very little" in printed.err
    (study / "table.tsv").write_text(printed.out)
    row = read_table(study / "table.tsv")[0]
    assert abs(float(row["left_out_error_percent"])) < 15 < float(row["default_error_percent"])

    arguments = [study / "bids", study / "out", "participant", "--config-file", config]
    settings = wmh.settings_from(cli.parse_arguments([str(word) for word in arguments]))
    assert (settings.method, settings.strictness) == (
        "cnn",
        tomllib.loads(config.read_text())["wmh_strictness"],
    )
    monkeypatch.chdir(study)
    flair = study / "bids/sub-1/anat/sub-1_FLAIR.nii.gz"
    regions = SegmentRegions(settings.model, flair=flair).run().outputs.regions
    habits = {"strictness": settings.strictness, "min_size_mm3": settings.min_size_mm3}
    mask = load_mask(SegmentWMH(settings.model, flair=flair, regions=regions, **habits).run().outputs.mask)
    assert mask.data.sum() * mask.voxel_ml == pytest.approx(float(row["calibrated_ml"]), abs=1e-3)


def test_bad_input_is_refused_before_any_scan_is_segmented(study, capsys):
    def refused(*options):
        assert main(["calibrate", study / "bids", study / "masks", "-o", study / "lab.toml", *options]) >= 64
        message = capsys.readouterr().err
        assert "Segmenting" not in message
        return message

    assert "no mask of sub-9" in refused("--participant-label", "9")
    second = study / "masks/sub-2/anat/sub-2_label-WMH_mask.nii.gz"
    mask = load_mask(second)
    save_volume(mask.with_data(0 * mask.data), second)
    assert "no mask marks a lesion" in refused("--participant-label", "2")
    save_volume(mask.with_data(mask.data[1:]), second)
    assert "not on the grid" in refused()
    (study / "lab.toml").write_text("nprocs = 4")
    assert "no earlier calibration" in refused()
    assert (study / "lab.toml").read_text() == "nprocs = 4"
