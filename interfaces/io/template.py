"""The shipped template, in memory."""

import numpy as np

from smallvessel.algorithms.anatomy.template import Template
from smallvessel.algorithms.anatomy.tracts import Tracts
from smallvessel.algorithms.image.volume import Volume
from smallvessel.resources.template import TISSUES, TRACT_NAMES_FILE, template_array


def template_volume(name: str) -> Volume:
    return Volume(*template_array(name))


def load_tracts() -> Tracts:
    """The 64 tracts of HCP1065."""
    return Tracts(tuple(TRACT_NAMES_FILE.read_text().split()), template_volume("tracts"))


def load_template() -> Template:
    t1w = template_volume("T1w")
    tissues = t1w.with_data(np.stack([template_array(name)[0] for name in TISSUES], -1))
    return Template(t1w, tissues, *map(template_volume, ("brain_mask", "icv_mask", "structures", "lobes")))
