import numpy as np
import pandas as pd
import pytest

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.algorithms.stats.design import build_design
from smallvessel.algorithms.stats.formula import parse_formula

TABLE = pd.DataFrame(
    {
        "participant_id": list("abcdefgh"),
        "group": ["CADASIL", "control"] * 4,
        "site": ["x", "y"] * 4,
        "rare": ["u"] * 7 + ["v"],
        "age": [60.0, 62, 70, 71, 65, 80, 77, 69],
        "load": [0.0, 1, 2, 3, 4, 5, 6, 9],
        "field": [3.0] * 8,
        "code": [1.0, 1, 2, 2, 3, 3, 1, np.nan],
    }
).assign(months=lambda table: 12 * table["age"])


def design(text):
    return build_design(TABLE, parse_formula(text).terms)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("psmd~group+age", "psmd ~ group + age"),
        ("a + log(b) ~ g * x + x", "a + log(b) ~ g + x + g:x"),
        ("~ `blood pressure` + größe", ". ~ blood pressure + größe"),
        (". ~ a:b + b:a", ". ~ a:b"),
    ],
)
def test_formulas_are_read(text, meaning):
    assert str(parse_formula(text)) == meaning


@pytest.mark.parametrize(
    "text",
    [
        "y ~ print(x)",
        "y ~ np.log(x)",
        "y ~ log(x + 1)",
        "y ~ x; y",
        "y ~ x[0]",
        "y ~ {x}",
        "y ~",
        "y",
        "y ~ x - 1",
    ],
)
def test_anything_but_columns_and_listed_functions_is_refused(text):
    with pytest.raises(UsageError, match="The formula"):
        parse_formula(text)


def test_controls_are_the_reference_unless_another_is_named():
    assert design("~ group").names[1] == "group[CADASIL - control]"
    assert design("~ C(group, 'CADASIL')").names[1] == "group[control - CADASIL]"
    assert design("~ C(code)").names[1:] == ["code[2 - 1]", "code[3 - 1]"]
    assert design("~ C(code)").rows.tolist() == list(range(7))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("~ agee", "no marker or column .* 'agee'. Did you mean 'age'"),
        ("~ field", "field has one value, 3"),
        ("~ rare", r"rare 'v' is a group of one \(h\)"),
        ("~ group + site", r"rank-deficient: site\[y - x\] follows from .*group"),
        ("~ age + months", "rank-deficient: months follows from age"),
        ("~ log(load)", "undefined for a, whose value is 0"),
        ("~ log(group)", "holds labels"),
        ("~ group:age", "without its parts"),
        ("~ group * age * load", "8 parameters and only 8 people"),
        ("~ C(group, svd)", "no level 'svd'"),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        design(text)
