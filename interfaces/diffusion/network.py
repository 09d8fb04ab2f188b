"""One session's network: thresholding, and the measures of what is kept."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.network.connectome import Connectome, to_vector
from smallvessel.algorithms.network.measures import network_measures, node_measures
from smallvessel.algorithms.network.settings import ThresholdSettings
from smallvessel.algorithms.network.threshold import edge_budget, threshold
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.matrices import read_matrix, write_matrix
from smallvessel.interfaces.io.tables import read_table, write_tsv
from smallvessel.interfaces.publishing.findings import Findings


def read_connectome(
    nos: str | Path, variable: str | None = None, symmetrize: bool = False, **weights: str | Path | None
) -> Connectome:
    """Read the streamline counts and any of `length`, `fa` and `md`, which must be of one size."""
    matrices = {"nos": read_matrix(nos, variable, symmetrize)}
    for name, path in weights.items():
        if path is not None:
            matrices[name] = read_matrix(path, symmetrize=symmetrize)
            if len(matrices[name]) != len(matrices["nos"]):
                cause = f"it has {len(matrices[name])} nodes, and {Path(nos).name} {len(matrices['nos'])}"
                raise InputError(cause, "Give matrices of one atlas", path)
    return Connectome(**matrices)


def node_rows(measures: dict[str, np.ndarray], nodes: list[dict[str, str]] | None = None) -> list[dict]:
    """One row a node: its columns in the node table, or else its number, then its measures."""
    count = len(measures["degree"])
    labels = nodes or [{"index": str(number)} for number in range(1, count + 1)]
    return [
        {**label, **{name: values[at] for name, values in measures.items()}}
        for at, label in zip(range(count), labels, strict=True)
    ]


class _ThresholdInputs(StepInputs):
    nos = File(exists=True, mandatory=True, desc="streamline counts")


class _ThresholdOutputs(TraitedSpec):
    kept = File(desc="1 for each edge that is kept")
    findings = File()


class Threshold(Step):
    """Choose the edges to keep; `settings` is a ThresholdSettings."""

    input_spec = _ThresholdInputs
    output_spec = _ThresholdOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        settings = self.optional("settings") or ThresholdSettings()
        kept = threshold(read_matrix(self.inputs.nos), settings)
        findings, edges = Findings(), to_vector(kept)
        if settings.min_streamlines is not None:
            rule = f"Edges with fewer than {settings.min_streamlines:g} streamlines were removed"
        else:
            rule = (
                f"Networks were thresholded to a density of {settings.density:g}, keeping the maximum "
                "spanning tree and then the edges with the most streamlines"
            )
            if edges.sum() < edge_budget(settings.density, edges.size):
                findings.flags["sparse_network"] = (
                    f"The network has {edges.mean():.1%} of all possible edges, short of the "
                    f"{settings.density:.1%} asked for, so its measures do not compare with a full one's."
                )
        findings.methods.append(f"{rule} (de Brito Robalo et al., 2020).")
        return {
            "kept": write_matrix(folder / "kept.tsv", kept),
            "findings": findings.save(folder / "findings.json"),
        }


class _MeasuresInputs(StepInputs):
    nos = File(exists=True, mandatory=True)
    kept = File(exists=True, mandatory=True, desc="from Threshold")
    fa = File(exists=True)
    md = File(exists=True)
    nodes = File(exists=True, desc="the node table, a row for each node")


class _MeasuresOutputs(TraitedSpec):
    node_measures = File(desc="the node table with degree, betweenness, hub and strengths")
    findings = File()


class NetworkMeasures(Step):
    """The markers of resources/markers/network.toml, and each node's measures."""

    input_spec = _MeasuresInputs
    output_spec = _MeasuresOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        connectome = read_connectome(self.inputs.nos, fa=self.optional("fa"), md=self.optional("md"))
        kept = read_matrix(self.inputs.kept) > 0
        by_node = node_measures(connectome, kept)
        labels = read_table(self.inputs.nodes) if self.optional("nodes") else None
        findings = Findings(
            markers=network_measures(connectome, kept, by_node),
            methods=["Global efficiency, degree and betweenness follow Rubinov and Sporns (2010)."],
        )
        return {
            "node_measures": write_tsv(folder / "nodes.tsv", node_rows(by_node, labels)),
            "findings": findings.save(folder / "findings.json"),
        }
