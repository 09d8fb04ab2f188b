"""Where ITK, and so antsApplyTransforms, takes an image to lie.

We follow the sform. ITK takes the qform instead where the sform is sheared or is marked as a registration,
and voxel sizes always from pixdim. Transforms for ANTs must be written in ITK's reading.
"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

_GEOMETRY = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)
_NO_SHEAR = 2e-5  # well within what ITK takes for orthonormal


def itk_affine(header: nib.Nifti1Header) -> NDArray:
    """Voxels to RAS+ millimetres. ITK's rules change between its versions, so in any doubt it is asked."""
    (sform, has_sform), (qform, has_qform) = header.get_sform(True), header.get_qform(True)
    if (has_sform or has_qform) and int(header["xyzt_units"]) & 7 in (0, 2):
        affine = header.get_best_affine()
        sized = np.allclose(np.linalg.norm(affine[:3, :3], axis=0), header["pixdim"][1:4], rtol=1e-4)
        agree = not (has_sform and has_qform) or np.allclose(sform, qform, atol=1e-3)
        if sized and agree and shear(affine) < _NO_SHEAR:
            return affine
    import ants

    from smallvessel.algorithms.image.ants_bridge import from_ants

    probe = nib.Nifti1Image(np.zeros((2, 2, 2), np.uint8), None)
    for name in _GEOMETRY:
        probe.header[name] = header[name]
    with tempfile.TemporaryDirectory() as folder:
        nib.save(probe, path := Path(folder, "probe.nii"))
        return from_ants(ants.image_read(str(path))).affine


def readable_by_itk(header: nib.Nifti1Header) -> nib.Nifti1Header:
    """ITK refuses a sheared sform that stands alone, so such a header gains the nearest qform."""
    if header["sform_code"] and not header["qform_code"] and shear(header.get_sform()) > _NO_SHEAR:
        header = header.copy()
        header.set_qform(header.get_sform(), "scanner")
    return header


def shear(affine: NDArray) -> float:
    """The largest cosine between two axes."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return float(abs(axes.T @ axes - np.eye(3)).max())
