"""The diffusion nodes of the change pipeline, with known values in place of the shared skeleton."""

import numpy as np
import pytest

from smallvessel.algorithms.diffusion.longitudinal import SharedSkeleton
from smallvessel.interfaces.change.pairs import load_pairs
from smallvessel.interfaces.diffusion import change
from smallvessel.resources.marker_definitions import marker_definitions

RAMP = np.linspace(0, 1, 101)
FACTS = dict.fromkeys(change.SESSION_MARKERS, 1000) | {"Manufacturer": "A"}


@pytest.fixture
def compare(tmp_path, monkeypatch):
    def run(facts, share=0.9, fa=(RAMP, RAMP)):
        md = np.array([6e-4 + 2e-4 * RAMP, 6e-4 + 3e-4 * RAMP])
        shared = SharedSkeleton({"md": md, "fa": np.array(fa), "free_water": 100 * md}, share, np.zeros(2))
        monkeypatch.setattr(change.CompareDiffusion, "_project", lambda *_: shared)
        pairs = [["c", "b"], ["c", "a"]][-len(facts) + 1 :]
        step = change.CompareDiffusion(visits={label: {} for label in facts}, facts=facts, pairs=pairs)
        return [pair.findings for pair in load_pairs(step.compute(tmp_path)["pairs"])]

    return run


def test_each_end_is_its_own_visits_and_a_thin_slab_leaves_the_others(compare):
    thin, whole = compare({"c": FACTS, "b": FACTS | {"skeleton_md": None}, "a": FACTS})
    assert set(thin.markers.values()) == {None} and "n/a at ses-b" in thin.notes[0]
    ends = [whole.markers[f"psmd_{end}"] for end in ("from", "to", "change")]
    assert ends == pytest.approx([2.7e-4, 1.8e-4, -0.9e-4]) and not whole.flags
    assert set(whole.markers) <= set(marker_definitions())


def test_unlike_scans_are_flagged_and_their_free_water_is_not_compared(compare):
    other = FACTS | {"Manufacturer": "B", "tensor_b_value": 1200, "free_water_shells": "b1200"}
    (found,) = compare({"c": FACTS, "a": other}, fa=(RAMP, RAMP[::-1]))
    assert "A to B; tensor_b_value goes from 1000 to 1200" in found.flags["dwi_protocol_changed"]
    assert "dwi_poor_alignment" in found.flags
    assert found.markers["skeleton_free_water_to"] is None and found.markers["psmd_to"]


def test_visits_that_hardly_overlap_get_a_note_and_no_number(compare):
    (found,) = compare({"c": FACTS, "a": FACTS}, share=0.3)
    assert found.markers["psmd_from"] is None and found.notes == [found.flags["dwi_little_overlap"]]
