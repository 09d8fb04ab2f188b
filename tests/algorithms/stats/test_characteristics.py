import numpy as np
import pandas as pd

from smallvessel.algorithms.stats.characteristics import characteristics
from smallvessel.algorithms.stats.study import Study


def test_each_person_counts_once_and_gaps_are_counted():
    table = pd.DataFrame(
        {
            "participant_id": list("aabcdef"),
            "_years": [0, 2, *[np.nan] * 5],
            "group": ["hc", "hc", "hc", "hc", "svd", "svd", None],
            "age": [60, 62, 62, 64, 70, np.nan, 74],
            "sex": ["F", "F", "M", "F", "M", "M", "F"],
            "smoker": [1.0, 1, 0, 0, 1, 1, 0],
            "z": [-1.0, 5, -2, -3, 1, 2, 3],
            "wmh_volume_ml": [1.0, 99, 2, 4, 10, 30, 5],
        }
    )
    rows = characteristics(table, ["age", "sex", "smoker", "z", "group"], ["wmh_volume_ml"], Study("group"))
    assert list(rows[0])[2:] == ["all", "group: hc", "group: svd", "group: n/a"]
    cells = {(name, summary): rest for name, summary, *rest in (row.values() for row in rows)}
    assert cells["People", "n"] == ["6", "3", "2", "1"]
    assert cells["Sessions", "n"] == ["7", "4", "2", "1"]
    assert cells["age", "mean (SD)"] == ["66.0 (5.8)", "62.0 (2.0)", "70.0 (n/a)", "74.0 (n/a)"]
    assert cells["age", "missing, n"] == ["1", "0", "1", "0"]
    assert cells["sex", "F, n (%)"] == ["3 (50%)", "2 (67%)", "0 (0%)", "1 (100%)"]
    assert cells["smoker", "1, n (%)"][:3] == ["3 (50%)", "1 (33%)", "2 (100%)"]
    assert cells["z", "mean (SD)"][1] == "−2.0 (1.0)"
    assert cells["wmh_volume_ml", "median [IQR]"][1] == "2.0 [1.5, 3.0]"
    assert ("sex", "missing, n") not in cells
