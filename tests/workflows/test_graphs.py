"""Graphs for every mix of pipelines and inputs, built and never run."""

from itertools import combinations, product

import nibabel as nib
import numpy as np
import pytest
from nipype.interfaces.base import isdefined

from smallvessel.interfaces.publishing.publish import Publish
from smallvessel.pipelines.cli import parse_arguments
from smallvessel.pipelines.engine.nipype_hooks import expanded_graph
from smallvessel.pipelines.options.participant import settings_from
from smallvessel.workflows.common.context import SessionContext
from smallvessel.workflows.common.inputs import Scan, Session
from smallvessel.workflows.registry import PIPELINES, choices, running, with_required
from smallvessel.workflows.subject import init_subject_wf


def subsets(items):
    return [mix for count in range(1, len(items) + 1) for mix in combinations(items, count)]


ON_SESSIONS = [name for name in choices() if PIPELINES[name].runs_on == "session"]
MIXES = sorted({with_required(mix) for mix in subsets(ON_SESSIONS)})
INPUTS = [
    *subsets(["t1w", "flair", "dwi"]),
    ("flair", "wmh_mask", "dwi", "fieldmaps"),
    ("t1w", "dwi", "preprocessed_dwi"),
    ("t1w", "flair", "dwi", "lesion_masks"),
    ("t1w", "lesion_masks"),
]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    bval, bvec = folder / "dwi.bval", folder / "dwi.bvec"
    np.savetxt(bval, [[0] + [1000] * 20])
    np.savetxt(bvec, np.random.default_rng(0).normal(size=(3, 21)))

    def scan(suffix, *volumes):
        path = folder / f"sub-01_{suffix}.nii"
        nib.save(nib.Nifti1Image(np.ones((8, 8, 8, *volumes), np.float32), np.eye(4)), path)
        return Scan(path, f"bids:raw:{path.name}", {}, *([bval, bvec] if volumes else []))

    return {
        **{"t1w": scan("T1w"), "flair": scan("FLAIR"), "wmh_mask": scan("label-WMH_mask")},
        **{"dwi": (scan("dwi", 21),), "fieldmaps": (scan("dir-PA_epi"),)},
        "lesion_masks": (scan("label-lesion_roi"),),
        "preprocessed_dwi": (scan("desc-preproc_dwi", 21),),
    }


def check(scans, tmp_path, pipelines, inputs, options=()):
    session = Session("01", **{kind: scans[kind] for kind in inputs})
    settings = settings_from(parse_arguments(["a", "b", "participant", "--pipelines", *pipelines, *options]))
    graph = expanded_graph(init_subject_wf("01", [SessionContext(session, tmp_path, settings)]))
    parts = {node.inputs.part for node in graph if isinstance(node.interface, Publish)}
    able = [pipeline for pipeline in running(pipelines) if session.has_any(pipeline.needs)]
    assert parts == {part for pipeline in able for part in pipeline.parts}
    assert [node.name for node in graph if not graph.succ[node]] == ["summary"]
    for node in graph:
        fed = {name for *_, edge in graph.in_edges(node, data=True) for _, name in edge["connect"]}
        unset = {
            name for name in node.inputs.traits(mandatory=True) if not isdefined(getattr(node.inputs, name))
        }
        assert unset <= fed, node.fullname


@pytest.mark.parametrize("pipelines", MIXES, ids="+".join)
def test_every_mix_publishes_the_tables_parts_and_feeds_every_node(scans, tmp_path, pipelines):
    for inputs in INPUTS:
        check(scans, tmp_path, pipelines, inputs)


def test_every_wmh_method_with_every_brain_extraction(scans, tmp_path):
    from smallvessel.algorithms.anatomy.settings import BRAIN_EXTRACTIONS
    from smallvessel.algorithms.wmh.settings import METHODS

    for method, brain, inputs in product(METHODS, BRAIN_EXTRACTIONS, (["flair"], ["flair", "t1w"])):
        check(scans, tmp_path, ["wmh"], inputs, ["--wmh-method", method, "--brain-extraction", brain])
