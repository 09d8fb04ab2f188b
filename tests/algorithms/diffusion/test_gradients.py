import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.gradients import Gradients, check_usable, count_directions, from_fsl
from smallvessel.algorithms.diffusion.series import PhaseEncoding, find_slice_axis
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Grid

SIX = harmonics.hemisphere(6)


def table(bvals, vectors):
    return from_fsl(np.array(bvals, float), np.array(vectors, float), np.diag([-2.0, 2, 2, 1]))


@pytest.mark.parametrize("first_axis", [2.0, -2.0])
def test_the_first_row_points_left_in_both_handednesses(first_axis):
    gradients, _ = from_fsl(np.array([1000.0]), np.array([[0.6, 0.8, 0]]), np.diag([first_axis, 2, 5, 1]))
    np.testing.assert_allclose(gradients.directions, [[-0.6, 0.8, 0]], atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_vectors_survive_any_affine(seed):
    rng, affine = np.random.default_rng(seed), np.eye(4)
    affine[:3, :3] = (
        Rotation.random(random_state=seed).as_matrix() * rng.uniform(1, 5, 3) * rng.choice([-1, 1], 3)
    )
    gradients = Gradients(np.full(6, 1000.0), SIX)
    back, _ = from_fsl(gradients.bvals, gradients.to_fsl(affine).T, affine)
    np.testing.assert_allclose(back.directions, SIX, atol=1e-12)


def test_shells_lose_their_jitter_but_not_real_differences():
    gradients, _ = table([5, 995, 2010, 1005, 1990, 60, 480, 520], [[1, 0, 0]] * 8)
    assert gradients.bvals.tolist() == [0, 1000, 2000, 1000, 2000, 0, 480, 520]
    assert [(s.b, s.indices.tolist()) for s in gradients.shells()] == [
        (500, [6, 7]),
        (1000, [1, 3]),
        (2000, [2, 4]),
    ]


def test_one_trace_volume_is_dropped_and_many_are_refused():
    assert table([0, 1000, 1000], [[0, 0, 0], [1, 0, 0], [0, 0, 0]])[1].tolist() == [True, True, False]
    with pytest.raises(InputError, match="no direction"):
        table([0, 1000, 1000], np.zeros((3, 3)))


def test_repeats_and_opposites_count_once():
    assert count_directions(np.vstack([SIX, -SIX, SIX])) == 6


ANGLES = np.linspace(0, np.pi, 8, endpoint=False)


@pytest.mark.parametrize(
    ("bvals", "vectors", "cause"),
    [
        ([1000] * 6, SIX, "no b0"),
        ([0] + [1] * 6, [[0, 0, 0], *SIX], "no volume is diffusion-weighted"),
        ([0] + [1000] * 9, [[0, 0, 0], *np.tile(np.eye(3), (3, 1))], "only 3 different"),
        ([0] + [1000] * 8, [[0, 0, 0], *np.c_[np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES]], "one plane"),
    ],
)
def test_unusable_tables(bvals, vectors, cause):
    with pytest.raises(InputError, match=cause):
        check_usable(table(bvals, vectors)[0])


def test_harmonics_are_orthonormal():
    basis = harmonics.basis(harmonics.hemisphere(5000), 6)
    np.testing.assert_allclose(basis.T @ basis * 4 * np.pi / 5000, np.eye(28), atol=0.01)
    assert [harmonics.supported_order(n) for n in (5, 6, 14, 15, 27, 28, 64)] == [0, 2, 2, 4, 4, 6, 8]


@pytest.mark.parametrize(
    ("shape", "spacing", "axis"),
    [((30, 128, 128), (5, 2, 2), 0), ((96, 96, 100), (2, 2, 2), 2), ((48, 82, 90), (2, 2, 2), 0)],
)
def test_the_slice_axis_follows_from_the_geometry(shape, spacing, axis):
    phase = PhaseEncoding(np.array([0, 1.0, 0]), True)
    assert find_slice_axis(Grid(shape, np.diag([*spacing, 1.0])), phase) == axis
