import numpy as np
import pytest

from smallvessel.algorithms.diffusion.series import PhaseEncoding, Series
from smallvessel.bids_examples.diffusion import Artefacts, Protocol, scan_dwi
from smallvessel.bids_examples.diffusion_tissue import make_tissue


@pytest.fixture(scope="session")
def tissue():
    return make_tissue()


@pytest.fixture(scope="session")
def as_series():
    def convert(scan):
        direction = np.array([0.0, -1.0 if scan.protocol.reversed_phase else 1.0, 0.0])
        return Series(
            scan.dwi, scan.gradients, np.zeros(len(scan.gains), int), 2, PhaseEncoding(direction, True)
        )

    return convert


@pytest.fixture(scope="session")
def still_scan(tissue):
    return scan_dwi(tissue.signal, Protocol(directions=14, b0s=1), Artefacts(0, 0, 0))


@pytest.fixture(scope="session")
def fibre_signal():
    """The signal of tensors with these axes, for each gradient."""

    def signal(axes, gradients, axial=1.7e-3, radial=0.3e-3):
        return np.exp(-gradients.bvals * (radial + (axial - radial) * (axes @ gradients.directions.T) ** 2))

    return signal
