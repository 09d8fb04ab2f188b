import numpy as np
import pandas as pd
import pytest
from neuroCombat import neuroCombat

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats import combat
from smallvessel.algorithms.stats.derived import with_years
from smallvessel.algorithms.stats.formula import parse_formula, term_name
from smallvessel.algorithms.stats.models import fit_model
from smallvessel.algorithms.stats.trial_simulation import Trial

OFFSETS = (0.0, 4.0, -3.0)


def draw(**choices):
    trial = Trial(**{"people": 150, "site_offsets": OFFSETS, "site_noise": (1, 2, 0.7), **choices})
    return with_years(trial.draw(np.random.default_rng(0)))


def adjusted(table, marker="y"):
    return combat.adjust_marker(table, marker, "site", combat.protected_terms(table, "arm", []))


@pytest.mark.parametrize("marker", ["skeleton_fa", "wmh_volume_ml"])
def test_equals_neurocombat_without_shrinkage(marker, monkeypatch):
    monkeypatch.setattr(np, "int", int, raising=False)  # which neuroCombat still uses
    table = draw(visits=1).rename(columns={"y": marker})
    logged = marker.endswith("_ml")
    values = np.log(table[marker]) if logged else table[marker]
    covariates = table[["site", "arm", "age"]]
    theirs = neuroCombat(np.array([values, values]), covariates, "site", ["arm"], ["age"], eb=False)["data"][
        0
    ]
    assert adjusted(table, marker).to_numpy() == pytest.approx(np.exp(theirs) if logged else theirs, abs=1e-5)


def test_in_a_trial_the_sites_go_and_the_treatment_stays():
    table = draw(effect=-0.5)
    table["y_combat"] = adjusted(table)
    clean = draw(effect=-0.5, site_offsets=(0, 0, 0))
    # What is left of the offsets is what the same people would have shown without any.
    assert np.ptp((table["y_combat"] - adjusted(clean)).groupby(table["site"]).mean()) < 1e-6
    assert np.ptp(table.groupby("site")["y_combat"].mean()) < 0.1 * np.ptp(OFFSETS)
    table["y_clean"] = clean["y"]  # the offsets themselves move the estimate from y
    formula = parse_formula("y_clean + y_combat ~ years * arm + (years | participant_id)")
    wanted, after = (fit_model(table, y, formula).coefficients()[2]["estimate"] for y in formula.outcomes)
    assert after == pytest.approx(wanted, rel=0.05)
    terms = combat.protected_terms(table, "arm", [])
    assert list(map(term_name, terms)) == ["arm", "years", "arm:years", "age"]
    effects = pd.DataFrame(combat.before_and_after(table, "y", "site", terms)).set_index("term")
    assert effects.loc["site[site1 - site0]", "effect_before"] > 0.8
    assert abs(effects.loc["site[site1 - site0]", "effect_after"]) < 0.02


@pytest.mark.parametrize("seed, visits", [(1, 2), (2, 3), (3, 4)])
def test_evening_out_the_spread_moves_no_protected_effect(seed, visits):
    trial = Trial(people=90, visits=visits, effect=-0.5, site_offsets=OFFSETS, site_noise=(1, 3, 0.5))
    table = with_years(trial.draw(np.random.default_rng(seed)))
    table["y_combat"] = adjusted(table)
    formula = parse_formula("y + y_combat ~ years * arm + site + (1 | participant_id)")
    before, after = (pd.DataFrame(fit_model(table, y, formula).coefficients()) for y in formula.outcomes)
    effect = before["term"].str.contains(":")
    assert after["estimate"][effect].item() == pytest.approx(before["estimate"][effect].item(), rel=0.01)


def test_a_site_s_noise_is_evened_out_even_if_few_of_its_people_return():
    table = draw(people=900, slope_sd=0, visits=2, dropout=0)
    lost = (table["site"] == "site0") & (table["session_id"] == "ses-2") & (table.index % 8 > 3)
    table = table[~lost].assign(y=lambda rows: adjusted(rows))
    noise = (table["y"] - table["years"]).groupby([table["site"], table["participant_id"]]).var()
    assert np.ptp(sds := np.sqrt(noise.groupby("site").mean())) < 0.15 * sds.mean()


def test_a_protected_term_keeps_its_effect_where_sites_differ_in_it():
    table = draw(people=600, visits=1, level_sd=0)
    table["smokes"] = (
        np.random.default_rng(1).random(600) < np.where(table["site"] == "site1", 0.8, 0.2)
    ) * 1.0
    table["y"] += 3 * table["smokes"]
    terms = combat.protected_terms(table, "arm", parse_formula("~ smokes").terms)
    means = combat.adjust_marker(table, "y", "site", terms).groupby(table["smokes"]).mean()
    assert means[1] - means[0] == pytest.approx(3, abs=0.2)


def test_no_lesion_stays_none_and_a_tiny_site_gets_no_value():
    table = draw(visits=1).rename(columns={"y": "wmh_volume_ml"})
    table.loc[:4, "wmh_volume_ml"], table.loc[5:6, "site"] = 0, "tiny"
    found = adjusted(table, "wmh_volume_ml").reindex(table.index)
    assert found[:5].eq(0).all() and found[5:7].isna().all() and found[7:].gt(0).all()


def test_a_site_that_is_the_group_or_the_visit_is_refused():
    table = draw()
    combat.refuse_confounding(table, "site", "arm")
    by_arm = table["site"].where(table["arm"] == "placebo", "other")
    by_visit = table["site"].where(table["session_id"] != "ses-4", "upgraded")
    nearly = table["arm"].where(table["participant_id"] != "sub-0000", "treated")
    for sites, name in ((by_arm, "arm"), (nearly, "arm"), (by_visit, "the visit")):
        with pytest.raises(InputError, match=f"site coincides with {name}"):
            combat.refuse_confounding(table.assign(site=sites), "site", "arm")
