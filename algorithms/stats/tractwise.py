"""A model's first term, tested tract by tract."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.formula import Term, Variable, term_name
from smallvessel.algorithms.stats.regression import add_corrections, fit_marker
from smallvessel.algorithms.stats.study import Omissions, Row

# Where nearly everyone has no WMH, a few people would decide the test.
MIN_PEOPLE, MIN_SHARE = 3, 0.1
_OUTCOME = "_tract"


def fit_tracts(
    table: pd.DataFrame, values: pd.DataFrame, terms: Sequence[Term], omissions: Omissions, title: str
) -> list[Row]:
    """`values` has the index of `table` and a column for each tract. A family is one contrast's tracts."""
    rows = []
    table = table[table.columns.intersection([PERSON, *(one.column for term in terms for one in term)])]
    for tract, column in values.items():
        with omissions.attempt(title, str(tract)):
            people = table[PERSON][column.notna()]
            needed = max(MIN_PEOPLE, int(np.ceil(MIN_SHARE * people.nunique())))
            if people[column.dropna() != 0].nunique() < needed:
                cause = f"Under {MIN_PEOPLE} people or {MIN_SHARE:.0%} have a value above 0 in these tracts"
                raise InputError(cause, "Add people")
            fit = fit_marker(table.assign(**{_OUTCOME: column}), Variable(_OUTCOME), terms)
            tested = fit.design.columns_of(term_name(terms[0]))
            rows += [{"tract": tract} | fit.coefficient(at) for at in tested]
    return add_corrections(rows, ["term"])
