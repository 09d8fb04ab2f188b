import numpy as np
import pandas as pd
import pytest

from smallvessel.algorithms.stats.confounding import site_warnings
from smallvessel.algorithms.stats.formula import parse_formula


def warned(groups, sites, model="group + age"):
    table = pd.DataFrame({"participant_id": range(len(groups)), "group": list(groups), "site": list(sites)})
    table["age"] = np.random.default_rng(0).normal(70, 5, len(table))
    found = site_warnings(table.replace("-", None), parse_formula(f"y ~ {model}").terms, "site")
    return {name: text.removeprefix("Site is ").partition(" confounded")[0] for name, text in found.items()}


@pytest.mark.parametrize(
    ("groups", "sites", "expected"),
    [
        ("a" * 20 + "b" * 20, "X" * 20 + "Y" * 20, {"group[b - a]": "wholly"}),
        ("a" * 20 + "b" * 20, "WX" * 10 + "YZ" * 9 + "--", {"group[b - a]": "wholly"}),
        ("a" * 21 + "b" * 19, "X" * 20 + "Y" * 20, {"group[b - a]": "almost wholly"}),
        ("ab" * 10 + "c" * 20, "X" * 20 + "Y" * 20, {"group[c - a]": "wholly"}),
        ("ab" * 10 + "bc" * 10, "X" * 20 + "Y" * 20, {}),  # c is tied to a through b
        ("aaab" * 5 + "abbb" * 5, "X" * 20 + "Y" * 20, {}),
        ("ab" * 20, "X" * 40, {}),
    ],
)
def test_only_contrasts_that_go_with_the_site_are_named(groups, sites, expected):
    assert warned(groups, sites) == expected


def test_an_interaction_shares_the_warning_and_a_model_with_the_site_has_none():
    groups, sites = "a" * 22 + "b" * 38, "X" * 20 + "Y" * 40
    assert set(warned(groups, sites, "age * group")) == {"group[b - a]", "age:group[b - a]"}
    assert warned(groups, sites, "group + site") == {}
