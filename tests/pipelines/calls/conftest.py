import os
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest


def _write_series(image, folder, number=1, description="FLAIR"):
    """Classic MR files, one for each slice along the third axis, as a scanner exports them."""
    import pydicom
    from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

    def uid(*words):
        return generate_uid(entropy_srcs=[str(word) for word in words])

    data, lps = image.get_fdata(), np.diag([-1, -1, 1, 1]) @ image.affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    folder.mkdir(parents=True, exist_ok=True)
    for at in range(data.shape[2]):
        file = pydicom.Dataset()
        file.file_meta = pydicom.dataset.FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.SOPClassUID, file.SOPInstanceUID = MRImageStorage, uid(number, at)
        file.StudyInstanceUID, file.SeriesInstanceUID = uid("study"), uid(number)
        file.Modality, file.Manufacturer, file.PatientPosition = "MR", "SIEMENS", "HFS"
        file.StudyDate, file.StudyTime, file.ImageType = "20200101", "120000", ["ORIGINAL", "PRIMARY", "M"]
        file.SeriesNumber, file.SeriesDescription, file.InstanceNumber = number, description, at + 1
        file.RepetitionTime, file.EchoTime, file.SliceThickness = 9000, 100, f"{spacing[2]:.6f}"
        file.PixelSpacing = [f"{size:.8f}" for size in spacing[1::-1]]
        file.ImageOrientationPatient = [f"{value:.8f}" for value in (lps[:3, :2] / spacing[:2]).T.ravel()]
        file.ImagePositionPatient = [f"{value:.6f}" for value in lps[:3] @ [0, 0, at, 1]]
        pixels = np.rint(data[:, :, at].T).astype(np.int16)
        file.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16, generate_instance_uid=False)
        file.save_as(folder / f"IM{number}_{at:04d}", enforce_file_format=True)
    return folder


@pytest.fixture(scope="session")
def write_series():
    return _write_series


@pytest.fixture
def small_image():
    """Random voxels on an oblique grid."""
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.1, -0.05, 0.2) * [1, 1.25, 4], [-9, 3, 20])
    return nib.Nifti1Image(np.random.default_rng(0).integers(1, 900, (20, 16, 8)).astype(np.int16), affine)


@pytest.fixture
def temp_folder(tmp_path, monkeypatch):
    """The temporary folder of this process and its children, which must be empty in the end."""
    folder = tmp_path / "temp"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    yield folder
    assert not list(folder.iterdir())


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    """The module `phantom_app`, whose instant anatomy and WMH steps the calls then run."""
    support = Path(__file__).parents[2] / "support"
    monkeypatch.syspath_prepend(support)
    monkeypatch.setenv("PYTHONPATH", str(support), prepend=os.pathsep)
    monkeypatch.setenv("TOY_FOLDER", str(tmp_path))
    app = import_module("phantom_app")
    monkeypatch.setattr("smallvessel.pipelines.calls.command.run_command", app.run_command)
    return app
