"""The real graph of a DWI session, held against records as a run would leave them. No step runs."""

from pathlib import Path
from shutil import copytree

import pytest

from smallvessel.interfaces.diffusion.reading import _AXIS_ERROR
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import Part
from smallvessel.pipelines.cli import parse_arguments
from smallvessel.pipelines.options.participant import request_from
from smallvessel.pipelines.participant.planning import plan_subjects
from smallvessel.pipelines.participant.subject_run import session_graph
from smallvessel.pipelines.state.provenance import provenances, reasons_to_run

FIX = ["--fix-bvecs"]
DATASET = Path(__file__).parents[1] / "release/stored/rish/bids"


def graph(root, options):
    request = request_from(parse_arguments([str(root / "bids"), str(root / "out"), "participant", *options]))
    return session_graph(plan_subjects(request).subjects[0].sessions[0], request)


def publish(root, options, findings):
    copytree(DATASET, root / "bids")
    for (folder, name), made in provenances(*graph(root, options)).items():
        folder.record(name, Part(made, findings, {}))
    write_json(folder.file("dwi/desc-preproc_dwi.json"), {"Parameters": {"fix_bvecs": options == FIX}})


@pytest.mark.parametrize(
    ("before", "findings", "after", "recomputed"),
    [
        ([], Findings(), FIX, False),
        (FIX, Findings(), [], False),
        ([], Findings(flags={"bvec_axes": _AXIS_ERROR}), FIX, True),
        (FIX, Findings(notes=[_AXIS_ERROR]), [], True),
    ],
)
def test_only_sessions_whose_vectors_change_are_recomputed(tmp_path, before, findings, after, recomputed):
    publish(tmp_path, before, findings)
    assert any(reasons_to_run(*graph(tmp_path, after))) == recomputed


def test_new_vectors_are_checked_with_the_option_that_is_given(tmp_path):
    publish(tmp_path, [], Findings())
    bvec = next(tmp_path.glob("bids/*/dwi/*.bvec"))
    bvec.write_text("\n".join(reversed(bvec.read_text().splitlines())))
    assert graph(tmp_path, FIX)[1].settings.diffusion.preprocessing.fix_bvecs
