"""Field maps, from the stored files to the displacement, against the simulation's truth."""

from dataclasses import replace

import numpy as np
import pytest

from smallvessel.algorithms.diffusion.fieldmap import smooth_and_extend
from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.series import PhaseEncoding, Series
from smallvessel.algorithms.image.resample import downsample, sample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.bids_examples.diffusion import Artefacts, Protocol, displacement, scan_dwi
from smallvessel.bids_examples.diffusion_tissue import make_tissue
from smallvessel.bids_examples.fieldmap import FORMS, scan_fieldmap, write_fieldmap
from smallvessel.interfaces.diffusion.fieldmaps import field_from_maps
from smallvessel.interfaces.io.fieldmaps import Fieldmap, UnusableFieldmapError, load_field
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.resources.template import template_array

PEAK_MM, MM_PER_HZ = 8, 0.03  # 267 Hz at the peak, so the phase wraps
FRONTWARDS = np.array([0.0, 1.0, 0.0])


def read_folder(folder):
    images = {path.name[:-7].rpartition("_")[2]: str(path) for path in folder.glob("*.nii.gz")}
    return Fieldmap(images, {suffix: read_json(f"{path[:-7]}.json") for suffix, path in images.items()})


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    head = downsample(Volume(*template_array("T1w")), 3.5)
    echoes = scan_fieldmap(head, lambda points: displacement(points, PEAK_MM) / MM_PER_HZ, voxel_mm=3.5)
    root = tmp_path_factory.mktemp("fmap")
    for form in FORMS:
        write_fieldmap(echoes, root / form / "sub-1", form)
    return {form: read_folder(root / form) for form in FORMS}


@pytest.fixture(scope="module")
def error_mm():
    brain = Volume(*template_array("brain_mask"))
    points = np.argwhere(brain.data > 0)[::101] @ brain.affine[:3, :3].T + brain.affine[:3, 3]
    truth = displacement(points, PEAK_MM)
    return lambda field, scale=1: np.sqrt(np.mean((scale * sample(field, points, extend=True) - truth) ** 2))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_field(maps, error_mm, form):
    measured = load_field(maps[form])
    assert measured.hz.data.max() > 240
    assert error_mm(smooth_and_extend(measured), MM_PER_HZ) < 0.15


@pytest.mark.parametrize(
    ("form", "suffix", "sidecar", "words"),
    [
        ("phasediff", "phasediff", {"EchoTime1": 0.005}, "lacks EchoTime2"),
        ("phasediff", "phasediff", {"EchoTime1": 5.19, "EchoTime2": 7.65}, "EchoTime1 is 5.19"),
        ("phases", "phase2", {}, "phase2 image lacks EchoTime"),
        ("phases", "phase2", {"EchoTime": 0.00519}, "same EchoTime"),
        ("fieldmap", "fieldmap", {}, "lacks Units"),
        ("phasediff", "magnitude1", None, "no magnitude"),
        ("phases", "phase1", None, "_phase1 and"),
    ],
)
def test_what_a_map_lacks_is_named(maps, form, suffix, sidecar, words):
    images = {name: path for name, path in maps[form].images.items() if name != suffix or sidecar is not None}
    with pytest.raises(UnusableFieldmapError, match=words):
        load_field(Fieldmap(images, maps[form].metadata | {suffix: sidecar}))


def test_a_real_phase_difference_gives_a_smooth_field(real_data):
    fieldmap = read_folder(real_data / "fieldmap")
    measured = load_field(fieldmap)
    steps = np.diff(np.where(measured.mask, measured.hz.data, np.nan), axis=0)
    assert np.nanpercentile(np.abs(steps), 99.9) < 100  # a wrap would be 407 Hz
    assert abs(np.median(measured.hz.data[measured.mask])) < 50


@pytest.fixture(scope="module")
def correct():
    protocol = Protocol(directions=1, b0s=1, voxel_mm=4)
    scan = scan_dwi(make_tissue().signal, protocol, Artefacts(0, 0, 0, PEAK_MM))
    series = Series(scan.dwi, scan.gradients, np.zeros(2, int), 2, name="sub-1_dwi.nii.gz")
    images = [series.mean_b0(), series.mean_weighted()]
    mask = brain_mask(*images)

    def run(fieldmaps, direction=FRONTWARDS, signed=True, mm_per_hz=MM_PER_HZ):
        findings, stated = Findings(), replace(series, phase=PhaseEncoding(direction, signed, mm_per_hz))
        return field_from_maps(fieldmaps, stated, images, mask, findings), findings

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sign", "signed", "flags"), [(1, True, []), (-1, True, ["fieldmap_sign"]), (-1, False, [])]
)
def test_the_anatomy_settles_the_sign(maps, correct, error_mm, sign, signed, flags):
    broken = replace(maps["fieldmap"], metadata={"fieldmap": {}})
    field, findings = correct([broken, maps["phasediff"]], sign * FRONTWARDS, signed)
    assert error_mm(field, sign) < 0.3
    assert list(findings.flags) == flags and "lacks Units" in findings.notes[0]


@pytest.mark.slow
def test_a_map_that_cannot_correct_this_scan_gives_way(maps, correct):
    field, findings = correct([maps["phasediff"]], mm_per_hz=None)
    assert field is None and "lacks TotalReadoutTime" in findings.notes[0]
    field, findings = correct([maps["phasediff"]], direction=np.array([1.0, 0, 0]))
    assert field is None and list(findings.flags) == ["fieldmap_mismatch"]
