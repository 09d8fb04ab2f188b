"""Models, ComBat, annual change and the whole-brain test, from published files to the group's tables."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from nibabel.affines import from_matvec

from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.algorithms.stats.settings import ModelSettings, PermutationSettings
from smallvessel.interfaces.group.whole_brain import WholeBrainSites
from smallvessel.interfaces.io.images import load_volume, save_volume, save_warp
from smallvessel.resources.template import SPACE

PEOPLE = 28
MODELS = {
    "odds": "logistic(dementia) ~ zscore(psmd) + age",
    "hazard": "survival(followup, dementia) ~ log1p(wmh_volume_ml_combat)",
    "mixed": "skeleton_fa ~ group * years + (1 | site)",
    "pair": "wmh_net_ml ~ group + baseline(wmh_volume_ml)",
    "change": "age ~ change(psmd)",
}


@pytest.fixture(scope="module")
def trial(make_example):
    example, rng = make_example(people=PEOPLE, rescan_every=1), np.random.default_rng(0)
    example.set_people(
        dementia=rng.choice(["no", "yes"], PEOPLE), followup=rng.uniform(1, 9, PEOPLE).round(1)
    )
    for number in range(PEOPLE):
        example.add_change(number)
    assert example.run("--combat", "--model", *MODELS.values(), but=["skeleton", "edges"]) == 0
    return example


def rows_of(trial, model):
    found = trial.table("statistics/model_markers")
    return found[found["marker"] == MODELS[model].partition(" ~")[0]].set_index("term")


@pytest.mark.slow
def test_each_kind_of_model_reaches_the_table(trial):
    first = trial.table("markers").drop_duplicates("participant_id")
    first = first.assign(ill=(first["dementia"] == "yes") * 1, net=np.arange(PEOPLE) / 10)
    theirs, ours = smf.logit("ill ~ standardize(psmd) + age", first).fit(disp=False), rows_of(trial, "odds")
    assert ours["effect_size"].tolist() == pytest.approx(np.exp(theirs.params[1:]).tolist(), rel=1e-4)
    assert set(ours["people"]) == set(ours["sessions"]) == {PEOPLE}
    assert rows_of(trial, "hazard")["effect_kind"].tolist() == ["hazard_ratio"]
    theirs = smf.ols("net ~ group + wmh_volume_ml", first).fit()
    assert rows_of(trial, "pair")["p"].tolist() == pytest.approx(theirs.pvalues[1:].tolist(), rel=1e-5)
    assert rows_of(trial, "mixed").loc["years", "estimate"] == pytest.approx(-0.001, abs=0.001)
    assert set(trial.table("statistics/model_random")["grouping"]) == {"participant_id", "site", "residual"}
    assert "group[svd - control]" in set(trial.table("skeleton/skeleton_tests")["term"])
    left_out = trial.table("left_out").set_index("analysis")["reason"]
    assert "against themselves" in left_out[f"skeleton in model {MODELS['change']}"]
    assert "Cox proportional hazards model" in (trial.out / "group/methods.txt").read_text()


@pytest.mark.slow
def test_combat_takes_out_the_sites_and_leaves_the_disease(trial):
    markers = trial.table("markers")
    before, after = (
        markers.groupby("site")[name].mean().diff().iloc[1] for name in ("skeleton_fa", "skeleton_fa_combat")
    )
    assert before > 0.03 and abs(after) < 0.1 * before
    effects = trial.table("statistics/combat").query("marker == 'skeleton_fa'").set_index("term")
    assert abs(effects.loc["site[B - A]", "effect_after"]) < 0.1 < effects.loc["site[B - A]", "effect_before"]
    assert effects["protected"].iloc[0].split(", ")[:2] == ["age", "group"]


@pytest.mark.slow
def test_annual_change_and_sample_sizes_are_standard_and_described(trial):
    change = trial.table("statistics/change_by_group").set_index(["marker", "group", "site"])
    assert change.loc[
        ("wmh_net_ml", "svd", "all"), ["change_per_year", "difference"]
    ].tolist() == pytest.approx([0.7, 0.05])
    sizes = trial.table("statistics/sample_sizes").query("group == 'svd' and slowing_percent == 30")
    assert sizes["per_arm"].dropna().is_monotonic_increasing and "wmh_net_ml" in set(sizes["marker"])
    page = (trial.out / "group.html").read_text()
    for name in ("model_markers", "model_random", "combat", "change_by_group", "sample_sizes"):
        sidecar = json.loads((trial.out / f"group/statistics/{name}.json").read_text())
        assert all(sidecar[column]["Description"] != column for column in trial.table(f"statistics/{name}"))
        assert f"{name}.tsv" in page


def test_what_cannot_be_fitted_or_adjusted_is_refused_before_any_node(example, capsys):
    assert example.run("--model", "logistic(group) ~ zscore(psmd) + age + sex + site") == 65
    assert "too few events" in capsys.readouterr().err
    example.set_people(site=lambda people: people["group"])
    assert example.run("--combat") == 65
    assert "site coincides with group" in capsys.readouterr().err
    assert not (example.out / "group").exists()


def test_years_count_from_a_first_visit_that_is_left_out_and_pairs_join_their_person(example):
    example.add_change(3)
    table = example.cohort("sub-0000_ses-1").table().set_index("_session")
    assert table.loc[["sub-0000_ses-2", "sub-0001_ses-1", "sub-0003_ses-2"], "years"].tolist() == [2, 0, 2]
    assert table["wmh_net_ml"].dropna().to_dict() == {"sub-0003_ses-1": 0.3, "sub-0003_ses-2": 0.3}


def test_the_whole_brain_test_finds_where_a_site_differs(make_example):
    example, rng = make_example(people=24), np.random.default_rng(0)
    grid, shift = Grid((12, 12, 12), np.diag([3.0, 3, 3, 1])), np.eye(4)
    shift[0, 3] = 36  # so the scans lie left of the template's midline
    for number in range(0, 24, 2):
        maps = np.array([0.4, 8e-4]) * (1 + 0.03 * rng.normal(size=(*grid.shape, 2)))
        maps[:4, ..., 0] += 0.05 * (number // 2 % 2)
        for name, values in zip(("fa", "md"), np.moveaxis(maps, -1, 0), strict=True):
            path = example.file(number, f"dwi/model-tensor_param-{name}_dwimap.nii.gz")
            save_volume(Volume(values.astype(np.float32), grid.affine), path)
        warp = Warp.from_affine(shift, Grid((3, 3, 3), from_matvec(120 * np.eye(3), [-120] * 3)))
        save_warp(warp, example.file(number, f"dwi/from-dwi_to-{SPACE}_mode-image_xfm.nii.gz"))
    settings = ModelSettings(permutation=PermutationSettings(100))
    fa, md = example.analyse(WholeBrainSites(settings=settings)).whole_brain_sites.to_dict("records")
    assert md["significant_positive"] == md["significant_negative"] == fa["significant_negative"] == 0
    p = load_volume(example.root / "results/whole_brain" / fa["pfwe_map"])
    found = pd.Series(p.grid.points()[p.data <= 0.05][:, 0])
    assert found.between(-39, -18).all() and len(found) > 0.25 * fa["voxels"]
