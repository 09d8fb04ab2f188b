"""Whether an effect could be that of the site, which a model without the site cannot tell."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import PERSON, build_design, centre_within
from smallvessel.algorithms.stats.formula import Term, Variable

# Below this share of a variable's variance within sites, the site would inflate its variance five times.
_NEARLY = 0.2


def site_warnings(table: pd.DataFrame, terms: Sequence[Term], site: str | None) -> dict[str, str]:
    """By the name of a design's column, a warning where it differs between sites and hardly within them.

    An interaction takes its parts' warnings. A model that has the site gets none.
    """
    variables = list(dict.fromkeys(variable for term in terms for variable in term))
    if not site or site not in table or any(variable.column == site for variable in variables):
        return {}
    table = table[list({PERSON, site, *(variable.column for variable in variables)})].dropna()
    sites, labels = pd.factorize(table[site])
    if len(labels) < 2:
        return {}
    try:
        found = {name: text for one in variables for name, text in _of_variable(table, one, sites).items()}
        names = build_design(table, terms).names if found else []
    except InputError:  # too few have a site to tell
        return {}
    return {name: text for name in names for part, text in found.items() if f":{part}:" in f":{name}:"}


def warning_about(table: pd.DataFrame, term: Term, site: str | None) -> str | None:
    """The warning for a comparison that has one term, such as patients against controls."""
    return next(iter(site_warnings(table, [term], site).values()), None)


def _of_variable(table: pd.DataFrame, variable: Variable, sites: NDArray[np.intp]) -> dict[str, str]:
    design, found = build_design(table, [(variable,)]), {}
    within = centre_within(design.matrix, sites)
    for column in range(1, len(design.names)):
        share = _unexplained(within, column) / _unexplained(design.matrix, column)
        if share < _NEARLY:
            found[design.names[column]] = (
                f"Site is {'wholly' if share < 1e-9 else 'almost wholly'} confounded with {variable.column}, "
                "so this may be a difference between scanners."
            )
    return found


def _unexplained(matrix: NDArray, column: int) -> float:
    """A column's sum of squares, less what the variable's other levels account for."""
    others, values = np.delete(matrix, column, axis=1), matrix[:, column]
    return float(np.sum((values - others @ np.linalg.lstsq(others, values, rcond=1e-10)[0]) ** 2))
