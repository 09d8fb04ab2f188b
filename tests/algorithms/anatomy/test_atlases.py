"""The shipped atlases, against places that any textbook gives."""

import numpy as np
import pytest

from smallvessel.algorithms.anatomy.labels import Territory
from smallvessel.algorithms.image.resample import regrid, sample
from smallvessel.interfaces.io.template import load_tracts, template_volume


def test_tracts_lie_on_their_own_side_and_in_their_place():
    tracts = load_tracts()
    points = regrid(tracts.packed.grid, 3).points().reshape(-1, 3)
    inside = tracts.membership(points)
    assert inside.shape == (len(points), 64)
    assert np.array_equal(tracts.counts(points), inside.sum(0))
    centres = {name: points[held].mean(0) for name, held in zip(tracts.names, inside.T, strict=True)}
    assert all(centre[0] < 0 for name, centre in centres.items() if name.endswith("_L"))
    assert all(centre[0] > 0 for name, centre in centres.items() if name.endswith("_R"))
    assert (
        centres["Corpus_Callosum_Forceps_Minor"][1] > 20 > -50 > centres["Corpus_Callosum_Forceps_Major"][1]
    )
    internal_capsule = tracts.membership(np.array([[-22.0, -16, 6]]))[0]
    assert internal_capsule[tracts.names.index("Corticospinal_Tract_L")]


@pytest.mark.parametrize(
    ("point", "territory"),
    [
        ((8, 20, 45), Territory.ACA),
        ((50, -20, 20), Territory.MCA),
        ((26, 0, 2), Territory.MCA),  # the putamen
        ((10, -85, 5), Territory.PCA),
        ((12, -20, 8), Territory.PCA),  # the thalamus
        ((5, -25, -32), Territory.VERTEBROBASILAR),
        ((30, -62, -38), Territory.VERTEBROBASILAR),
    ],
)
def test_arterial_territories(point, territory):
    both_sides = np.array([point, point], float) * [[1, 1, 1], [-1, 1, 1]]
    assert list(sample(template_volume("territories"), both_sides, 0)) == [territory] * 2
