"""Diffusion markers of a plain DWI."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import ArrayLike

from smallvessel.algorithms.errors import MissingInputError, UsageError
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.tables import read_json, require_file
from smallvessel.pipelines.calls.command import option_words, options_for_plain_files
from smallvessel.pipelines.calls.plain import PlainDataset, plain_dataset
from smallvessel.pipelines.calls.results import Measured, in_memory
from smallvessel.pipelines.calls.staging import ScanSource, beside, path_of
from smallvessel.pipelines.options import diffusion

_MAPS = ("fa", "md", "ad", "rd")


@dataclass(frozen=True, eq=False)
class DiffusionResult(Measured):
    """What `measure_diffusion` returns. Its images lie on the grid of the corrected scan.

    Attributes
    ----------
    fa, md, ad, rd : nibabel.Nifti1Image
        Fractional anisotropy, and mean, axial and radial diffusivity in mm²/s.
    mask : nibabel.Nifti1Image
        1 in the brain.
    markers : dict
        The values of `markers.tsv` by column, such as "psmd". None stands for n/a.
    flags : dict
        The reason, by the code of each quality flag. It is empty if nothing gave cause for doubt.
    notes : list of str
        What is worth knowing, but no cause for doubt.
    report : str
        The report, as the text of one HTML file.
    """

    fa: nib.Nifti1Image = field(repr=False)
    md: nib.Nifti1Image = field(repr=False)
    ad: nib.Nifti1Image = field(repr=False)
    rd: nib.Nifti1Image = field(repr=False)
    mask: nib.Nifti1Image = field(repr=False)


def measure_diffusion(
    dwi: ScanSource,
    bval: str | os.PathLike | ArrayLike | None = None,
    bvec: str | os.PathLike | ArrayLike | None = None,
    *,
    t1w: ScanSource | None = None,
    flair: ScanSource | None = None,
    metadata: str | os.PathLike | Mapping[str, Any] | None = None,
    connectome: bool = False,
    **options: Any,
) -> DiffusionResult:
    """Correct one diffusion scan, fit the tensor, and measure PSMD and the white matter's means.

    The results are those of the participant level on the same scans. For several runs, or a scan with
    reversed phase encoding, use `run` on a BIDS dataset.

    Parameters
    ----------
    dwi : str, path or nibabel image
        The raw scan: a 4D NIfTI file, a folder of one DICOM series, or an image in memory.
    bval, bvec : str, path or array, optional
        The b-values in s/mm², and the b-vectors (3×N or N×3) in FSL's convention, as dcm2niix writes
        them. By default, the .bval and .bvec files beside `dwi`.
    t1w : str, path or nibabel image, optional
        A T1w of the same person. With a known phase encoding, it serves to correct distortion.
    flair : str, path or nibabel image, optional
        A FLAIR of the same visit. It adds the WMH markers, and the means inside and outside WMH.
    metadata : dict, str or path, optional
        The scan's BIDS sidecar, for "PhaseEncodingDirection". By default, the .json file beside `dwi`.
    connectome : bool, default=False
        Also track fibres, and add the network's measures to the markers.
    **options
        The options of `segment_wmh`, and those under "diffusion" and "connectome" in
        `smallvessel --help`, with underscores for dashes: `denoise=True`, `fix_bvecs=True`,
        `skip_corrections=["motion"]`, `dwi_resolution=2`, ...

    Returns
    -------
    DiffusionResult
        With `fa`, `md`, `ad`, `rd`, `mask`, `markers`, `flags`, `notes` and `report`.

    Raises
    ------
    InputError
        If a file or an option cannot be used. It names the file, the cause and the remedy.

    Examples
    --------
    >>> found = measure_diffusion("dwi.nii.gz", "dwi.bval", "dwi.bvec")
    >>> found.markers["psmd"], found.flags
    """
    option_words(options, options_for_plain_files(diffusion.add_arguments))
    # The app takes the sign of the phase encoding from this label where the sidecar has none.
    label = re.search(r"_(dir-[A-Za-z]+)", getattr(path_of(dwi), "name", ""))
    name = f"dwi/{label[1]}_dwi" if label else "dwi/dwi"
    with plain_dataset() as dataset:
        session = dataset.new_subject()
        original = dataset.add_scan(session, name, dwi)
        for kind, given in (("bval", bval), ("bvec", bvec)):
            _add_gradients(dataset, dataset.place(session, f"{name}.{kind}"), given, original, path_of(dwi))
        write_json(dataset.place(session, f"{name}.json"), _sidecar(metadata, original))
        for suffix, scan in (("T1w", t1w), ("FLAIR", flair)):
            if scan is not None:
                dataset.add_scan(session, f"anat/{suffix}", scan)
        dataset.run(["wmh"] * (flair is not None) + ["connectome" if connectome else "diffusion"], options)
        return DiffusionResult(
            **dataset.measured(session),
            **{p: in_memory(session.find(f"dwi/model-tensor_param-{p}_dwimap.nii.gz")) for p in _MAPS},
            mask=in_memory(session.find("dwi/desc-brain_mask.nii.gz")),
        )


def _add_gradients(
    dataset: PlainDataset, target: Path, given: Any, image: Path | None, dwi: Path | None
) -> None:
    kind = target.suffix[1:]
    if path := beside(image, target.suffix) if given is None else path_of(given):
        target.symlink_to(require_file(path).absolute())
        dataset.stands_for(target, dwi if dwi and path.is_relative_to(dataset.scratch) else path)
    elif given is None:
        raise MissingInputError(f"no .{kind} file comes with the DWI", f"Pass {kind}", dwi or "the dwi image")
    else:
        try:
            np.savetxt(target, np.atleast_2d(np.asarray(given, float)), fmt="%.17g")
        except (TypeError, ValueError):
            raise UsageError(f"{kind} is no table of numbers", "Give an array or a path") from None
        dataset.stands_for(target, f"the {kind} array")


def _sidecar(metadata: Any, image: Path | None) -> dict[str, Any]:
    if isinstance(metadata, Mapping):
        return dict(metadata)
    path = beside(image, ".json") if metadata is None else path_of(metadata)
    if path is None and metadata is not None:
        raise UsageError(f"metadata is of type {type(metadata).__name__}", "Give a dict or a JSON file")
    return read_json(path) if path else {}
