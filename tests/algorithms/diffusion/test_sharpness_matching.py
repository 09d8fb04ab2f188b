import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.diffusion.person_template import PersonTemplate, TensorVisit
from smallvessel.algorithms.diffusion.sharpness_matching import blurred, match_sharpness
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.image.warp import Warp

GRID = Grid((30, 30, 30), np.diag([2.0, 2, 2, 1]))
GRADIENTS = Gradients(np.r_[0, [1000.0] * 12], np.vstack([np.zeros(3), hemisphere(12)]))
MASK = np.pad(np.ones((24, 24, 24), bool), 3)


def test_a_point_spreads_by_the_covariance_in_the_worlds_axes():
    affine, covariance = np.diag([2.0, 1, 1.5, 1]), np.array([[9, 3, 0], [3, 6, 1], [0, 1, 7.0]])
    affine[:3] = Rotation.from_euler("z", 30, degrees=True).as_matrix() @ affine[:3]
    point = Volume(np.pad(np.ones((1, 1, 1)), 15)[..., None], affine)
    weights = blurred(point, covariance).data.ravel().clip(0)
    assert np.cov(point.grid.points().reshape(-1, 3).T, aweights=weights, bias=True) == pytest.approx(
        covariance, abs=0.05
    )


def head(sigma_voxels, anisotropy=1.0):
    """A texture of FA and of fibres, scanned with this blur."""
    fields = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(*GRID.shape, 4)), (2, 2, 2, 0))
    fields /= fields.std()
    fibres = fields[..., :3] * 0.3 + (1, 0, 0)
    along = (fibres @ GRADIENTS.directions.T) ** 2 / (fibres**2).sum(-1, keepdims=True)
    excess = anisotropy * 0.3 * (1 + np.tanh(fields[..., 3:]))
    signal = np.exp(-7e-4 * GRADIENTS.bvals * (1 + excess * (3 * along - 1)))
    dwi = Volume(ndimage.gaussian_filter(signal, (*sigma_voxels, 0)).astype(np.float32), GRID.affine)
    maps = fit_tensor(dwi, GRADIENTS, MASK)
    return TensorVisit(maps.fa, maps.md, MASK, MASK, Warp.from_affine(np.eye(4), GRID)), (dwi, GRADIENTS)


def peak_ratios(*heads):
    """Of the second visit's FA to the first's, where it is highest: as scanned, and matched."""
    visits, scans = zip(*heads, strict=True)
    person = PersonTemplate(visits[0].to_template, [visit.to_template for visit in visits])
    peaks = visits[0].fa.data + visits[1].fa.data > np.percentile(
        (visits[0].fa.data + visits[1].fa.data)[MASK], 80
    )
    return [
        second.fa.data[peaks].mean() / first.fa.data[peaks].mean()
        for first, second in (visits, match_sharpness(visits, person, scans))
    ]


def test_a_difference_in_blur_goes_and_a_fall_in_fa_stays():
    scanned, matched = peak_ratios(head((0.5, 0.5, 0.5)), head((0.5, 0.7, 0.9)))
    assert scanned < 0.98 and abs(1 - matched) < 0.3 * (1 - scanned)
    scanned, matched = peak_ratios(head((0.5, 0.5, 0.5)), head((0.5, 0.5, 0.5), anisotropy=0.95))
    assert 1 - matched == pytest.approx(1 - scanned, rel=0.1)
