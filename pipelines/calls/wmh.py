"""WMH of a plain FLAIR."""

from dataclasses import dataclass, field
from typing import Any

import nibabel as nib

from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.calls.command import option_words, options_for_plain_files
from smallvessel.pipelines.calls.plain import PlainDataset, plain_dataset
from smallvessel.pipelines.calls.results import Measured, in_memory
from smallvessel.pipelines.calls.staging import ScanSource


@dataclass(frozen=True, eq=False)
class WmhResult(Measured):
    """What `segment_wmh` returns.

    Attributes
    ----------
    mask : nibabel.Nifti1Image
        1 in WMH and 0 elsewhere, with the FLAIR's shape, axis order and affine.
    probabilities : nibabel.Nifti1Image
        Each voxel's probability of being WMH, on the same grid.
    markers : dict
        The values of `markers.tsv` by column, such as "wmh_volume_ml". None stands for n/a.
    flags : dict
        The reason, by the code of each quality flag. It is empty if nothing gave cause for doubt.
    notes : list of str
        What is worth knowing, but no cause for doubt.
    report : str
        The report, as the text of one HTML file.
    """

    mask: nib.Nifti1Image = field(repr=False)
    probabilities: nib.Nifti1Image = field(repr=False)


def segment_wmh(flair: ScanSource, t1w: ScanSource | None = None, **options: Any) -> WmhResult:
    """Segment and measure the white matter hyperintensities (WMH) of one FLAIR.

    The results are those of the participant level on the same scans. It takes about a minute.

    Parameters
    ----------
    flair : str, path or nibabel image
        A NIfTI file, a folder of one DICOM series, or an image in memory. It may be a whole head or
        skull-stripped, with slices of 1 to 8 mm.
    t1w : str, path or nibabel image, optional
        A T1w of the same visit. It need not be aligned to the FLAIR.
    **options
        The participant level's options, with underscores for dashes:

        wmh_method : {"combined", "cnn", "gmm"}, default="combined"
            The network, the mixture model, or both together.
        wmh_threshold : float, optional
            The probability from which a voxel is WMH. By default, the method's own.
        wmh_model : str or path, optional
            A network from `smallvessel-tools train`, or the version of a shipped one.
        wmh_strictness, wmh_min_size : float, default=0
            As `smallvessel-tools calibrate` finds them for your raters.
        wmh_rim : {"doubt", "keep"}, default="doubt"
            Whether the network takes small caps and thin bands along the ventricles for normal.
        infarcts : {"keep", "exclude"}, default="keep"
            Whether what the network takes for an infarct is only flagged, or left out of the markers.
        nprocs : int, optional
            Cores to use, by default all. The number does not change a result.
        sloppy : bool, default=False
            Coarse, quick settings for trials. The result is flagged.

        Also `brain_extraction`, `random_seed`, `omp_nthreads` and `mem_gb`.

    Returns
    -------
    WmhResult
        With `mask`, `probabilities`, `markers`, `flags`, `notes` and `report`.

    Raises
    ------
    InputError
        If a scan or an option cannot be used. It names the file, the cause and the remedy.

    Examples
    --------
    >>> wmh = segment_wmh("flair.nii.gz", t1w="t1.nii.gz")
    >>> wmh.markers["wmh_volume_ml"], wmh.flags
    >>> wmh.mask.to_filename("wmh.nii.gz")
    """
    option_words(options, options_for_plain_files())
    with plain_dataset() as dataset:
        session = dataset.new_subject()
        add_structural_scans(dataset, session, flair, t1w)
        dataset.run(["wmh"], options)
        return read_wmh(dataset, session)


def add_structural_scans(
    dataset: PlainDataset, session: SessionFolder, flair: ScanSource, t1w: ScanSource | None
) -> None:
    dataset.add_scan(session, "anat/FLAIR", flair)
    if t1w is not None:
        dataset.add_scan(session, "anat/T1w", t1w)


def read_wmh(dataset: PlainDataset, session: SessionFolder) -> WmhResult:
    return WmhResult(
        **dataset.measured(session),
        mask=in_memory(session.find("anat/label-WMH_mask.nii.gz")),
        probabilities=in_memory(session.find("anat/label-WMH_probseg.nii.gz")),
    )
