import numpy as np
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.lesions import mask_digest
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, save_volume
from smallvessel.interfaces.io.ratings import Clicks
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.review.clicks import ApplyClicks

X = np.indices((16, 3, 3))[0]
WMH, EXCLUDED = (X < 7) | (X == 10) | (X == 14), X == 3  # the user's exclusion cuts the first lesion in two
SEEN = mask_digest(WMH & ~EXCLUDED)


def apply(folder, clicks):
    images = {"mask": WMH, "probability": 0.2 + 0.7 * WMH, "lesion_mask": EXCLUDED, "original": 1.0 * X}
    files = {
        name: save_volume(Volume(data, np.eye(4)), folder / f"in_{name}.nii") for name, data in images.items()
    }
    outputs = ApplyClicks(clicks=[clicks], **files).compute(folder)
    return outputs, Findings.load(outputs["findings"])


def test_the_lesions_that_the_rater_saw_are_taken_out(tmp_path):
    outputs, findings = apply(tmp_path, Clicks(SEEN, ("5x1x1",), ("10x0x0",)))
    assert (load_mask(outputs["mask"]).data == ((X < 4) | (X == 14))).all()
    assert (load_mask(outputs["infarcts"]).data == (X == 10)).all()
    assert (load_labels(outputs["removed"]).data == np.isin(X, (4, 5, 6)) + 2 * (X == 10)).all()
    assert np.unique(X[load_volume(outputs["probability"]).data == 0]).tolist() == [4, 5, 6, 7, 9, 10, 11]
    assert "0.027 ml of false lesions and 0.009 ml of infarcts" in findings.notes[0]


def test_clicks_on_another_mask_lapse_with_a_note(tmp_path):
    outputs, findings = apply(tmp_path, Clicks(mask_digest(WMH), ("5x1x1",)))
    assert (load_mask(outputs["mask"]).data == WMH).all()
    assert "were not applied" in findings.notes[0] and not findings.details


def test_a_mark_beside_every_lesion_is_refused(tmp_path):
    with pytest.raises(InputError, match="8x1x1, where this WMH mask has no lesion"):
        apply(tmp_path, Clicks(SEEN, ("8x1x1",)))
