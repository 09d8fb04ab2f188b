import io

import numpy as np
import pandas as pd
import pytest

from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_volume, save_volume
from smallvessel.pipelines.tools_cli import main
from smallvessel.resources.template import template_file


@pytest.fixture
def evaluate(capsys):
    def run(*arguments):
        assert main(["evaluate", *arguments]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out), sep="\t")

    return run


def save(data, folder, subject, suffix):
    path = folder / f"sub-{subject}/anat/sub-{subject}_{suffix}.nii.gz"
    return save_volume(Volume(data, np.diag([1, 1, 4, 1.0])), path)


def test_sweep_and_comparison(tmp_path, evaluate, capsys):
    ramp = np.broadcast_to(np.linspace(0.025, 0.975, 20)[:, None, None], (20, 4, 4))
    for subject in range(6):
        for method, level in (("truth", 0.6), ("good", 0.55), ("poor", 0.2)):
            mask = save(ramp > level, tmp_path / method, subject, "label-WMH_mask")
        save(ramp, tmp_path / "good", subject, "label-WMH_probseg")
    sweep = evaluate(tmp_path / "good", tmp_path / "truth", "--sweep")
    assert len(sweep) == 6 * 20
    assert set(sweep[sweep["dice"] == 1]["threshold"]) == {0.6}
    tests = evaluate(tmp_path / "good", tmp_path / "truth", "--against", tmp_path / "poor").set_index("score")
    assert tests.loc["dice", "difference"] == pytest.approx(16 / 17 - 16 / 24, abs=1e-3)
    assert tests.loc["dice", "p"] == pytest.approx(2 / 2**6, abs=1e-4)
    assert main(["evaluate", mask, mask, "--sweep"]) == 65
    assert "not a probability map" in capsys.readouterr().err


def test_regions_and_stress_test_find_the_flair_in_a_dataset(tmp_path, evaluate, broken_promises):
    grey, white = (load_volume(template_file(name)).data[..., 96:112:4] for name in ("GM", "WM"))
    mask = np.zeros(grey.shape, bool)
    mask[66:74, 115:125, 2:] = True
    image = 0.1 + 1.1 * grey / grey.max() + 0.9 * white / white.max() + 0.7 * mask
    save(image * (grey + white > 0), tmp_path / "bids", 1, "FLAIR")
    save(mask, masks := tmp_path / "masks", 1, "label-WMH_mask")
    regions = evaluate(masks, masks, "--by-region", tmp_path / "bids").set_index("region")
    assert regions.loc["all", ["dice", "volume_ml"]].tolist() == pytest.approx([1, 0.64])
    assert 0.4 < regions.loc["all", "contrast_ratio"] < 0.7
    stress = evaluate(tmp_path / "bids", masks, "--stress-test").set_index("condition")
    assert stress.loc[["clean", "scrambled", "spikes_moderate"], "dice"].min() > 0.6
    columns = {"--by-region": list(regions.reset_index()), "--stress-test": list(stress.reset_index())}
    assert not broken_promises("evaluate", tables=columns)
