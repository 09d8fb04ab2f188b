from pathlib import Path

import pytest

from smallvessel.workflows.common.inputs import Scan, Session
from smallvessel.workflows.diffusion.session import session_runs

DWI = Scan(Path("sub-1_dwi.nii.gz"), "", {"B0FieldSource": "diffusion"})
BOLD = {"IntendedFor": ["func/sub-1_task-rest_bold.nii.gz"]}


@pytest.mark.parametrize(
    ("sidecars", "chosen"),
    [
        ({"a": BOLD, "b": {}, "c": {"IntendedFor": "bids::sub-1/dwi/sub-1_dwi.nii.gz"}}, ["c"]),
        ({"a": {"B0FieldIdentifier": "rest"}, "b": {"B0FieldIdentifier": ["diffusion"]}}, ["b"]),
        ({"bold": {}, "dwi": {}}, ["dwi", "bold"]),
        ({"a": BOLD}, []),
    ],
)
def test_fieldmaps_meant_for_other_scans_are_passed_over(sidecars, chosen):
    scans = tuple(Scan(Path(f"sub-1_acq-{name}_epi.nii"), "", keys) for name, keys in sidecars.items())
    _, fieldmaps = session_runs(Session("1", dwi=(DWI,), fieldmaps=scans))
    assert [run.image for run in fieldmaps] == [f"sub-1_acq-{name}_epi.nii" for name in chosen]
