import ants
import numpy as np
import pytest

from smallvessel.algorithms.image.ants_hooks import pointer, run_registration


def blob(centre):
    distance = np.linalg.norm(np.indices((20, 20, 20)).T - centre, axis=-1).T
    return ants.from_numpy(np.exp(-(distance**2) / 18).astype(np.float32))


def shift_found(fixed, moving):
    stage = ["-t", "Translation[0.5]", "-m", f"MeanSquares[{fixed},{moving},1,0]"]
    run_registration(["-d", "3", "-o", "out", "--float", "1", *stage, "-c", "40", "-f", "1", "-s", "0"])
    return ants.read_transform("out0GenericAffine.mat").parameters[-3:]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_command_line_is_run_and_its_failure_raised():
    ants.image_write(blob((9, 9, 9)), "fixed.nii")
    ants.image_write(blob((11, 9, 8)), "moving.nii")
    assert shift_found("fixed.nii", "moving.nii") == pytest.approx((2, 0, -1), abs=0.2)
    with pytest.raises(RuntimeError):
        run_registration(["-d", "3", "-o", "out"])


def test_a_pointer_stands_for_an_image():
    fixed, moving = blob((9, 9, 9)), blob((9, 11, 10))
    assert shift_found(pointer(fixed), pointer(moving)) == pytest.approx((0, 2, 1), abs=0.2)
