import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.diffusion.reading import _header_findings
from smallvessel.interfaces.io.dwi_runs import (
    DwiRun,
    check_runs,
    group_headers,
    load_series,
    read_header,
    read_headers,
)
from smallvessel.interfaces.io.dwi_series import read_series, write_series
from smallvessel.interfaces.io.gradients import load_dwi, save_dwi

BVALS = np.array([0] + [1000] * 8, float)
BVECS = np.vstack([np.zeros(3), hemisphere(8)]).round(6)
DATA = np.random.default_rng(0).uniform(1, 100, (5, 6, 4, 9)).astype(np.float32)
AFFINE = np.eye(4)
AFFINE[:3, :3] = Rotation.from_euler("xz", [20, 10], degrees=True).as_matrix() * (-2, 2, 4)


def text(rows, separator=" ", end="\n"):
    return "".join(separator.join(f"{value:.9g}" for value in row) + end for row in np.atleast_2d(rows))


@pytest.fixture
def write(tmp_path):
    def run(name="sub-01", data=DATA, bval=None, bvec=None, encoding="utf-8", slices_up=0, **metadata):
        paths = [tmp_path / f"{name}_dwi.{extension}" for extension in ("nii.gz", "bval", "bvec")]
        nib.save(
            nib.Nifti1Image(data, AFFINE @ nib.affines.from_matvec(np.eye(3), (0, 0, slices_up))), paths[0]
        )
        paths[1].write_bytes((text(BVALS) if bval is None else bval).encode(encoding))
        paths[2].write_bytes((text(BVECS.T) if bvec is None else bvec).encode(encoding))
        return DwiRun(*map(str, paths), metadata)

    return run


FORMS = {
    "columns": {"bval": text(BVALS[:, None]), "bvec": text(BVECS)},
    "commas": {"bval": text(BVALS, ","), "bvec": text(BVECS.T, ", ")},
    "tabs and CRLF": {"bval": text(BVALS, "\t", "\t\r\n\r\n"), "bvec": text(BVECS.T, "\t", "\r\n")},
    "decimal commas": {"bvec": text(BVECS, ";").replace(".", ",")},
    "BOM": {"encoding": "utf-8-sig"},
    "UTF-16": {"encoding": "utf-16"},
    "comment": {"bvec": "# exported\n" + text(BVECS.T)},
    "not of unit length": {"bvec": text(BVECS.T * np.linspace(0.5, 3, 9))},
    "NaN on the b0": {"bvec": text(np.where(BVALS == 0, np.nan, BVECS.T))},
    "a vector on the b0": {"bvec": text(np.where(BVALS == 0, 0.577, BVECS.T))},
    **{f"b0 as {b}": {"bval": text([b, *BVALS[1:]])} for b in (1.29, 5, 60)},
    "jitter": {"bval": text([0, 995, 1005, 995, 995, 1000, 1005, 995, 995])},
    "swapped files": {"bval": text(BVECS.T), "bvec": text(BVALS)},
    "JSON lists": {"bval": str(BVALS.tolist()), "bvec": str(BVECS.tolist())},
    "MRtrix3's table": dict.fromkeys(
        ["bval", "bvec"], text(np.c_[BVECS @ (AFFINE[:3, :3] / (2, 2, 4)).T, BVALS])
    ),
    "trace volume": {
        "data": np.concatenate([DATA, DATA[..., :1]], axis=3),
        "bval": text([*BVALS, 1000]),
        "bvec": text([*BVECS, [0, 0, 0]]),
    },
}


def assert_same(first, second):
    np.testing.assert_array_equal(first.dwi.data, second.dwi.data)
    np.testing.assert_array_equal(first.gradients.bvals, second.gradients.bvals)
    np.testing.assert_allclose(first.gradients.directions, second.gradients.directions, atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_a_clean_file(write, form):
    assert_same(
        load_series([read_header(write("other", **FORMS[form]))]), load_series([read_header(write())])
    )


def test_a_scan_split_over_runs_is_the_whole_scan(write):
    parts = [
        write(f"run-{n}", DATA[..., s], text(BVALS[s]), text(BVECS[s].T)) for n, s in enumerate(np.s_[:5, 5:])
    ]
    assert len(check_runs(parts)) == 9
    assert_same(load_series(*group_headers(read_headers(parts))), load_series([read_header(write())]))


@pytest.mark.parametrize(
    ("fault", "file", "cause"),
    [
        ({"bval": text(BVALS[:-1])}, "bval", "8 b-values for 9 volumes"),
        ({"bvec": text(BVECS.T[:2])}, "bvec", "2 rows of 9"),
        ({"bvec": text(np.c_[BVECS, 2 * BVALS])}, "bvec", "b-values are not those"),
        ({"bvec": ""}, "bvec", "empty"),
        ({"bvec": "x y z\n" + text(BVECS)}, "bvec", "line 1: 'x' is not a number"),
        ({"bval": text(BVALS * 1e6)}, "bval", "volume 2 is 1e"),
        ({"bval": text([1000] * 9), "bvec": text(hemisphere(9))}, "bval", "no b0"),
        ({"bvec": text([[0, 0, 0], *hemisphere(4), *-hemisphere(4)])}, "bvec", "only 4 different"),
        ({"PhaseEncodingDirection": "AP"}, "nii.gz", "phase encoding"),
    ],
)
def test_faults_name_their_file_and_cause(write, fault, file, cause):
    with pytest.raises(InputError, match=cause) as raised:
        check_runs([write(**fault)])
    assert str(raised.value.path).endswith(file)


def test_a_run_with_another_gain_is_scaled_to_the_first(write):
    joined = load_series(*group_headers(read_headers([write("run-1"), write("run-2", 0.3 * DATA)]))).dwi.data
    np.testing.assert_allclose(joined[..., 9:], joined[..., :9], rtol=1e-5)


def test_runs_of_different_echo_times_are_not_joined(write):
    first = write("acq-a", EchoTime=0.08)
    assert len(check_runs([first, write("acq-b", EchoTime=0.081)])) == 18
    with pytest.raises(InputError, match=r"acq-c_dwi.*EchoTime is 0\.11"):
        check_runs([first, write("acq-c", EchoTime=0.11)])


def test_uneven_vector_lengths_are_flagged(write):
    headers = [read_header(write(bvec=text(BVECS.T * scale))) for scale in (2, np.linspace(0.7, 1, 9))]
    assert [list(_header_findings([header]).flags) for header in headers] == [[], ["bvec_lengths"]]


def test_a_missing_gradient_file_is_named(write):
    run = write()
    with pytest.raises(InputError, match=r"no \.bvec file"):
        check_runs([DwiRun(run.image, run.bval)])


def test_labels_give_the_sign_that_sidecars_lack(write):
    ap, pa, plain = (write(name, PhaseEncodingAxis="j") for name in ("s_dir-AP", "s_dir-PA", "s"))
    assert read_header(ap).phase.opposes(read_header(pa).phase)
    assert not read_header(ap).phase.opposes(read_header(plain).phase)
    assert [len(group) for group in group_headers(read_headers([ap, pa, ap]))] == [2, 1]


@pytest.mark.parametrize(
    ("names", "codes", "opposed", "conflict"),
    [
        (("dir-AP", "dir-PA"), ("j-", "j"), True, False),
        (("dir-AP", "dir-PA"), ("j", "j-"), True, False),
        (("dir-AP", "dir-PA"), ("j", "j"), True, True),
        (("acq-LR", "acq-RL"), ("j-", "j-"), True, True),
        (("dir-AP_run-1", "dir-AP_run-2"), ("j-", "j"), True, True),
        (("dir-AP", "dir-LR"), ("j", "j"), False, True),
        (("dir-98", "dir-99"), ("j", "j"), False, False),
    ],
)
def test_names_and_sidecars_that_disagree_on_the_phase_encoding(write, names, codes, opposed, conflict):
    runs = [write(f"s_{name}", PhaseEncodingDirection=code) for name, code in zip(names, codes, strict=True)]
    for first, second in (read_headers(runs), read_headers(runs[:1], runs[1:])):
        assert first.phase.opposes(second.phase) == opposed
        assert all(name in first.conflict + second.conflict for name in names) == conflict


@pytest.mark.parametrize(("entity", "slices_up"), [("chunk", 4), ("chunk", 2), ("run", 3)])
def test_slabs_of_one_head_are_refused_at_the_start(write, entity, slices_up):
    first = write(f"sub-1_{entity}-1")
    assert len(check_runs([first, write(f"sub-1_{entity}-2", slices_up=0.2)])) == 18
    with pytest.raises(InputError, match="different parts of the head"):
        check_runs([first, write(f"sub-1_{entity}-2", slices_up=slices_up)])


@pytest.mark.parametrize("strides", ["1,2,3,4", "-2,3,1,4", "3,-1,-2,4", "-1,-2,-3,4"])
def test_mrtrix_can_store_the_scan_in_any_order(write, require_tool, tmp_path, strides):
    run, other = write(), [str(tmp_path / f"other.{extension}") for extension in ("nii", "bval", "bvec")]
    command = [require_tool("mrconvert"), "-quiet", run.image, other[0], "-strides", strides]
    subprocess.run(
        [*command, "-fslgrad", run.bvec, run.bval, "-export_grad_fsl", other[2], other[1]], check=True
    )
    assert_same(load_series([read_header(DwiRun(*other))]), load_series([read_header(run)]))


def test_saved_files_read_back(write, tmp_path):
    series = load_series([read_header(write(PhaseEncodingDirection="j-"))])
    _, gradients = load_dwi(*save_dwi(series.dwi, series.gradients, tmp_path).values())
    np.testing.assert_allclose(gradients.directions, series.gradients.directions, atol=1e-5)
    files = write_series([series], tmp_path)
    (back,) = read_series(files)
    assert_same(back, series)
    np.testing.assert_array_equal(back.phase.direction, series.phase.direction)
    assert write_series([back], tmp_path, "again")[1:] == files[1:]
