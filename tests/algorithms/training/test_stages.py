from dataclasses import replace
from functools import partial

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from smallvessel.algorithms.cnn.model import open_network  # noqa: E402
from smallvessel.algorithms.cnn.regions import Region  # noqa: E402
from smallvessel.algorithms.cnn.segment import segment_wmh  # noqa: E402
from smallvessel.algorithms.image.volume import Volume  # noqa: E402
from smallvessel.algorithms.simulation.head import head_from_labels  # noqa: E402
from smallvessel.algorithms.simulation.phantom import simulate_phantom  # noqa: E402
from smallvessel.algorithms.simulation.sources import Sources  # noqa: E402
from smallvessel.algorithms.simulation.tissues import REGION_OF, tissues_from_labels  # noqa: E402
from smallvessel.algorithms.training import export, losses, networks, stages  # noqa: E402
from smallvessel.algorithms.training.settings import PRESETS  # noqa: E402
from smallvessel.algorithms.wmh import scores  # noqa: E402
from smallvessel.interfaces.io.wmh_model import load_model  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cnn")]
TINY = replace(PRESETS["tiny"].lesions, patch_size=32, batch_size=4)


@pytest.fixture(scope="module")
def sources(toy_label_map):
    makers = [partial(simulate_phantom, head_from_labels(toy_label_map))]
    return Sources([(1, makers)], makers)


def test_tversky_matches_monai():
    from monai.losses import TverskyLoss

    predicted, truth = torch.rand(3, 1, 500), (torch.rand(3, 1, 500) > 0.7).float()
    expected = TverskyLoss(alpha=0.4, beta=0.6, smooth_nr=12, smooth_dr=12)(predicted, truth)
    assert losses.tversky_loss(predicted, truth, 0.6).mean().item() == pytest.approx(
        expected.item(), abs=1e-5
    )


def test_pixels_without_weight_teach_nothing():
    logits = torch.randn(2, 11, 8, 8, requires_grad=True)
    weight = torch.ones(2, 8, 8)
    weight[:, :4] = 0
    losses.lesion_loss(logits, torch.rand(2, 8, 8, 11).softmax(-1), weight, 0.5).backward()
    assert not logits.grad[:, :, :4].any()
    assert logits.grad[:, :, 4:].all()


def test_the_threshold_leaves_one_half_only_for_a_clear_gain():
    assert stages.choose_threshold(0.7 - 0.03 * np.abs(stages.THRESHOLDS - 0.2)) == 0.5
    assert stages.choose_threshold(0.7 - 0.3 * np.abs(stages.THRESHOLDS - 0.2)) == 0.25


def test_a_tiny_network_learns(sources, tmp_path):
    def dice(learning_rate):
        (scratch := tmp_path / str(learning_rate)).mkdir()
        steps = 160 if learning_rate else 40
        recipe = replace(TINY, steps=steps, learning_rate=learning_rate, betas=(0.5,), validation_scans=4)
        return stages.Trainer(scratch).lesions(sources, recipe)[2]

    # A short run is no control: three steps already learn that what is bright is lesion.
    # So small a network cannot tell lesions from the rims that are as bright, and stops near 0.5.
    assert dice(TINY.learning_rate) > dice(0.0) + 0.15


def test_a_killed_run_resumes_to_the_same_weights(sources, tmp_path):
    def kill(run, done, steps, remark):
        if done:
            raise KeyboardInterrupt

    recipe, seen = replace(TINY, steps=50), []
    for name in "ab":
        (tmp_path / name).mkdir()
    with pytest.raises(KeyboardInterrupt):
        stages.Trainer(tmp_path / "a", progress=kill).regions(sources, recipe)
    resumed, _ = stages.Trainer(tmp_path / "a", progress=lambda *a: seen.append(a[1])).regions(
        sources, recipe
    )
    assert seen == [40, 50]
    assert resumed == stages.Trainer(tmp_path / "b").regions(sources, recipe)[0]


@pytest.mark.parametrize("dimensions", [2, 3])
def test_onnx_matches_torch_and_gives_the_weights_back(dimensions):
    recipe = replace(TINY, dimensions=dimensions)
    network, copy = (networks.build_network(recipe, True) for _ in range(2))
    inputs = torch.randn(2, networks.input_channels(recipe, True), *(20, 32, 8)[:dimensions])
    network(inputs)  # moves the statistics of batch norm
    expected = network.eval()(inputs).softmax(1)[:, -1:].detach().numpy()
    exported = export.to_onnx(network, recipe, True)
    assert np.abs(open_network(exported)(inputs.numpy()) - expected).max() < 1e-4
    export.load_weights(copy, exported)
    assert torch.allclose(copy.eval()(inputs), network(inputs))


def test_the_papers_preset_has_its_size_and_trains_fifteen_members(sources, tmp_path):
    paper = PRESETS["paper"].lesions
    assert sum(p.numel() for p in networks.build_network(paper, True).parameters()) == pytest.approx(
        12.9e6, rel=0.02
    )
    small = replace(paper, channels=(4, 8), patch_size=16, batch_size=2, steps=48, validation_scans=1)
    stage, threshold, _ = stages.Trainer(tmp_path).lesions(sources, small)
    assert (len(set(stage.networks)), stage.dimensions, threshold) == (15, 3, 0.35)


def test_a_3d_ensemble_segments_a_scan_with_thick_slices(sources, toy_label_map, tmp_path):
    recipe = replace(
        PRESETS["paper"].lesions,
        channels=(4, 8),
        patch_size=24,
        batch_size=4,
        steps=150,
        learning_rate=2e-2,
        betas=(0.5,),
        snapshots=(1.0,),
        validation_scans=1,
    )
    stage, threshold, _ = stages.Trainer(tmp_path).lesions(sources, recipe)
    regions = REGION_OF[tissues_from_labels(toy_label_map)][..., ::3]
    lesion = np.zeros(regions.shape, bool)
    lesion[15:30, 40:56, 14:17] = True
    lesion &= regions == Region.WHITE_MATTER
    flair = Volume(np.where(regions >= Region.CORTEX, 100.0, 10) + 80 * lesion, np.diag([1, 1, 3, 1.0]))
    model = replace(load_model(), lesions=stage, peak_margin=0, mottle=0, rim_doubt=0)
    assert scores.dice(segment_wmh(flair, flair.with_data(regions), model).data >= threshold, lesion) > 0.6
