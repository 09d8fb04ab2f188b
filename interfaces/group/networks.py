"""The cohort's connectomes: gathered once, then swept over thresholds and tested edge by edge."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.network import edge_analyses, sweep_analyses
from smallvessel.algorithms.network.cohort import Networks, reference_hubs, sweep_cohort
from smallvessel.algorithms.network.connectome import WEIGHTS, to_matrix, to_vector
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.study import POOLED, Omissions, levels
from smallvessel.interfaces.diffusion.network import read_connectome
from smallvessel.interfaces.group.analysis import Analysis, AnalysisInputs, AnalysisOutputs, Results
from smallvessel.interfaces.group.circular import refuse_circular
from smallvessel.interfaces.group.cohort import Cohort, Row, session_name
from smallvessel.interfaces.group.head_size import template_volumes, with_volumes
from smallvessel.interfaces.group.maps import file_labels
from smallvessel.interfaces.io.matrices import read_matrix, write_matrix
from smallvessel.interfaces.io.tables import read_table

_STACKS = "networks.npz"


class _GatherOutputs(AnalysisOutputs):
    networks = File(desc="for each variant and atlas: the cohort's rows, node names and edge vectors")


class GatherNetworks(Analysis):
    """Read every matrix once. A session whose matrices cannot be used is left out, with the reason."""

    output_spec = _GatherOutputs
    title = "networks"

    def compute(self, folder: Path) -> dict[str, Any]:
        return {**super().compute(folder), "networks": folder / _STACKS}

    def analyse(self, cohort: Cohort, results: Results) -> None:
        arrays: dict[str, Any] = {}
        for harmonized, table, _ in cohort.variants():
            for atlas in sorted({atlas for atlases in table["_connectomes"] for atlas in atlases}):
                files = {
                    at: cohort.rows[at]["_connectomes"].get(atlas)
                    for at in table.index
                    if not cohort.rows[at].get("_withheld") or cohort.rows[at]["_connectomes"]
                }
                stacks = _stack(cohort, files, f"networks of {atlas}", results.omissions)
                arrays |= {f"{harmonized:d} {atlas} {name}": stack for name, stack in stacks.items()}
        np.savez(results.folder.parent / _STACKS, **arrays)
        if not arrays:
            raise InputError(
                "No session has a usable connectome", "Run the participant level on diffusion scans"
            )


def _stack(cohort: Cohort, files: dict[int, Any], title: str, omissions: Omissions) -> dict[str, NDArray]:
    vectors: dict[int, dict[str, NDArray]] = {}
    for at, paths in files.items():
        with omissions.attempt(title, session_name(cohort.rows[at])):
            if not paths or "nos" not in paths:
                raise InputError("These sessions have no such connectome", "See their reports")
            connectome = read_connectome(**{name: paths.get(name) for name in WEIGHTS})
            if not connectome.edges.any():
                raise InputError("The connectome has no edge", "See the session's report")
            matrices = {name: matrix for name, matrix in vars(connectome).items() if matrix is not None}
            vectors[at] = {name: to_vector(matrix).astype(np.float32) for name, matrix in matrices.items()}
    if not vectors:
        return {}
    size = Counter(len(one["nos"]) for one in vectors.values()).most_common(1)[0][0]
    for at in [at for at, one in vectors.items() if len(one["nos"]) != size]:
        omissions.add(
            title, "The matrix has another number of nodes than most.", session_name(cohort.rows[at])
        )
        del vectors[at]
    stacks = {
        name: np.stack([one.get(name, np.zeros(size, np.float32)) for one in vectors.values()])
        for name in WEIGHTS
        if any(name in one for one in vectors.values())
    }
    names = [str(number + 1) for number in range(len(to_matrix(stacks["nos"][0])))]
    with omissions.attempt(f"{title}: names of nodes"):
        if table := files[next(iter(vectors))].get("nodes"):
            listed = [row["name"] for row in read_table(table) if row.get("name")]
            names = listed if len(listed) == len(names) else names
    return {**stacks, "rows": np.array(list(vectors)), "names": np.array(names)}


class _NetworkInputs(AnalysisInputs):
    networks = File(exists=True, mandatory=True)
    reference = File(exists=True, desc="a matrix whose positive entries are the reference edges")


def _each_atlas(cohort: Cohort, path: str) -> Iterator[tuple[Row, Networks]]:
    """The leading columns of each variant's and atlas's rows, and its networks."""
    tables = {harmonized: table for harmonized, table, _ in cohort.variants()}
    with np.load(path) as saved:
        for start in [key.removesuffix(" rows") for key in saved if key.endswith(" rows")]:
            harmonized, atlas = start.startswith("1"), start[2:]
            sessions = tables[harmonized].loc[saved[f"{start} rows"]].reset_index(drop=True)
            weights = {name: saved[key] for name in WEIGHTS if (key := f"{start} {name}") in saved}
            networks = Networks(sessions, weights, saved[f"{start} names"].tolist())
            yield {"atlas": atlas, "harmonized": harmonized}, networks


def _write_edges(results: Results, leading: Row, label: str, measure: str, edges: NDArray) -> None:
    desc = "_desc-harmonized" * leading["harmonized"]
    name = f"group-{label}_atlas-{leading['atlas']}_meas-{measure}{desc}_relmat.dense.tsv"
    write_matrix(results.folder / "networks" / name, to_matrix(edges))


def _span(values: tuple[float, ...]) -> str:
    return " to ".join(f"{value:g}" for value in sorted({min(values), max(values)}))


class NetworkSweep(Analysis):
    """Hubs, the group threshold, and every measure across thresholds; `settings` is a SweepSettings."""

    input_spec = _NetworkInputs
    title = "network sweep"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        for leading, networks in _each_atlas(cohort, self.inputs.networks):
            self._group_matrices(cohort, networks, leading, results)
            self._sweep(cohort, networks, leading, results)

    def _group_matrices(self, cohort: Cohort, networks: Networks, leading: Row, results: Results) -> None:
        sessions, column = networks.sessions, cohort.study.group
        groups = {POOLED: sessions} | {
            name: sessions[sessions[column] == name] for name in levels(sessions, column)
        }
        for name, label in file_labels(groups).items():
            kept = networks.common_edges(groups[name], self.inputs.settings.group_density)
            _write_edges(results, leading, label, "kept", kept)
            _write_edges(results, leading, label, "probability", networks.probability(groups[name]))

    def _sweep(self, cohort: Cohort, networks: Networks, leading: Row, results: Results) -> None:
        sessions, study, omissions, settings = (
            networks.sessions,
            cohort.study,
            results.omissions,
            self.inputs.settings,
        )
        nodes = reference_hubs(networks, study)
        swept, agreement = sweep_cohort(networks, settings, np.array([node["hub"] for node in nodes]))

        def add(table: str, find: Callable[[], list[Row]], title: str = "", method: str = "") -> None:
            with omissions.attempt(title or table):
                results.add(f"networks/{table}", find(), method, **leading)

        sweeping = (
            f"Networks were thresholded at densities of {_span(settings.densities)}, at "
            f"{_span(settings.streamlines)} streamlines, and to the {settings.group_density:.0%} of edges "
            "found in the most people; hubs were the tenth of the nodes with the highest betweenness "
            "(de Brito Robalo, 2020 and 2022)."
        )
        add("hubs", lambda: nodes)
        add("sweep", lambda: swept.drop(columns="row").to_dict("records"), method=sweeping)
        add("sweep_summary", lambda: sweep_analyses.sweep_summary(sessions, swept, study))
        add("kept_removed", lambda: sweep_analyses.kept_against_removed(sessions, swept))
        add("threshold_correlations", lambda: sweep_analyses.threshold_correlations(sessions, swept))
        across = (sessions, swept, study, omissions)
        add("group_effects", lambda: sweep_analyses.effects_by_threshold(*across), "effects by threshold")
        add("density_by_group", lambda: sweep_analyses.density_by_group(*across), "density × group ANOVA")
        if agreement.empty:
            omissions.add("scan against rescan", "Nobody has a connectome from two sessions.")
            return
        agreeing = (
            "Scan and rescan were compared by the Dice coefficient of their edges, and by ICC(1,1) of "
            "streamline counts, degree and betweenness (Shrout and Fleiss, 1979)."
        )
        add("rescan", lambda: agreement.to_dict("records"), method=agreeing)
        add("rescan_summary", lambda: sweep_analyses.rescan_summary(agreement))
        loads = with_volumes(sessions, template_volumes(cohort, omissions))
        add("time_by_group", lambda: sweep_analyses.time_by_group(loads, *across[1:]), "time × group ANOVA")


class EdgeStatistics(Analysis):
    """Sites, patients and the user's models, edge by edge; `settings` is a ModelSettings."""

    input_spec = _NetworkInputs
    title = "edges"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        settings, omissions = self.inputs.settings, results.omissions
        weight, density = settings.edge_weight, settings.group_density
        method = f"Edges' {weight.upper()} was tested in the people who had the edge, with FDR correction."
        for leading, networks in _each_atlas(cohort, self.inputs.networks):
            with omissions.attempt("edges of site against site"):
                summary, edges = edge_analyses.site_differences(networks, cohort.study, density)
                results.add("networks/site_differences", summary, **leading)
                results.add("networks/site_edges", edges, **leading)
            with omissions.attempt("edges of patients against controls"):
                reference = self._reference(networks, leading["atlas"], omissions)
                found = edge_analyses.disrupted_edges(
                    networks, cohort.study, weight, density, reference, omissions
                )
                results.add("networks/disease_edges", found.edges, method, **leading)
                results.add("networks/detection", found.detection, **leading)
                for group, label in file_labels(found.affected).items():
                    _write_edges(results, leading, label, "affected", found.affected[group])
            for formula in map(parse_formula, settings.formulas):
                with omissions.attempt(f"edges in model {formula}"):
                    refuse_circular("edges", formula.terms[0], cohort)
                    rows = edge_analyses.model_edges(
                        networks, formula.map_terms(), weight, density, cohort.study.site
                    )
                    results.add("statistics/model_edges", rows, method, model=str(formula), **leading)

    def _reference(self, networks: Networks, atlas: str, omissions: Omissions) -> NDArray[np.bool_] | None:
        if not self.optional("reference"):
            omissions.add("sensitivity and precision", "No --reference-edges was given.")
            return None
        matrix = read_matrix(self.inputs.reference)
        if len(matrix) != len(networks.node_names):
            omissions.add("sensitivity and precision", f"The reference has {len(matrix)} nodes.", atlas)
            return None
        return to_vector(matrix) > 0
