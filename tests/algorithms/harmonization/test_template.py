import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.algorithms.harmonization.template import (
    LEAST_SIMILARITY,
    ORDER_2,
    average,
    contrast,
    find_pose,
    register_scan,
)
from smallvessel.algorithms.image.resample import downsample, sample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Registration
from smallvessel.interfaces.io.diffusion_template import load_target

SETTINGS = TemplateSettings(voxel_mm=4.0)


@pytest.fixture(scope="module")
def template():
    channels = downsample(load_target().channels, 4.0)
    return channels.with_data(
        np.concatenate([channels.data[..., ::-1], np.ones((*channels.grid.shape, 1))], -1)
    )


def bend(points):
    return points + 4 * np.sin(points[..., [1, 2, 0]] / 22)


def test_a_turned_bent_and_cut_head_is_registered(template, tmp_path):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xz", [15, 50], degrees=True).as_matrix()
    grid = template.grid.cropped((slice(-6, 48), slice(-2, 52), slice(0, 33)))
    scan = Volume(sample(template, bend(transform_points(turn, grid.points())), extend=True), grid.affine)
    pose = find_pose(scan, load_target())
    match = register_scan(scan, pose, template, SETTINGS, tmp_path)
    white = template.data[..., ORDER_2] > 0.3

    def error(registration):
        found = bend(
            transform_points(turn, registration.to_fixed(template.grid).source_points(template.grid))
        )
        return np.linalg.norm(found - template.grid.points(), axis=-1)[white].mean()

    assert error(match.registration) < min(SETTINGS.voxel_mm / 2, 0.75 * error(Registration(pose)))
    assert match.similarity > 0.9
    assert not list(tmp_path.iterdir())


def test_contrast_alone_deforms_nothing(template, tmp_path):
    noisy = template.with_data(template.data.copy())
    noisy.data[..., ORDER_2] = 0.8 * np.hypot(template.data[..., ORDER_2], 0.15 * template.data[..., 0])
    field = register_scan(noisy, np.eye(4), template, SETTINGS, tmp_path).registration.forward
    slopes = np.stack(np.gradient(field.data, 8.0, axis=(0, 1, 2)), -1)
    white = downsample(template, 8.0).data[..., ORDER_2] > 0.3
    assert np.linalg.det(slopes + np.eye(3))[white].mean() == pytest.approx(1, abs=0.03)


def test_an_image_of_noise_is_known_for_a_bad_match(template, tmp_path):
    noise = template.with_data(template.data.copy())
    noise.data[..., ORDER_2] = np.random.default_rng(0).uniform(0, 0.5, template.grid.shape)
    quick = TemplateSettings(4.0, iterations=(10, 3))
    assert register_scan(noise, np.eye(4), template, quick, tmp_path).similarity < LEAST_SIMILARITY


def test_the_template_moves_to_the_mean_shape(template):
    def shifted(voxels):
        field = template.with_data(np.full(template.shape, [4 * voxels, 0, 0], np.float32))
        return template.with_data(np.roll(template.data, voxels, 0)), Registration(np.eye(4), field)

    for reshape, voxels in ((False, 0), (True, 1)):
        mean = average(map(shifted, (0, 2)), template.grid, reshape)
        np.testing.assert_allclose(mean.data[3:-3], shifted(voxels)[0].data[3:-3], atol=1e-4)


def test_a_cut_scan_does_not_dim_the_template(template):
    cut = template.with_data(template.data * (template.grid.points()[..., 2:] < 20))
    mean = average([(scan, Registration(np.eye(4))) for scan in (template, cut)], template.grid, False)
    np.testing.assert_allclose(mean.data[..., :2], template.data[..., :2], atol=1e-4)


def test_a_scan_without_signal_is_refused():
    mask = np.ones((8, 8, 8), bool)
    with pytest.raises(InputError, match="no diffusion signal"):
        contrast(Volume(np.zeros((8, 8, 8, 2), np.float32), np.eye(4)), mask, mask)
