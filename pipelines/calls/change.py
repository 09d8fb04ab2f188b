"""Change between two plain FLAIRs."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from numbers import Real
from typing import Any

import nibabel as nib

from smallvessel.algorithms.errors import UsageError
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.tables import read_json, write_tsv
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.calls.command import option_words, options_for_plain_files
from smallvessel.pipelines.calls.plain import PlainDataset, plain_dataset
from smallvessel.pipelines.calls.results import Measured, in_memory
from smallvessel.pipelines.calls.staging import ScanSource, beside
from smallvessel.pipelines.calls.wmh import WmhResult, read_wmh

_LONGEST_YEARS = 100
_START = datetime(2000, 1, 1)  # any date will do


@dataclass(frozen=True, eq=False)
class ChangeResult(Measured):
    """What `measure_change` returns.

    Attributes
    ----------
    labels : nibabel.Nifti1Image or None
        On the later FLAIR's grid: 1 stable, 2 grown, 3 new, 4 shrunk, 5 vanished, 6 cavitated. None if
        the scans hardly overlap.
    earlier, later : WmhResult
        Each visit by itself, as `segment_wmh` gives it.
    markers : dict
        The values of `change.tsv` by column, such as "wmh_gained_ml". None stands for n/a.
    flags : dict
        The reason, by the code of each quality flag. It is empty if nothing gave cause for doubt.
    notes : list of str
        What is worth knowing, but no cause for doubt.
    report : str
        The report, as the text of one HTML file.
    """

    labels: nib.Nifti1Image | None = field(repr=False)
    earlier: WmhResult = field(repr=False)
    later: WmhResult = field(repr=False)


def measure_change(
    flair1: ScanSource,
    flair2: ScanSource,
    *,
    years: float | None = None,
    t1w1: ScanSource | None = None,
    t1w2: ScanSource | None = None,
    **options: Any,
) -> ChangeResult:
    """Measure how one person's WMH, brain and ventricles changed from one FLAIR to the next.

    The results are those of the participant level on the same scans. It takes about two minutes.

    Parameters
    ----------
    flair1, flair2 : str, path or nibabel image
        The earlier scan and the later: NIfTI files, folders of one DICOM series, or images in memory. They
        need not be aligned. JSON sidecars beside them serve to flag a change of scanner.
    years : float, optional
        The time between them. Without it there are no rates.
    t1w1, t1w2 : str, path or nibabel image, optional
        A T1w of the earlier visit, and of the later.
    **options
        Those of `segment_wmh`.

    Returns
    -------
    ChangeResult
        With `labels`, `earlier`, `later`, `markers`, `flags`, `notes` and `report`.

    Raises
    ------
    InputError
        If a scan or an option cannot be used. It names the file, the cause and the remedy.

    Examples
    --------
    >>> change = measure_change("2022.nii.gz", "2024.nii.gz", years=2)
    >>> change.markers["wmh_gained_ml"], change.markers["wmh_net_ml_per_year"], change.flags
    >>> change.labels.to_filename("change.nii.gz")
    """
    option_words(options, options_for_plain_files())
    with plain_dataset() as dataset:
        visits = add_visits(dataset, [(flair1, t1w1), (flair2, t1w2)], years)
        dataset.run(["wmh", "change"], options)
        return read_change(dataset, visits)


def add_visits(
    dataset: PlainDataset, scans: list[tuple[ScanSource, ScanSource | None]], years: float | None
) -> list[SessionFolder]:
    """`scans` holds the FLAIR and the T1w of the earlier visit, and of the later."""
    if years is not None and not (isinstance(years, Real) and 0 < years < _LONGEST_YEARS):
        cause = f"years is {years!r}, and must be a number between 0 and {_LONGEST_YEARS}"
        raise UsageError(cause, "Give the earlier scan first, and the time to the later one in years")
    subject = dataset.new_subject()
    visits = [SessionFolder(subject.output_dir, subject.subject, label) for label in ("1", "2")]
    for visit, (flair, t1w) in zip(visits, scans, strict=True):
        original = dataset.add_scan(visit, "anat/FLAIR", flair)
        if sidecar := beside(original, ".json"):
            write_json(dataset.place(visit, "anat/FLAIR.json"), read_json(sidecar))
        if t1w is not None:
            dataset.add_scan(visit, "anat/T1w", t1w)
    if years:
        moments = [_START, _START + timedelta(days=365.25 * float(years))]
        rows = [
            {"session_id": f"ses-{visit.session}", "acq_time": moment.isoformat(timespec="seconds")}
            for visit, moment in zip(visits, moments, strict=True)
        ]
        write_tsv(dataset.place(subject, "sessions.tsv"), rows)
    return visits


def read_change(dataset: PlainDataset, visits: list[SessionFolder]) -> ChangeResult:
    earlier, later = (read_wmh(dataset, visit) for visit in visits)
    labels = visits[1].find("anat/seg-change_dseg.nii.gz")
    return ChangeResult(
        **dataset.compared(visits[0]), labels=labels and in_memory(labels), earlier=earlier, later=later
    )
