"""One scan as a visit, at a third of a session's cost.

These are the app's own steps with `--wmh-method cnn`, but the template is only moved onto the head, and not
registered. That gives the alignment of two visits a worse start than it has in the app.
"""

import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from smallvessel.algorithms.anatomy.labelling import label_anatomy
from smallvessel.algorithms.change.visit import Visit
from smallvessel.algorithms.image.resample import regrid
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.anatomy.preparation import CorrectBias, ExtractBrain
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume
from smallvessel.interfaces.io.template import load_template
from smallvessel.interfaces.wmh.network import SegmentRegions, SegmentWMH

_Kept = TypeVar("_Kept")
_template = cache(load_template)


def kept(path: Path, make: Callable[[], _Kept]) -> _Kept:
    """What `make` returns, from an earlier run if there was one."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def measure_visit(flair: Path, folder: Path, segment: bool = True) -> Visit:
    """Without `segment`, it has no WMH."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (regions := folder / "regions.nii.gz").exists():
        SegmentRegions(flair=flair).compute(folder)
    icv_file = ExtractBrain(scan=flair, contrast="FLAIR", regions=regions).compute(folder)["icv_mask"]
    corrected = CorrectBias(scan=flair, icv_mask=icv_file, regions=regions).compute(folder)["corrected"]
    scan, icv, template = load_volume(corrected), load_mask(icv_file), _template()
    back = Warp.from_affine(np.linalg.inv(_onto(icv)), regrid(scan.grid, 8))
    labels = label_anatomy(scan, "FLAIR", icv, template, back, load_labels(regions))
    wmh, probability = np.zeros(scan.shape, bool), None
    if segment:
        found = SegmentWMH(flair=flair, regions=regions).compute(folder)
        wmh, probability = load_mask(found["mask"]).data, load_volume(found["probability"]).data.round(3)
    return Visit(scan, wmh, labels.tissues, labels.structures, labels.lobes, template_on(icv), probability)


def template_on(icv: Volume) -> Warp:
    return Warp.from_affine(_onto(icv), regrid(_template().icv.grid, 8))


def _onto(icv: Volume) -> np.ndarray:
    move = np.eye(4)
    move[:3, 3] = _centre(icv) - _centre(_template().icv)
    return move


def _centre(mask: Volume) -> np.ndarray:
    return transform_points(mask.affine, np.argwhere(mask.data).mean(0))
