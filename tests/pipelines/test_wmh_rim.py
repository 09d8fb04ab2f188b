"""From --wmh-rim to the network's mask, on a slab of the template."""

import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, save_volume
from smallvessel.interfaces.wmh.network import SegmentRegions
from smallvessel.pipelines import cli
from smallvessel.pipelines.options import wmh
from smallvessel.resources.template import template_file
from smallvessel.workflows.common.inputs import Scan, Session
from smallvessel.workflows.wmh import init_wmh_wf

pytestmark = pytest.mark.xdist_group("cnn")


def settings_of(folder, *options):
    return wmh.settings_from(cli.parse_arguments([str(folder), str(folder / "out"), "participant", *options]))


def test_bands_on_the_wall_count_only_if_kept_and_a_deep_lesion_always(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grey, white = (load_volume(template_file(name)).data[24:168, 24:200, 86:107:5] for name in ("GM", "WM"))
    head = (0.1 + 1.1 * grey / grey.max() + 0.9 * white / white.max()) * ndimage.binary_fill_holes(
        grey + white > 0, np.ones((3, 3, 1))
    )
    grid, flair = Volume(head, np.diag([1, 1, 5, 1.0])), tmp_path / "sub-1_FLAIR.nii.gz"
    regions = SegmentRegions(None, flair=save_volume(grid, flair)).run().outputs.regions
    labels = load_labels(regions).data
    distance = ndimage.distance_transform_edt(labels != Region.LATERAL_VENTRICLE, (1, 1, 99))
    band, deep = (labels == Region.WHITE_MATTER) & (distance <= 3), np.zeros(head.shape, bool)
    band[58:86] = False
    deep[38:45, 88:96, 4] = True
    save_volume(
        grid.with_data(head + 0.45 * ndimage.gaussian_filter(1.0 * (band | deep), (0.6, 0.6, 0))), flair
    )

    found = {}
    for policy in ("doubt", "keep"):
        settings = settings_of(tmp_path, "--wmh-rim", policy)
        workflow = init_wmh_wf(
            Session("1", flair=Scan(flair, flair.name)), tmp_path, settings, has_regions=False
        )
        step = workflow.get_node("network").interface
        found[policy] = load_mask(step.run(regions=regions).outputs.mask).data
        assert found[policy][deep].mean() > 0.7
    assert found["keep"][band].mean() > 0.5 > 2 * found["doubt"][band].mean()


def test_the_mixture_refuses_it(tmp_path):
    with pytest.raises(UsageError, match="--wmh-rim"):
        settings_of(tmp_path, "--wmh-method", "gmm", "--wmh-rim", "keep")
