"""The group level's models, ComBat and sample sizes, on simulated trials.

python benchmarks/models.py r        # against R's stored fits
python benchmarks/models.py null     # false positives in 1,000 trials without an effect
python benchmarks/models.py combat   # against neuroCombat, and in trials at three sites
python benchmarks/models.py power    # of trials as large as sample_sizes.tsv says
"""

import argparse
import contextlib
import io
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats import combat, trials
from smallvessel.algorithms.stats.derived import person_changes, with_years
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.algorithms.stats.models import fit_model
from smallvessel.algorithms.stats.study import Study
from smallvessel.algorithms.stats.trial_simulation import Trial

SLOPES = "y ~ years * arm + (years | participant_id)"
R_FITS = Path(__file__).parents[1] / "tests/algorithms/stats/r_fits"


def coefficients(table, text):
    formula = parse_formula(text)
    return pd.DataFrame(fit_model(table, formula.outcomes[0], formula).coefficients())


def against_r():
    expected = pd.read_csv(R_FITS / "expected.tsv", sep="\t")
    for (table, model), theirs in expected.groupby(["table", "model"], sort=False):
        ours = coefficients(pd.read_csv(R_FITS / f"{table}.tsv", sep="\t"), model)
        gap = np.abs(ours["estimate"] - theirs["estimate"].to_numpy()).max()
        ratio = np.abs(ours["se"] / theirs["se"].to_numpy() - 1).max()
        print(f"{model}: estimates within {gap:.1e}, standard errors within {ratio:.3%}")


def null(count=1000):
    rng, p = np.random.default_rng(1), []
    for _ in range(count):
        with contextlib.suppress(InputError):
            p.append(coefficients(Trial().draw(rng), SLOPES)["p"].iloc[2])
    print(
        f"years:arm has p < 0.05 in {np.mean(np.less(p, 0.05)):.3f} of {len(p)} trials that could be fitted"
    )


def adjusted(table):
    return combat.adjust_marker(table, "y", "site", combat.protected_terms(table, "arm", []))


def with_combat(count=20):
    from neuroCombat import neuroCombat

    vars(np).setdefault("int", int)  # neuroCombat 0.2 still uses this alias
    design = Trial(people=150, effect=-0.5, site_offsets=(0, 4, -3), site_noise=(1, 2, 0.7))
    table = replace(design, visits=1).draw(np.random.default_rng(0))
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        theirs = neuroCombat(
            np.array([table["y"]] * 2), table[["site", "arm", "age"]], "site", ["arm"], ["age"], eb=False
        )
    print(f"Largest difference from neuroCombat: {np.abs(adjusted(table) - theirs['data'][0]).max():.1e}")
    left, ratios = [], []
    for seed in range(count):
        table = with_years(design.draw(np.random.default_rng(seed)))
        clean = with_years(replace(design, site_offsets=(0, 0, 0)).draw(np.random.default_rng(seed)))
        tables = table, table.assign(y=adjusted(table)), clean
        gaps = [np.ptp(one.groupby("site")["y"].mean()) for one in tables]
        effects = [coefficients(one, SLOPES)["estimate"].iloc[2] for one in tables]
        left.append(gaps[1] / gaps[0])
        ratios.append(effects)
    before, after, without = np.transpose(ratios)
    print(f"Range of the sites' means that is left: median {np.median(left):.1%}, at most {max(left):.1%}")
    print(
        f"Mean treatment effect, truth {design.effect}: {before.mean():.3f} before, {after.mean():.3f} after"
    )
    for name, other in (("the same trial without offsets", without), ("the unadjusted one", before)):
        gap = np.abs(after / other - 1)
        print(f"In one trial, against {name}: median {np.median(gap):.1%}, at most {gap.max():.1%}")


def power(count=600):
    rng = np.random.default_rng(2)
    for visits, slope_sd in ((2, 0.3), (4, 0.3)):
        design = Trial(people=4000, visits=visits, slope_sd=slope_sd, dropout=0)
        pilot = with_years(design.draw(rng))
        rows = trials.sample_sizes(pilot, {"y": person_changes(pilot, pilot["y"])}, Study(), seed=0)
        size = next(row["per_arm"] for row in rows if row["slowing_percent"] == 30)
        table = with_years(replace(design, people=2 * size * count, effect=-0.3).draw(rng))
        rates = person_changes(table, table["y"]).loc[table["participant_id"].unique(), trials.RATE]
        placebo, treated = rates.to_numpy().reshape(count, size, 2).T
        share = np.mean(stats.ttest_ind(placebo, treated).pvalue < 0.05)
        print(f"{visits} visits, slopes' SD {slope_sd}: {size} an arm have power {share:.3f}")


if __name__ == "__main__":
    commands = {"r": against_r, "null": null, "combat": with_combat, "power": power}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commands", nargs="+", choices=commands)
    for name in parser.parse_args().commands:
        commands[name]()
