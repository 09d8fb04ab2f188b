"""WMH volume through the template, which takes head size out without an intracranial volume."""

import numpy as np
import pandas as pd

from smallvessel.algorithms.errors import blaming
from smallvessel.algorithms.stats.marker_analyses import WMH_VOLUME
from smallvessel.algorithms.stats.study import Omissions
from smallvessel.interfaces.group.cohort import Cohort
from smallvessel.interfaces.io.lesion_model import lesion_voxels


def template_volumes(cohort: Cohort, omissions: Omissions) -> pd.Series:
    """In ml, by session. Results from before there was such a marker have it in their masks."""
    table = cohort.table().query("not harmonized").set_index("_session")
    volumes = table.get(WMH_VOLUME, pd.Series(np.nan, table.index)).copy()
    for session, path in table["_mask"][volumes.isna()].dropna().items():
        with omissions.attempt("WMH volume in template space", session), blaming(path):
            grid, index = lesion_voxels(path)
            volumes[session] = index.shape[1] * abs(np.linalg.det(grid.affine)) / 1000
    return volumes


def with_volumes(table: pd.DataFrame, volumes: pd.Series) -> pd.DataFrame:
    return table.assign(**{WMH_VOLUME: table["_session"].map(volumes)})
