"""The whole branch on simulated people, whose bundles, lesions and distortion are known."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.settings import (
    AtlasChoice,
    DiffusionSettings,
    PreprocessingSettings,
    TrackingSettings,
)
from smallvessel.algorithms.image.resample import downsample, regrid
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.bids_examples.diffusion import Artefacts, Protocol, scan_dwi, write_dwi
from smallvessel.bids_examples.diffusion_tissue import BUNDLES, LESION, WHITE, make_tissue
from smallvessel.interfaces.io.images import load_volume, save_volume, save_warp
from smallvessel.interfaces.io.tables import read_table
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.reports.diffusion import sections
from smallvessel.resources.marker_definitions import marker_definitions
from smallvessel.resources.template import template_array
from smallvessel.workflows.common.inputs import Scan, Session
from smallvessel.workflows.diffusion.session import init_diffusion_wf

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("diffusion")]
SLOPPY = DiffusionSettings(
    PreprocessingSettings(voxel_mm=3, sloppy=True), tracking=TrackingSettings(seed_spacing_mm=3)
)


class Results:
    def __init__(self, folder):
        self.output_dir, self.path = folder.output_dir, folder.find
        findings = Findings.merge(part.findings for part in folder.parts().values())
        self.markers, self.flags, self.notes = findings.markers, findings.flags, findings.notes

    def volume(self, name):
        return load_volume(self.path(name), series=True) if self.path(name) else None

    def strongest_edges(self):
        counts = np.triu(np.loadtxt(self.path("dwi/atlas-AAL90_meas-nos_relmat.dense.tsv")))
        names = [row["name"] for row in read_table(self.path("dwi/atlas-AAL90_nodes.tsv"))]
        strongest = np.argsort(-counts, axis=None)[: len(BUNDLES)]
        return {frozenset(names[node] for node in divmod(flat, 90)) for flat in strongest}


def saved(scan, stem):
    write_dwi(scan, stem)
    metadata = json.loads(stem.with_suffix(".json").read_text())
    return Scan(
        stem.with_suffix(".nii.gz"), stem.name, metadata, stem.with_suffix(".bval"), stem.with_suffix(".bvec")
    )


def process(session, root, settings=SLOPPY, pipelines=("diffusion", "connectome"), **anatomy):
    workflow = init_diffusion_wf(session, root / "out", settings, pipelines=pipelines)
    workflow.base_dir = str(root / "work")
    workflow.config["execution"] |= {"crashdump_dir": str(root), "crashfile_format": "txt"}
    workflow.get_node("inputnode").inputs.trait_set(**{name: str(path) for name, path in anatomy.items()})
    workflow.run()
    return Results(SessionFolder(root / "out", session.subject))


@pytest.fixture(scope="module")
def lesions():
    white = downsample(Volume(*template_array("WM")), 2)
    return white.with_data(
        (np.linalg.norm(white.grid.points() - [24, 18, 30], axis=-1) < 13) & (white.data > 0.9)
    )


@pytest.fixture(scope="module")
def tissue(lesions):
    return make_tissue(lesions=lesions)


@pytest.fixture(scope="module")
def with_anatomy(tissue, lesions, tmp_path_factory):
    """The T1w's header puts the head elsewhere, and the DWI's b-vectors have a flipped row."""
    root, pose = tmp_path_factory.mktemp("anatomy"), np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_euler("xz", [12, 20], degrees=True).as_matrix(), (40, -30, 25)
    t1w, brain = (downsample(Volume(*template_array(name)), 2) for name in ("T1w", "brain_mask"))
    images = {"t1w": t1w, "brain_mask": brain, "wmh_mask": lesions}
    files = {k: save_volume(Volume(v.data, pose @ v.affine), root / f"{k}.nii") for k, v in images.items()}
    coarse = regrid(t1w.grid, 6)
    files["to_template"] = save_warp(Warp.from_affine(pose, coarse), root / "to.nii")
    moved = replace(coarse, affine=pose @ coarse.affine)
    files["from_template"] = save_warp(Warp.from_affine(np.linalg.inv(pose), moved), root / "from.nii")
    scan = saved(
        scan_dwi(tissue.signal, Protocol(directions=20), Artefacts(distortion_mm=5)), root / "sub-1_dwi"
    )
    np.savetxt(scan.bvec, np.loadtxt(scan.bvec) * [[1], [1], [-1]])
    settings = DiffusionSettings(
        replace(SLOPPY.preprocessing, fix_bvecs=True),
        tracking=replace(SLOPPY.tracking, save_streamlines=True),
        atlases=(AtlasChoice(), AtlasChoice("Schaefer100")),
    )
    untimed = Scan(save_volume(brain, root / "sub-1_phasediff.nii"), "", {"EchoTime1": 0.005})
    return process(Session("1", dwi=(scan,), fieldmaps=(untimed,)), root, settings, **files)


def test_the_known_bundles_are_the_strongest_edges(with_anatomy):
    assert with_anatomy.strongest_edges() == set(map(frozenset, BUNDLES))
    assert any("x, y, -z" in note for note in with_anatomy.notes)
    # Outside its bundles the simulated brain has few connections to share among a hundred regions.
    assert set(with_anatomy.flags) <= {"sparse_network_schaefer100"}


def test_markers_match_the_simulation(with_anatomy):
    markers = with_anatomy.markers
    assert markers["wmh_md"] == pytest.approx(LESION[1], rel=0.1)
    assert markers["nawm_md"] == pytest.approx(WHITE[1], rel=0.06)
    assert markers["dwi_drift_percent"] == pytest.approx(100 * Artefacts.drift, abs=0.5)
    assert markers["dwi_distortion_correction"] == "t1w"
    assert any("phasediff.nii was not used" in note and "EchoTime2" in note for note in with_anatomy.notes)
    assert {name.removesuffix("_schaefer100") for name in markers} <= set(marker_definitions())
    assert markers["global_efficiency_fa"] != markers["global_efficiency_fa_schaefer100"]


def test_published_files_agree_with_the_markers(with_anatomy):
    md = with_anatomy.volume(
        "dwi/space-MNI152NLin2009cAsym_model-tensor_param-md_desc-skeleton_dwimap.nii.gz"
    ).data
    assert np.ptp(np.percentile(md[md > 0], [5, 95])) == pytest.approx(with_anatomy.markers["psmd"], rel=1e-4)
    streamlines = nib.streamlines.load(with_anatomy.path("dwi/streamlines.tck")).streamlines
    assert len(streamlines) == with_anatomy.markers["streamline_count"]
    assert np.loadtxt(with_anatomy.path("dwi/atlas-Schaefer100_meas-fa_relmat.dense.tsv")).shape == (100, 100)


def test_the_bundle_through_the_wmh_has_its_share_there(with_anatomy):
    shares = np.loadtxt(with_anatomy.path("dwi/atlas-AAL90_meas-wmh_relmat.dense.tsv"))
    names = [row["name"] for row in read_table(with_anatomy.path("dwi/atlas-AAL90_nodes.tsv"))]
    right, left = (shares[names.index(f"Frontal_Inf_Tri_{s}"), names.index(f"Angular_{s}")] for s in "RL")
    assert left == 0
    assert 0.02 < right < 0.2
    assert with_anatomy.markers["tracking_method"] == "two-tissue"
    assert with_anatomy.markers["wmh_free_water"] > with_anatomy.markers["nawm_free_water"] + 0.2


def test_the_released_files_and_columns_are_written(with_anatomy, broken_promises):
    markers = {"sub-X/sub-X_markers.tsv": list(with_anatomy.markers)}
    assert not broken_promises("diffusion", with_anatomy.output_dir, markers)


def test_the_report_shows_every_stage(with_anatomy):
    assert [len(section.figures) for section in sections(with_anatomy)] == [2, 3, 3]


def test_half_a_brain_with_a_fieldmap_is_corrected_and_gives_no_markers(tissue, tmp_path):
    scans = []
    for name, back, count in (("sub-1_dwi", False, 12), ("sub-1_epi", True, 0)):
        scan = scan_dwi(
            tissue.signal, Protocol(directions=count, b0s=1, reversed_phase=back), Artefacts(distortion_mm=6)
        )
        upper = tuple(slice(size // 2 * (axis == 2), size) for axis, size in enumerate(scan.dwi.grid.shape))
        scans.append(saved(replace(scan, dwi=scan.dwi.cropped(upper)), tmp_path / name))
    np.savetxt(scans[0].bvec, np.loadtxt(scans[0].bvec)[[1, 0, 2]])
    session = Session("1", dwi=(scans[0],), fieldmaps=(replace(scans[1], bval=None, bvec=None),))
    settings = replace(SLOPPY, tracking=replace(SLOPPY.tracking, method="single-tissue"))
    results = process(session, tmp_path, settings)
    assert results.markers["tracking_method"] == "single-tissue"
    assert results.path("dwi/atlas-AAL90_meas-wmh_relmat.dense.tsv") is None
    assert results.markers["dwi_distortion_correction"] == "reversed"
    assert {"dwi_coverage", "bvec_axes"} <= set(results.flags)
    assert 0.4 < results.markers["dwi_coverage"] < 0.75
    assert [results.markers[name] for name in ("psmd", "wm_fa", "global_efficiency_fa")] == [None] * 3
    assert np.loadtxt(results.path("dwi/atlas-AAL90_meas-nos_relmat.dense.tsv")).shape == (90, 90)
    assert results.path("dwi/streamlines.tck") is None


def test_a_preprocessed_scan_is_left_as_it_is(tissue, tmp_path):
    scan = scan_dwi(tissue.signal, Protocol(b=2000, directions=6, b0s=1), Artefacts(0, 0, 0))
    given = saved(scan, tmp_path / "sub-1_desc-preproc_dwi")
    results = process(
        Session("1", dwi=(given,), preprocessed_dwi=(given,)), tmp_path, pipelines=["diffusion"]
    )
    assert results.markers["dwi_preprocessing"] == "derivatives"
    assert "dwi_motion_mean_mm" not in results.markers
    assert set(results.flags) == {"tensor_high_b"}
    assert results.volume("dwi/desc-preproc_dwi.nii.gz").data.max() == pytest.approx(
        scan.dwi.data.max(), rel=1e-3
    )
    assert results.path("dwi/atlas-AAL90_nodes.tsv") is None
