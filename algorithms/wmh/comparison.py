"""Whether one method scores better than another on the same scans."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

PERMUTATIONS = 10_000


def paired_test(first: ArrayLike, second: ArrayLike, seed: int = 0) -> dict[str, float]:
    """The mean difference and its two-sided p, from swapping the methods within scans.

    It is exact up to 13 scans. Scans with an undefined score under either method are left out.
    """
    a, b = np.asarray(first, float), np.asarray(second, float)
    both = np.isfinite(a) & np.isfinite(b)
    a, b = a[both], b[both]
    p = np.nan
    if len(a) > 1:
        test = stats.permutation_test(
            (a - b,), np.mean, permutation_type="samples", n_resamples=PERMUTATIONS, random_state=seed
        )
        p = float(test.pvalue)
    mean, other = (float(values.mean()) if len(values) else np.nan for values in (a, b))
    return {"scans": len(a), "mean": mean, "other_mean": other, "difference": mean - other, "p": p}
