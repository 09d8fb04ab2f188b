"""Tests that could only find what was put in: maps against a marker that was measured from them."""

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.formula import Term
from smallvessel.interfaces.group.cohort import Cohort
from smallvessel.interfaces.group.over_time import pair_measures
from smallvessel.resources.marker_definitions import pipeline_of

# By what is tested, how the names of the markers that summarize it begin.
_SUMMARIES = {
    "lesion masks": ("wmh_", "confluence"),
    "skeleton maps": ("psmd", "skeleton_", "wm_", "nawm_"),
    "tracts' WMH": ("wmh_", "confluence"),
    "tracts' diffusion": ("psmd", "skeleton_", "wm_", "nawm_"),
    "edges": ("global_efficiency", "node_strength", "network_", "thresholded_", "hub_", "isolated_"),
}


def refuse_circular(tested: str, term: Term, cohort: Cohort) -> None:
    """Only the term that is tested counts: to adjust another for lesion volume is sound."""
    measured = {*cohort.numeric_markers, *pair_measures(cohort.pairs)}
    for column in (column for variable in term for column in variable.sources):
        marker = column.removeprefix("participants_")  # the user's own copy of one
        if marker.startswith(_SUMMARIES[tested]) and marker in measured:
            if marker.startswith("wmh_") and pipeline_of(marker) == "diffusion":  # such as FA within WMH
                continue
            raise InputError(
                f"{marker} is measured from the {tested}, which would be tested against themselves",
                "Put another term first",
            )
