import bct
import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats

from smallvessel.algorithms.network import sweep_analyses
from smallvessel.algorithms.network.cohort import Networks, reference_hubs, sweep_cohort
from smallvessel.algorithms.network.connectome import to_matrix
from smallvessel.algorithms.network.edge_analyses import site_differences
from smallvessel.algorithms.network.settings import SweepSettings
from smallvessel.algorithms.stats.study import Omissions, Study

STUDY = Study("group", "site", "control")


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    people = np.repeat(np.arange(12), 2)
    sessions = pd.DataFrame(
        {
            "participant_id": people,
            "session_id": ["1", "2"] * 12,
            "group": np.where(people < 5, "control", "svd"),
        }
    )
    nos = rng.poisson(rng.lognormal(0, 1.5, 190), (24, 190)).astype(np.float32)
    fa = (rng.uniform(0.3, 0.6, (24, 190)) * (nos > 0)).astype(np.float32)
    networks = Networks(sessions, {"nos": nos, "fa": fa}, list("abcdefghijklmnopqrst"))
    is_hub = np.array([node["hub"] for node in reference_hubs(networks, STUDY)])
    return networks, is_hub, sweep_cohort(networks, SweepSettings((0.2, 0.3, 0.4), (4,)), is_hub)[0]


def test_hubs_come_from_the_controls_and_are_followed_through_a_threshold(cohort):
    networks, is_hub, swept = cohort
    counts = [to_matrix(row) for row in networks.weights["nos"]]
    whole = [bct.betweenness_bin(1.0 * (matrix > 0)) for matrix in counts]
    assert set(np.flatnonzero(is_hub)) == set(np.argsort(np.mean(whole[:10:2], axis=0))[-2:])
    row, kept = swept.query("row == 13 and method == 'streamlines'").iloc[0], counts[13] >= 4
    after, fa = bct.betweenness_bin(1.0 * kept), to_matrix(networks.weights["fa"][13])
    assert row["betweenness_correlation"] == pytest.approx(stats.spearmanr(whole[13], after)[0])
    assert row["hub_overlap"] == len(set(np.argsort(whole[13])[-2:]) & set(np.argsort(after)[-2:])) / 2
    assert row["hub_strength_fa"] == pytest.approx(
        np.mean([fa[hub, kept[hub]].mean() for hub in np.flatnonzero(is_hub)])
    )
    assert row["removed_fa"] == pytest.approx(fa[(counts[13] > 0) & ~kept].mean())


def test_both_anovas_equal_pingouin(cohort):
    networks, _, swept = cohort
    long = swept.query("method == 'density'").merge(networks.sessions)
    for analysis, within, rows, where in (
        (sweep_analyses.density_by_group, "threshold", long.query("session_id == '1'"), "f >= 0"),
        (sweep_analyses.time_by_group, "session_id", long.query("threshold == 0.3"), "threshold == 0.3"),
    ):
        ours = pd.DataFrame(analysis(networks.sessions, swept, STUDY, Omissions()))
        theirs = pingouin.mixed_anova(rows, "node_strength_fa", within, "participant_id", "group")
        assert ours.query(f"measure == 'node_strength_fa' and {where}")["f"].tolist() == pytest.approx(
            theirs["F"].tolist()
        )


def test_change_is_correlated_across_thresholds(cohort):
    networks, _, swept = cohort
    rows = pd.DataFrame(sweep_analyses.threshold_correlations(networks.sessions, swept))
    row = rows.query("measure == 'global_efficiency_fa' and quantity == 'change' and threshold == 0.2").iloc[
        0
    ]
    values = (swept.query(f"method == 'density' and threshold == {level}") for level in (0.2, 0.3))
    changes = (np.diff(part["global_efficiency_fa"])[::2] for part in values)
    assert row["r"] == pytest.approx(stats.pearsonr(*changes)[0])


def test_site_differences_by_hand():
    sessions = pd.DataFrame(
        {"participant_id": range(5), "site": list("aabbb"), "group": ["control"] * 4 + ["svd"]}
    )
    nos = np.array([[5, 1, 0], [5, 1, 0], [5, 1, 3], [5, 0, 3], [0, 0, 9]], np.float32)
    fa = (nos > 0) * np.array([[0.4], [0.4], [0.6], [0.6], [0.1]], np.float32)
    (whole, kept), edges = site_differences(
        Networks(sessions, {"nos": nos, "fa": fa}, list("xyz")), STUDY, 1 / 3
    )
    assert [edge["probability_difference_percent"] for edge in edges] == pytest.approx([0, 200 / 3, 200])
    assert whole["probability_difference_percent"] == pytest.approx(800 / 9)
    assert (kept["probability_difference_percent"], kept["fa_difference_percent"]) == pytest.approx((0, 40))


def test_sessions_are_paired_by_person_when_people_return_in_another_order(cohort):
    networks, _, swept = cohort
    shuffled = networks.sessions.iloc[[*range(0, 24, 2), *range(23, 0, -2)]]
    ours = pd.DataFrame(sweep_analyses.time_by_group(shuffled, swept, STUDY, Omissions()))
    row = ours.query("measure == 'node_strength_fa' and threshold == 0.3").iloc[0]
    values = swept.query("method == 'density' and threshold == 0.3")["node_strength_fa"]
    assert row["r_first_last"] == pytest.approx(stats.pearsonr(values[::2], values[1::2])[0])


def test_what_cannot_vary_is_neither_tested_nor_listed_as_left_out(cohort):
    networks, _, swept = cohort
    swept = swept.assign(node_strength_fa=swept["node_strength_fa"].mask(swept["threshold"] == 0.2, 0.5))
    rows = pd.DataFrame(
        sweep_analyses.effects_by_threshold(networks.sessions, swept, STUDY, omissions := Omissions())
    )
    assert set(rows.query("method == 'group'")["measure"]) >= {"global_efficiency_fa"}
    assert rows.query("method == 'group' and measure == 'global_efficiency_binary'").empty
    assert 0.2 not in set(rows.query("measure == 'node_strength_fa'")["threshold"]) and not omissions.rows
