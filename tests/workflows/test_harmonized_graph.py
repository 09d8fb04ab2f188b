"""The graph that applies a RISH model, built and pruned but never run."""

import nibabel as nib
import numpy as np

from smallvessel.algorithms.harmonization.model import FurtherShell
from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.interfaces.io.rish_model import SiteModel
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import Part
from smallvessel.pipelines.cli import parse_arguments
from smallvessel.pipelines.engine.nipype_hooks import expanded_graph
from smallvessel.pipelines.engine.node_cache import ALREADY_DONE, prepare
from smallvessel.pipelines.options.participant import settings_from
from smallvessel.pipelines.state.provenance import published_values
from smallvessel.workflows.common.context import SessionContext
from smallvessel.workflows.common.inputs import Scan, Session
from smallvessel.workflows.common.publishing import publishers
from smallvessel.workflows.session import init_session_wf


def test_with_the_plain_results_published_only_the_harmonized_branch_is_left(tmp_path):
    image, bval, bvec = (tmp_path / f"sub-01_dwi.{ending}" for ending in ("nii", "bval", "bvec"))
    flair = tmp_path / "sub-01_FLAIR.nii"
    nib.save(nib.Nifti1Image(np.ones((8, 8, 8, 21), np.float32), np.eye(4)), image)
    nib.save(nib.Nifti1Image(np.ones((8, 8, 8), np.float32), np.eye(4)), flair)
    np.savetxt(bval, [[0] + [1000] * 10 + [2000] * 10])
    np.savetxt(bvec, np.random.default_rng(0).normal(size=(3, 21)))
    session = Session("01", flair=Scan(flair, "flair", {}), dwi=(Scan(image, "dwi", {}, bval, bvec),))
    maps = (str(flair),) * 2
    about = ("id", "B", "site", "A", 2, (1000,), TemplateSettings(), 0, False, False)
    site = SiteModel(*about, maps[0], maps, further=(FurtherShell(2000, 2),), further_scales=(maps,))
    settings = settings_from(parse_arguments(["a", "b", "participant"]))
    workflow = init_session_wf(SessionContext(session, tmp_path / "out", settings, site))

    names = []
    for node in publishers(workflow).values():
        files = [name for name, _ in node.inputs.sidecars]
        if node.inputs.provenance.harmonized:
            names += files
            continue
        for path in map(node.inputs.folder.file, files):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        part = Part(node.inputs.provenance, Findings({"dwi_coverage": 0.9}), dict.fromkeys(files, 0))
        node.plugin_args = {ALREADY_DONE: True} | published_values(node, part)
    assert {"dwi/desc-harmonizedshells_dwi.nii.gz", "dwi/desc-harmonized_dwi.bval"} <= set(names)

    graph = expanded_graph(workflow)
    for node in graph:
        node.base_dir = str(tmp_path / "work")
    prepare(graph)
    left = {node.fullname.partition(".")[2]: node for node in graph}
    assert [name for name in left if not name.startswith("harmonized.")] == ["summary"]
    assert left["harmonized.shells"].inputs.dwi.endswith("out/sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz")
    assert left["harmonized.measures.tensor.markers"].inputs.coverage == 0.9
