import networkx
import numpy as np
import pytest

from smallvessel.algorithms.wmh.lesions import find_lesions, lesions_at, mask_digest


@pytest.mark.parametrize("seed", range(4))
def test_each_name_finds_its_whole_lesion_and_no_other(seed):
    mask = np.random.default_rng(seed).random((9, 8, 7)) < 0.08
    voxels = np.argwhere(mask)
    touching = networkx.from_numpy_array(np.abs(voxels[:, None] - voxels).max(-1) <= 1)
    truth = {frozenset(map(tuple, voxels[list(group)])) for group in networkx.connected_components(touching)}
    lesions = find_lesions(mask)
    found = [lesions_at(mask, [name])[0] for name in lesions.names]
    assert {frozenset(map(tuple, np.argwhere(one))) for one in found} == truth
    assert all((one == (lesions.labels == number)).all() for number, one in enumerate(found, 1))
    assert list(lesions.voxel_counts) == sorted(map(len, truth), reverse=True)
    assert len({mask_digest(one) for one in found}) == len(truth)


def test_a_voxel_in_no_lesion_removes_nothing():
    mask = np.zeros((3, 3, 3), bool)
    assert find_lesions(mask).names == []
    mask[2, 2, 2] = True
    chosen, missed = lesions_at(mask, ["0x0x0", "9x0x0"])
    assert not chosen.any() and missed == ["0x0x0", "9x0x0"]
