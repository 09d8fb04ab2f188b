"""A control's infarct must not be learned as the scanner's doing."""

import numpy as np
import pytest

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.harmonization import template
from smallvessel.algorithms.harmonization.scales import site_features
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Registration
from smallvessel.interfaces.harmonization.scans import ExtractFeatures
from smallvessel.interfaces.io.gradients import save_dwi
from smallvessel.interfaces.io.images import load_volume, save_volume

RADIUS = np.linalg.norm(np.indices((24, 24, 24)).T - 11.5, axis=-1)
BRAIN, INFARCT = (Volume(voxels > RADIUS, np.diag([2.0, 2, 2, 1])) for voxels in (11, 4))


def test_an_excluded_lesion_leaves_the_sites_mean_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(template, "find_pose", lambda *_: np.eye(4))
    directions = np.random.default_rng(0).normal(size=(21, 3))
    gradients = Gradients(
        np.array([0.0] + [1000] * 20), directions / np.linalg.norm(directions, axis=1)[:, None]
    )
    along = 0.5e-3 + 0.6e-3 * gradients.directions[:, 0] ** 2

    def control(name, diffusivity, excluded=None):
        (folder := tmp_path / name).mkdir()
        signal = np.exp(-gradients.bvals * along * np.where(INFARCT.data, diffusivity, 1)[..., None])
        files = save_dwi(BRAIN.with_data(signal), gradients, folder)
        mask = save_volume(BRAIN, folder / "mask.nii")
        found = ExtractFeatures(**files, mask=mask, excluded=excluded, order=2, settings=2.0).compute(folder)
        return load_volume(found["features"], True), load_volume(found["contrast"], True)

    def centre_of_mean(*controls):
        scans = [(features, features.data[..., 0] > 0, Registration(np.eye(4))) for features, _ in controls]
        return site_features(scans, BRAIN.grid, np.zeros((2, 2))).energy.data[12, 12, 12, 0]

    healthy, ill = control("healthy", 1), control("ill", 0.4)
    masked = control("masked", 0.4, save_volume(INFARCT, tmp_path / "infarct.nii"))
    expected = centre_of_mean(healthy, healthy)
    assert centre_of_mean(healthy, ill) > 1.3 * expected
    assert centre_of_mean(healthy, masked) == pytest.approx(expected, rel=0.01)
    assert np.array_equal(masked[1].data[..., template.SCANNED] == 0, INFARCT.data)
