"""A cohort's networks of one atlas: their common edges, their hubs, and sweeps over thresholds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallvessel.algorithms.network.connectome import Connectome, node_pairs, to_matrix
from smallvessel.algorithms.network.measures import betweenness, degree, hubs
from smallvessel.algorithms.network.settings import SweepSettings
from smallvessel.algorithms.network.sweep import rescan_agreement, sweep
from smallvessel.algorithms.network.threshold import group_threshold
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.study import Row, Study, first_sessions


@dataclass(frozen=True)
class Networks:
    """Each of `weights` is sessions × edges, and `sessions` is indexed by the row in them."""

    sessions: pd.DataFrame
    weights: dict[str, NDArray[np.float32]]
    node_names: list[str]

    def connectome(self, row: int) -> Connectome:
        return Connectome(
            **{name: to_matrix(stack[row].astype(float)) for name, stack in self.weights.items()}
        )

    def values(self, weight: str, sessions: pd.DataFrame) -> NDArray[np.float32]:
        """Sessions × edges, NaN where a session lacks the edge; a count of 0 is a count."""
        values = self.weights[weight][sessions.index]
        return values if weight == "nos" else np.where(values > 0, values, np.nan)

    def common_edges(self, sessions: pd.DataFrame, density: float) -> NDArray[np.bool_]:
        """The group threshold, each person counting once."""
        return group_threshold(self.weights["nos"][first_sessions(sessions).index], density)

    def probability(self, sessions: pd.DataFrame) -> NDArray[np.float64]:
        """The share of the people who have each edge."""
        return (self.weights["nos"][first_sessions(sessions).index] > 0).mean(axis=0)

    def edge_rows(self, columns: dict[str, NDArray], chosen: NDArray[np.bool_]) -> list[Row]:
        """A row for each chosen edge: its two nodes, then its value in each of `columns`."""
        ends = [np.array(self.node_names)[end] for end in node_pairs(len(self.node_names))]
        table = pd.DataFrame({"node_a": ends[0], "node_b": ends[1], **columns})
        return table[chosen].to_dict("records")


def reference_hubs(networks: Networks, study: Study) -> list[Row]:
    """Each node's mean betweenness in the controls' unthresholded networks, and whether it is a hub."""
    controls = study.controls(networks.sessions)
    people = first_sessions(networks.sessions if controls.empty else controls)
    graphs = (to_matrix(networks.weights["nos"][row] > 0) for row in people.index)
    centrality, degrees = np.array([(betweenness(edges), degree(edges)) for edges in graphs]).swapaxes(0, 1)
    table = {
        "node": networks.node_names,
        "people": len(people),
        "degree": degrees.mean(axis=0),
        "betweenness": centrality.mean(axis=0),
        "hub_in_share_of_people": np.mean([hubs(person) for person in centrality], axis=0),
        "hub": hubs(centrality.mean(axis=0)),
    }
    return pd.DataFrame(table).to_dict("records")


def sweep_cohort(
    networks: Networks, settings: SweepSettings, fixed_hubs: NDArray[np.bool_]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each session's measures at each threshold, and each later session's agreement with the first.

    The first table has the session's position in `row`.
    """
    common = to_matrix(networks.common_edges(networks.sessions, settings.group_density))
    nos, measures, agreement = networks.weights["nos"], [], []
    for person, visits in networks.sessions.groupby(PERSON, sort=False)["session_id"]:
        first = visits.index[0]
        for row, session in visits.items():
            results = sweep(networks.connectome(row), settings, common, fixed_hubs)
            if row == first:
                baseline = results
            for (method, level), result in results.items():
                where = {"method": method, "threshold": level}
                measures.append(
                    {"row": row, PERSON: person, "session_id": session, **where, **result.measures}
                )
                if row != first:
                    pair = {PERSON: person, "from_session": visits[first], "to_session": session}
                    scores = rescan_agreement(baseline[method, level], result, nos[first], nos[row])
                    agreement.append({**pair, **where, **scores})
    return pd.DataFrame(measures), pd.DataFrame(agreement)
