"""One visit of the example through every real pipeline: what BIDS tools say, and what a rerun redoes."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from bids import BIDSLayout

from smallvessel.pipelines.state.published import list_sessions
from smallvessel.pipelines.tools_cli import main as tools

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("real_session")]


def run(root, *options):
    """The nodes that ran, by their names within the session."""
    words = [root / "bids", root / "out", "participant", "--sloppy", "--session-label", "1", "-v", *options]
    command = [sys.executable, "-m", "smallvessel.pipelines.cli", *words, "--save-streamlines"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(re.findall(r"^Running participant\.sub-01\.ses-1\.(\S+)", done.stderr, re.MULTILINE))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study") / 'é ü\'s "a" $HOME'
    assert tools(["example", root / "bids", "--subjects", 1]) == 0
    assert {"anatomy.n4_flair", "anatomy.register", "wmh.mixture"} <= run(root, "--wmh-method", "gmm")
    return root


@pytest.mark.parametrize("name", ["bids", "out"])
def test_the_validator_finds_no_error(study, require_tool, name):
    validator = require_tool(str(Path(sys.executable).with_name("bids-validator-deno")))
    answer = subprocess.run([validator, "--format", "json", study / name], capture_output=True)
    issues = json.loads(answer.stdout)["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == [] and answer.returncode == 0


def test_pybids_finds_the_derivatives_and_their_sources(study):
    layout = BIDSLayout(study / "bids", derivatives=study / "out")
    for query in ({"label": "WMH", "suffix": "probseg"}, {"desc": "preproc", "suffix": "dwi"}):
        (found,) = layout.get(scope="derivatives", subject="01", session="1", extension=".nii.gz", **query)
        sources = [study / "bids" / uri.removeprefix("bids:raw:") for uri in found.get_metadata()["Sources"]]
        assert sources and all(path.is_file() for path in sources)


def test_a_rerun_runs_no_node_and_a_wmh_setting_only_what_reads_the_mask(study):
    assert run(study, "--wmh-method", "gmm", "--nprocs", "1", "--mem", "3G") == set()
    redone = run(study, "--wmh-method", "gmm", "--wmh-threshold", "0.7")
    assert {"wmh.mixture", "diffusion.measures.tensor.means"} <= redone
    spared = ("anatomy.", "diffusion.preprocessing.", "diffusion.measures.tensor.fit")
    assert not [name for name in redone if name.startswith(spared)]


def test_a_changed_sidecar_or_an_added_scan_makes_the_diffusion_results_stale(study):
    def state():
        return list_sessions(study / "out", study / "bids")[0].state

    options = ("--wmh-method", "gmm", "--wmh-threshold", "0.7")
    run(study, *options)
    sidecar = next((study / "bids/sub-01/ses-1/dwi").glob("*_dwi.json"))
    content = json.loads(sidecar.read_text())
    for change, expected in (({"PhaseEncodingDirection": "i"}, "stale"), ({"Comment": "seen"}, "done")):
        sidecar.write_text(json.dumps(content | change))
        assert state() == expected
    unused = study / "bids/sub-01/ses-1/fmap/sub-01_ses-1_acq-bold_dir-PA_epi.nii.gz"
    unused.parent.mkdir(exist_ok=True)
    shutil.copyfile(sidecar.with_suffix(".nii.gz"), unused)
    unused.with_suffix("").with_suffix(".json").write_text('{"B0FieldIdentifier": "bold"}')
    assert state() == "stale"
    assert run(study, *options, "--pipelines", "wmh") == {"summary"} and state() == "stale"
    # The connectome is not asked for, and still holds.
    assert run(study, *options, "--pipelines", "wmh", "diffusion") == {"summary"}
    assert (study / "out/sub-01/ses-1/log/connectome.json").exists() and state() == "done"
