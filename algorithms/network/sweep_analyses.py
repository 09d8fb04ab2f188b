"""How the choice of threshold bears on a cohort's results (de Brito Robalo et al., 2020 and 2022).

`sessions` is the table of `Networks`, and `swept` and `agreement` come from `sweep_cohort`.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.network.sweep import UNTHRESHOLDED
from smallvessel.algorithms.stats.agreement import correlation
from smallvessel.algorithms.stats.confounding import warning_about
from smallvessel.algorithms.stats.design import PERSON, Design, build_design
from smallvessel.algorithms.stats.formula import Variable, term_name
from smallvessel.algorithms.stats.marker_analyses import WMH_VOLUME, fit_adjusted
from smallvessel.algorithms.stats.regression import add_corrections
from smallvessel.algorithms.stats.repeated import mixed_anova, paired_test
from smallvessel.algorithms.stats.study import (
    POOLED,
    Omissions,
    Row,
    Study,
    adjusted,
    first_sessions,
    levels,
)

_LEVEL = ["method", "threshold"]
_IDS = ["row", PERSON, "session_id", *_LEVEL]
_TESTED = (
    "global_efficiency_binary",
    "global_efficiency_fa",
    "node_strength_fa",
    "node_strength_md",
    "hub_strength_fa",
    "nonhub_strength_fa",
)


def _by_level(swept: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Sessions × thresholds."""
    return swept.pivot(index="row", columns=_LEVEL, values=measure)


def _tested(swept: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each tested measure, at the thresholds where it can differ between people.

    The group threshold gives everyone the same edges but for those that they lack, and so the same
    binary efficiency.
    """
    for measure in (measure for measure in _TESTED if measure in swept):
        wide = _by_level(swept, measure)
        varies = wide.max() - wide.min() > 1e-12 * wide.abs().max()
        if measure == "global_efficiency_binary":
            varies &= wide.columns.get_level_values("method") != "group"
        if varies.any():
            yield measure, wide.loc[:, varies]


def _where(level: tuple) -> Row:
    return dict(zip(_LEVEL, level, strict=True))


def sweep_summary(sessions: pd.DataFrame, swept: pd.DataFrame, study: Study) -> list[Row]:
    """Mean and SD of each measure at each threshold, over everyone and over each group."""
    people = first_sessions(sessions)
    groups = [(POOLED, people)] + [
        (name, people[people[study.group] == name]) for name in levels(people, study.group)
    ]
    rows = []
    for name, members in groups:
        grouped = swept[swept["row"].isin(members.index)].groupby(_LEVEL, sort=False)
        for measure in swept.columns.drop(_IDS):
            summary = grouped[measure].agg(people="count", mean="mean", sd="std").reset_index()
            rows += [{"group": name, "measure": measure, **row} for row in summary.to_dict("records")]
    return rows


def kept_against_removed(sessions: pd.DataFrame, swept: pd.DataFrame) -> list[Row]:
    """Mean NOS, length and FA of kept and of removed edges, compared within people."""
    rows = []
    baseline = swept[swept["row"].isin(first_sessions(sessions).index)]
    for level, part in baseline.groupby(_LEVEL, sort=False):
        for weight in ("nos", "length", "fa"):
            if f"kept_{weight}" in part and len(both := part.dropna(subset=f"removed_{weight}")):
                kept, removed = both[f"kept_{weight}"], both[f"removed_{weight}"]
                means = {"weight": weight, "kept": kept.mean(), "removed": removed.mean()}
                rows.append(_where(level) | means | paired_test(removed.to_numpy(), kept.to_numpy()))
    return rows


def rescan_summary(agreement: pd.DataFrame) -> list[Row]:
    """Agreement at each threshold, a person's rescans averaged, and its gain over no threshold."""
    rows = []
    for measure in ("dice", "icc_nos", "icc_degree", "icc_betweenness"):
        people = agreement.groupby([PERSON, *_LEVEL])[measure].mean().unstack(_LEVEL)
        for level, values in people.items():
            gain = paired_test(people[UNTHRESHOLDED].to_numpy(), values.to_numpy())
            summary = {"people": values.count(), "mean": values.mean(), "sd": values.std()}
            summary |= {"median": values.median(), "gain": gain["difference"], "p": gain["p"]}
            rows.append({"measure": measure, **_where(level), **summary})
    return rows


def _first_and_last(sessions: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index]:
    """The first session of each person who has several, and the rows of their last."""
    repeated = sessions[sessions[PERSON].duplicated(keep=False)]
    first, last = first_sessions(repeated), dict(zip(repeated[PERSON], repeated.index, strict=True))
    return first, pd.Index([last[person] for person in first[PERSON]], dtype=sessions.index.dtype)


def threshold_correlations(sessions: pd.DataFrame, swept: pd.DataFrame) -> list[Row]:
    """Whether people keep their z-score, and their change in it, from one threshold to another."""
    first, last = _first_and_last(sessions)
    rows = []
    for measure, wide in _tested(swept):
        quantities = {
            "baseline": wide.loc[first_sessions(sessions).index].to_numpy(),
            "change": wide.loc[last].to_numpy() - wide.loc[first.index].to_numpy(),
        }
        for quantity, values in quantities.items():
            for (a, one), (b, other) in combinations(enumerate(wide.columns), 2):
                if one[0] in ("none", other[0]) and np.isfinite(r := correlation(values[:, a], values[:, b])):
                    pair = {"other_method": other[0], "other_threshold": other[1]}
                    rows.append({"measure": measure, "quantity": quantity, **_where(one), **pair, "r": r})
    return rows


def time_by_group(
    sessions: pd.DataFrame, swept: pd.DataFrame, study: Study, omissions: Omissions
) -> list[Row]:
    """Mixed ANOVA of first against last session at each threshold, by group and by WMH load."""
    first, last = _first_and_last(sessions)
    groupings = {study.group: first[study.group]} if study.group else {}
    if WMH_VOLUME in first and len(load := study.patients(first)[WMH_VOLUME].dropna()):
        groupings["wmh_load"] = (load > load.median()).map({True: "high", False: "low"})
    if not groupings:
        raise InputError("There is neither a group column nor a WMH volume to split people by", "Add one")
    rows = []
    for grouping, labels in groupings.items():
        warning = warning_about(first.assign(**{grouping: labels}), (Variable(grouping, "C"),), study.site)
        designs: dict[bytes, Design] = {}  # by who has both values, which is nearly always everyone
        for measure, wide in _tested(swept):
            for level, values in wide.items():
                with omissions.attempt("time × group ANOVA", grouping):
                    pairs = np.column_stack([values[first.index], values[last]])
                    complete = np.isfinite(pairs).all(axis=1)
                    if (key := complete.tobytes()) not in designs:
                        known = labels.reindex(first.index).where(complete)
                        table = pd.DataFrame({PERSON: first[PERSON], grouping: known})
                        designs[key] = build_design(table, [(Variable(grouping, "C"),)])
                    design = designs[key]
                    before, after = pairs[design.rows].T
                    start = {"grouping": grouping, "measure": measure, **_where(level), "warning": warning}
                    start["change_z"] = np.mean(after - before) / (before.std(ddof=1) or np.nan)
                    start["r_first_last"] = correlation(before, after)
                    tests = mixed_anova(design, grouping, pairs[design.rows]).values()
                    effects = zip(("group", "time", "time × group"), tests, strict=True)
                    rows += [{**start, "effect": effect, **test} for effect, test in effects]
    return rows


def effects_by_threshold(
    sessions: pd.DataFrame, swept: pd.DataFrame, study: Study, omissions: Omissions
) -> list[Row]:
    """Patients against controls at each threshold; a family is a measure's levels of one method."""
    rows = []
    for group, both in study.patient_groups(first_sessions(sessions)):
        warning = warning_about(both, study.contrast, study.site)
        both = both[both.columns.intersection([PERSON, study.group, "age", "sex"])]
        for measure, wide in _tested(swept):
            for level, values in wide.items():
                with omissions.attempt(
                    "network measures of patients against controls", f"{group}, {measure}"
                ):
                    fit, _, covariates = fit_adjusted(
                        both.assign(**{measure: values}), measure, study.contrast
                    )
                    start = {"group": group, "measure": measure, **_where(level), "adjusted_for": covariates}
                    rows.append(start | fit.coefficient(1) | {"warning": warning})
    return add_corrections(rows, ["group", "measure", "method"])


def density_by_group(
    sessions: pd.DataFrame, swept: pd.DataFrame, study: Study, omissions: Omissions
) -> list[Row]:
    """Repeated-measures ANOVA: does the patient-control difference depend on the density?"""
    if swept.loc[swept["method"] == "density", "threshold"].nunique() < 2:
        raise InputError("The sweep has only one density", "Give --sweep-densities several")
    rows = []
    for group, both in study.patient_groups(first_sessions(sessions)):
        warning = warning_about(both, study.contrast, study.site)
        for measure, wide in _tested(swept):
            values = wide.loc[:, wide.columns.get_level_values("method") == "density"].dropna()
            if values.shape[1] < 2:
                continue
            with omissions.attempt("density × group ANOVA", f"{group}, {measure}"):
                (design, index), covariates = adjusted(
                    lambda table, terms: (build_design(table, terms), table.index),
                    both[both.index.isin(values.index)],
                    study.contrast,
                )
                tests = mixed_anova(
                    design, term_name(study.contrast), values.loc[index[design.rows]].to_numpy()
                )
                effects = zip(("group", "density", "density × group"), tests.values(), strict=True)
                start = {"group": group, "measure": measure, "adjusted_for": covariates, "warning": warning}
                rows += [{**start, "effect": effect, **test} for effect, test in effects]
    return rows
