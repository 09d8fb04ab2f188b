import numpy as np
import pytest

from smallvessel.algorithms.image.volume import Volume
from smallvessel.bids_examples.diffusion import Protocol
from smallvessel.interfaces.diffusion.free_water import FitFreeWater
from smallvessel.interfaces.io.gradients import save_dwi
from smallvessel.interfaces.io.images import save_volume
from smallvessel.interfaces.publishing.findings import Findings


@pytest.mark.parametrize(
    ("more", "markers", "noted"),
    [
        ((), ("1000x20", "single-shell", "b1000"), False),
        (((1990, 30),), ("1000x20 2000x30", "multi-shell", "b1000+2000"), False),
        (((1200, 30),), ("1000x20 1200x30", "single-shell", "b1000+1200"), True),
        (((3000, 30),), ("1000x20 3000x30", "single-shell", "b1000"), True),
    ],
)
def test_the_method_is_recorded_and_a_fall_back_is_noted(tmp_path, more, markers, noted):
    gradients = Protocol(directions=20, more_shells=more).gradients()
    dwi = Volume(np.tile(500 * np.exp(-8e-4 * gradients.bvals), (4, 4, 4, 1)), np.eye(4))
    mask = save_volume(dwi.with_data(np.ones((4, 4, 4), bool)), tmp_path / "mask.nii")
    outputs = FitFreeWater(**save_dwi(dwi, gradients, tmp_path), mask=mask).compute(tmp_path)
    findings = Findings.load(outputs["findings"])
    assert (
        tuple(findings.markers[name] for name in ("dwi_shells", "free_water_method", "free_water_shells"))
        == markers
    )
    assert ("tissue_md" in outputs) == (markers[1] == "multi-shell")
    assert any("too close, too high" in note for note in findings.notes) == noted
