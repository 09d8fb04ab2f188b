"""Which of a session's files are read, and that each one passed over is named."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.dwi_runs import read_header
from smallvessel.pipelines.dataset.images import find_images
from smallvessel.pipelines.dataset.sessions import build_session, runnable_labels
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.workflows.diffusion.session import check_session, session_runs

BVALS = np.array([0] + [1000] * 8)
VECTORS = np.vstack([np.zeros(3), hemisphere(8)])
ALL = ("wmh", "diffusion")


class Dataset:
    """One subject. Names come without sub-1_ and without their extension."""

    def __init__(self, root):
        self.bids, self.derived, self.filter_file = root / "bids", root / "derived", None

    def image(self, name, shape=(9, 9, 9), mm=(20, 20, 20), root=None, **sidecar):
        folder, _, name = name.partition("/")
        path = (root or self.bids) / f"sub-1/{folder}/sub-1_{name}.nii.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(np.ones(shape, np.uint8), np.diag([*mm, 1.0])), path)
        if sidecar:
            beside(path, "json").write_text(json.dumps(sidecar))
        return path

    def dwi(self, name="dwi", **more):
        path = self.image(f"dwi/{name}", (9, 9, 9, 9), **more)
        np.savetxt(beside(path, "bval"), BVALS[None])
        np.savetxt(beside(path, "bvec"), VECTORS.T)
        return path

    def filter(self, **filters):
        self.filter_file = self.bids / "filter.json"
        self.filter_file.write_text(json.dumps(filters))

    def session(self, pipelines=ALL, **more):
        derived = (self.derived,) * self.derived.exists()
        folders = self.bids, self.bids.with_name("out"), self.bids.with_name("work")
        run = RunSettings(*folders, derivatives=derived, filter_file=self.filter_file, validate=False)
        (files,) = find_images(run)
        session = build_session(files, *runnable_labels(files, run, pipelines), run, pipelines, **more)
        assert all(path.is_file() for path in session.files)
        if session.dwi:
            check_session(session, ["diffusion"])
        return session


def beside(image, extension):
    return Path(f"{str(image).removesuffix('.nii.gz')}.{extension}")


def drop(*paths):
    """As `datalad drop` leaves a file."""
    for path in paths:
        path.unlink()
        path.symlink_to("../.git/annex/objects/absent")


def paths(scans):
    return [scan.path for scan in scans]


def named(path, session):
    return any(path.name in note for note in session.notes)


@pytest.fixture
def data(tmp_path):
    return Dataset(tmp_path)


@pytest.mark.parametrize("shape", [(90, 90, 18), (30, 90, 90), (90, 25, 90), (90, 90, 52)])
def test_a_whole_brain_comes_before_a_finer_slab(data, shape):
    whole = data.image("anat/run-1_FLAIR", (90, 90, 19), (2, 2, 7))
    slab = data.image("anat/run-2_FLAIR", shape, (2, 2, 2))
    assert data.session().flair.path == whole and named(slab, data.session())
    fine = data.image("anat/acq-3d_FLAIR", (90, 90, 62), (2, 2, 2))
    assert data.session().flair.path == fine


def write_head(path, mm, slab=None, fill=0, seed=0):
    """A noisy ellipsoid in a box of 200 mm. `slab` is the normal of the 40 mm that are kept."""
    points = np.moveaxis(np.mgrid[tuple(slice(-100, 100, side) for side in mm)], 0, -1)
    voxels = 300.0 * (np.linalg.norm(points / (65, 80, 60), axis=-1) < 1)
    voxels = np.hypot(*np.random.default_rng(seed).normal([voxels, 0 * voxels], 10))
    if slab:
        voxels[abs(points @ slab) > 20] = fill
    nib.save(nib.Nifti1Image(voxels.round().astype(np.float32), np.diag([*mm, 1.0])), path)
    return path


@pytest.mark.parametrize("slice_mm", [4, 7])
@pytest.mark.parametrize(
    "normal, fill", [((0, 0, 1), 0), ((1, 0, 0), np.nan), ((0, 0.8, 0.6), 0), ((0, 0, 1), -1000)]
)
def test_a_slab_that_was_padded_to_a_whole_grid_is_still_a_slab(data, slice_mm, normal, fill):
    whole = write_head(data.image("anat/run-1_FLAIR"), (4, 4, slice_mm))
    slabs = [write_head(data.image(f"anat/run-{n}_FLAIR"), (4, 4, 4), normal, fill) for n in (2, 3)]
    session = data.session()
    assert session.flair.path == whole and all(named(slab, session) for slab in slabs)


def test_a_blank_repeat_is_passed_over_and_true_repeats_are_chosen_unread(data, monkeypatch):
    first, last = (write_head(data.image(f"anat/run-{n}_FLAIR"), (4, 4, 4), seed=n) for n in (1, 2))
    with monkeypatch.context() as patch:
        patch.delattr("smallvessel.interfaces.io.nifti.read_array")
        assert data.session().flair.path == last
    nib.save(nib.Nifti1Image(np.zeros((50, 50, 50), np.float32), np.diag([4, 4, 4, 1.0])), last)
    assert data.session().flair.path == first


@pytest.mark.parametrize(
    "names",
    [
        ["echo-1_T1w", "echo-2_T1w", "echo-10_T1w"],
        ["rec-RMS_T1w", "echo-1_T1w", "echo-4_T1w"],
        ["run-2_echo-1_T1w", "run-1_echo-1_T1w", "run-2_echo-2_T1w"],
        ["echo-2_T1w", "echo-3_T1w"],
    ],
)
def test_the_combined_or_first_echo_is_taken(data, names):
    data.image("anat/FLAIR")
    first, *_ = [data.image(f"anat/{name}") for name in names]
    assert data.session().t1w.path == first


@pytest.mark.parametrize("with_plain", [True, False])
def test_the_scan_that_dcm2niix_regridded_is_used(data, with_plain):
    if with_plain:
        data.image("anat/FLAIR")
    regridded = data.image("anat/FLAIR_Eq_1")
    data.filter(flair={"suffix": "FLAIR"})
    assert data.session().flair.path == regridded and named(regridded, data.session())


@pytest.mark.parametrize("name", ["anat/FLAIRa", "anat/T1w_e2", "anat/flair", "dwi/dwi_ADC", "fmap/epi_ph"])
def test_a_misnamed_scan_is_named(data, name):
    data.image("anat/FLAIR"), data.image("anat/mod-FLAIR_defacemask"), data.dwi()
    assert not data.session().notes
    assert named(data.image(name), data.session())


def test_a_subject_with_only_a_misnamed_scan_is_told_so(data):
    data.image("anat/FLAIR_2")
    with pytest.raises(MissingInputError, match=r"sub-1_FLAIR_2\.nii\.gz is not named"):
        data.session()


@pytest.mark.parametrize(
    ("name", "volumes", "sidecar"),
    [
        ("acq-ADC_dwi", (), {}),
        ("acq-dtiTRACEW_dwi", (2,), {}),
        ("run-2_dwi", (6,), {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "TENSOR"]}),
        ("run-2_dwi", (), {}),
    ],
)
def test_derived_maps_are_left_out(data, name, volumes, sidecar):
    series, derived = data.dwi(), data.image(f"dwi/{name}", (9, 9, 9, *volumes), **sidecar)
    assert paths(data.session().dwi) == [series] and named(derived, data.session())


def test_a_series_is_kept_whatever_it_is_called(data):
    series = [data.dwi("acq-ADC_dwi"), data.dwi(ImageType=["DERIVED", "PRIMARY", "DIFFUSION"])]
    assert paths(data.session().dwi) == series


def test_a_map_alone_leaves_the_flair_to_run_and_is_else_refused(data):
    data.image("dwi/acq-ADC_dwi")
    with pytest.raises(MissingInputError, match=r"no diffusion series.*acq-ADC"):
        data.session()
    data.image("anat/FLAIR")
    assert data.session().flair and not data.session().dwi


@pytest.mark.parametrize(
    ("filters", "preprocessed", "used"),
    [
        ({"acquisition": "a"}, ["acq-a", "acq-b"], ["acq-a"]),
        ({"acquisition": "a", "run": [1, 2], "extension": "nii.gz"}, ["acq-a", "acq-b"], ["acq-a"]),
        ({"acquisition": "a", "run": 1}, ["acq-a"], []),  # it holds run 2 as well
        ({"run": 2}, ["acq-a_run-01", "acq-a_run-02"], ["acq-a_run-02"]),
        ({"acquisition": "b"}, ["space-ACPC"], []),
        ({}, ["acq-a", "acq-b"], ["acq-a", "acq-b"]),
    ],
)
def test_the_filter_holds_for_preprocessed_dwi(data, filters, preprocessed, used):
    data.dwi("acq-a_run-1_dwi"), data.dwi("acq-a_run-2_dwi"), data.dwi("acq-b_dwi")
    files = {name: data.dwi(f"{name}_desc-preproc_dwi", root=data.derived) for name in preprocessed}
    data.filter(dwi=filters)
    session = data.session()
    assert paths(session.preprocessed_dwi) == [files[name] for name in used]
    assert bool(session.notes) == (not used)


def test_one_scan_in_two_spaces_is_not_joined_to_itself(data):
    data.dwi()
    for space in ("T1w", "orig"):
        data.dwi(f"space-{space}_desc-preproc_dwi", root=data.derived)
    with pytest.raises(InputError, match="count twice"):
        data.session()


@pytest.mark.parametrize("signs", [(-1, -1, 1), (-1, 1, 1)], ids=["LPS", "LAS"])
@pytest.mark.parametrize(("maker", "table"), [("qsiprep", True), ("QSIPrep", False), ("eddy", False)])
def test_preprocessed_vectors_come_out_in_world_axes(data, signs, maker, table):
    data.dwi()
    image = data.dwi("space-ACPC_desc-preproc_dwi", mm=20 * np.array(signs), root=data.derived)
    (data.derived / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": maker}]}))
    mirror = -1 if maker == "eddy" and np.prod(signs) > 0 else 1
    np.savetxt(beside(image, "bvec"), (VECTORS * signs * (mirror, 1, 1)).T)
    if table:
        np.savetxt(beside(image, "b"), np.c_[VECTORS, BVALS], header="command_history: [mrconvert]")
    (run,), _ = session_runs(data.session())
    np.testing.assert_allclose(read_header(run).gradients.directions, VECTORS, atol=1e-9)


def test_gradients_and_sidecars_under_other_endings(data):
    image = data.dwi(PhaseEncodingDirection="j")
    for old, new in (("bval", "bvals"), ("bvec", "bvec.txt"), ("json", "json.txt")):
        beside(image, old).rename(beside(image, new))
    assert data.session().dwi[0].metadata == {"PhaseEncodingDirection": "j"}
    beside(image, "json").write_text("{}")
    assert data.session().dwi[0].metadata == {}


def test_an_epi_that_shares_the_identifier_is_used_and_another_is_named(data):
    data.dwi(B0FieldIdentifier="pair", PhaseEncodingDirection="j")
    other = data.image("fmap/acq-bold_epi", B0FieldIdentifier="rest")
    assert not data.session().fieldmaps and named(other, data.session())
    partner = data.image("fmap/dir-AP_epi", B0FieldIdentifier="pair", PhaseEncodingDirection="j-")
    assert [run.image for run in session_runs(data.session())[1]] == [str(partner)]


def test_a_field_map_comes_with_its_magnitude(data):
    data.dwi()
    wanted = [
        data.image("fmap/run-2_magnitude1"),
        data.image("fmap/run-2_phasediff", IntendedFor="dwi/sub-1_dwi.nii.gz"),
    ]
    data.image("fmap/run-1_magnitude1"), data.image("fmap/run-1_phasediff")
    drop(data.image("fmap/run-2_magnitude2"))
    assert paths(data.session().fieldmaps) == wanted


def test_files_that_no_step_reads_need_not_be_fetched(data):
    flair, dwi = data.image("anat/run-2_FLAIR"), data.dwi(PhaseEncodingDirection="j")
    t1w, reverse = data.image("anat/echo-1_T1w"), data.image("fmap/dir-AP_epi", PhaseEncodingDirection="j-")
    drop(*map(data.image, ("anat/run-1_FLAIR", "anat/echo-2_T1w", "fmap/phasediff", "fmap/magnitude1")))
    drop(data.image("fmap/acq-bold_epi", IntendedFor="func/sub-1_bold.nii.gz"))
    drop(adc := data.image("dwi/acq-ADC_dwi", EchoTime=0.1), beside(adc, "json"))
    drop(data.image("anat/run-1_label-WMH_mask", root=data.derived))
    assert paths(data.session().scans) == [t1w, flair, dwi, reverse]

    drop(reverse)
    with pytest.raises(MissingInputError, match=r"dir-AP_epi.*datalad get"):
        data.session()
    assert paths(data.session(fieldmaps=False).scans) == [t1w, flair, dwi]

    drop(dwi, *(beside(dwi, extension) for extension in ("bval", "bvec", "json")))
    assert paths(data.session(["wmh"]).scans) == [t1w, flair]
    preprocessed = data.dwi("desc-preproc_dwi", root=data.derived)
    assert paths(data.session().scans) == [t1w, flair, preprocessed]


def test_the_scan_that_would_be_chosen_must_be_fetched(data):
    data.image("anat/run-1_FLAIR")
    drop(data.image("anat/run-2_FLAIR"))
    with pytest.raises(MissingInputError, match=r"run-2_FLAIR.*datalad get"):
        data.session()
