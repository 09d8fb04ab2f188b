"""Edge by edge: sites against each other, and patients against controls (de Brito Robalo et al., 2022)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.network.cohort import Networks
from smallvessel.algorithms.network.measures import mean_of_finite
from smallvessel.algorithms.overlap import dice
from smallvessel.algorithms.stats.agreement import percent_difference
from smallvessel.algorithms.stats.confounding import site_warnings, warning_about
from smallvessel.algorithms.stats.derived import with_derived
from smallvessel.algorithms.stats.formula import Term
from smallvessel.algorithms.stats.mass_univariate import edgewise_tests, map_design
from smallvessel.algorithms.stats.regression import false_discovery
from smallvessel.algorithms.stats.study import (
    POOLED,
    Omissions,
    Row,
    Study,
    adjusted,
    first_sessions,
    levels,
)

LARGE_EFFECT = 0.8
ALPHA = 0.05


def site_differences(networks: Networks, study: Study, density: float) -> tuple[list[Row], list[Row]]:
    """For each pair of sites' controls, the mean difference over edges, and each edge's.

    Thresholded, each site keeps its own most probable edges. One that only one site has differs by
    200% in probability, and does not count towards the difference in FA.
    """
    controls = study.comparable_sites(networks.sessions)
    sites = {}
    for site in levels(controls, study.site):
        people = first_sessions(controls[controls[study.site] == site])
        probability, fa = networks.probability(people), np.full(networks.weights["nos"].shape[1], np.nan)
        if "fa" in networks.weights:
            fa = pd.DataFrame(networks.values("fa", people)).mean().to_numpy(float)
        sites[site] = len(people), probability, fa, networks.common_edges(people, density)
    summary, edges = [], []
    for a, b in combinations(sites, 2):
        (people_a, found_a, fa_a, kept_a), (people_b, found_b, fa_b, kept_b) = sites[a], sites[b]
        pair, fa_difference = {"site_a": a, "site_b": b}, percent_difference(fa_a, fa_b)
        for thresholded, in_a, in_b in ((False, found_a > 0, found_b > 0), (True, kept_a, kept_b)):
            summary.append(
                {
                    **pair,
                    "people_a": people_a,
                    "people_b": people_b,
                    "thresholded": thresholded,
                    "dice": dice(in_a, in_b),
                    "probability_difference_percent": mean_of_finite(
                        percent_difference(found_a * in_a, found_b * in_b)
                    ),
                    "fa_difference_percent": mean_of_finite(fa_difference[in_a & in_b]),
                }
            )
        columns = {
            "probability_difference_percent": percent_difference(found_a, found_b),
            "fa_difference_percent": fa_difference,
            "kept_a": kept_a,
            "kept_b": kept_b,
        }
        edges += [pair | row for row in networks.edge_rows(columns, found_a + found_b > 0)]
    return summary, edges


def _require_weight(networks: Networks, weight: str) -> None:
    if weight not in networks.weights:
        raise InputError(f"Not every connectome has a matrix of {weight}", "Choose another --edge-weight")


def model_edges(
    networks: Networks, terms: Sequence[Term], weight: str, density: float, site: str | None = None
) -> list[Row]:
    """A model's first term at each edge that the group threshold keeps."""
    _require_weight(networks, weight)
    sessions = with_derived(networks.sessions, [variable for term in terms for variable in term])
    plan = map_design(sessions, terms)
    used = sessions.iloc[plan.design.rows]
    values = np.where(networks.common_edges(used, density), networks.values(weight, used), np.nan)
    tests, warnings, rows = edgewise_tests(plan, values), site_warnings(used, terms, site), []
    for place, column in enumerate(plan.tested):
        found = {name: results[place] for name, results in tests.items()}
        start = {"weight": weight, "term": plan.design.names[column], "within_people": plan.paired}
        start["warning"] = warnings.get(plan.design.names[column])
        rows += [start | row for row in networks.edge_rows(found, np.isfinite(found["p"]))]
    if not rows:
        raise InputError("No edge is found in enough people to test", "Add people, or use fewer terms")
    return rows


@dataclass
class Disruption:
    """`affected` holds each patient group's edges from the pooled, thresholded test."""

    edges: list[Row] = field(default_factory=list)
    detection: list[Row] = field(default_factory=list)
    affected: dict[str, NDArray[np.bool_]] = field(default_factory=dict)


def disrupted_edges(
    networks: Networks,
    study: Study,
    weight: str,
    density: float,
    reference: NDArray[np.bool_] | None,
    omissions: Omissions,
) -> Disruption:
    """The edges with |d| > 0.8 that survive FDR, with and without the group threshold, pooled and by site."""
    _require_weight(networks, weight)
    found = Disruption()
    for group, both in study.patient_groups(networks.sessions):
        for site, people in study.by_site(both):
            with omissions.attempt("edges of patients against controls", f"{group} at {site}"):
                (plan, table), covariates = adjusted(
                    lambda rows, terms: (map_design(rows, terms), rows), people, study.contrast
                )
                used = table.iloc[plan.design.rows]
                tests = {
                    name: row[0] for name, row in edgewise_tests(plan, networks.values(weight, used)).items()
                }
                kept, tested = networks.common_edges(used, density), np.isfinite(tests["p"])
                if not tested.any():
                    raise InputError("No edge is found in enough people to test", "Add people")
                start = {
                    "group": group,
                    "site": site,
                    "weight": weight,
                    "adjusted_for": covariates,
                    "warning": warning_about(used, study.contrast, study.site),
                }
                for thresholded, family in ((False, tested), (True, tested & kept)):
                    survives = false_discovery(np.where(family, tests["p"], np.nan)) < ALPHA
                    affected = survives & (np.abs(tests["effect_size"]) > LARGE_EFFECT)
                    counts = {"thresholded": thresholded, "people": plan.people, "tested": family.sum()}
                    found.detection.append(start | counts | detection_scores(affected, reference))
                columns = {**tests, "kept": kept, "affected": affected}
                found.edges += [start | row for row in networks.edge_rows(columns, tested)]
                if site == POOLED:
                    found.affected[group] = affected
    return found


def detection_scores(detected: NDArray[np.bool_], reference: NDArray[np.bool_] | None) -> Row:
    """The number of edges detected, and with a reference, its share found and the share that are in it."""
    scores: Row = {"detected": int(detected.sum())}
    if reference is not None:
        hits = int((detected & reference).sum())
        scores["in_reference"] = hits
        scores["sensitivity"] = hits / reference.sum() if reference.any() else np.nan
        scores["precision"] = hits / detected.sum() if detected.any() else np.nan
    return scores
