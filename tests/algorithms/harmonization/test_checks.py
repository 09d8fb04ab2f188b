import pytest

from smallvessel.algorithms.harmonization.checks import SiteDifference, site_anova, site_difference


def test_tests_equal_a_worked_example():
    found = site_difference([4, 5, 6], [1, 2, 3])
    assert (found.percent, found.cohens_d, found.p) == pytest.approx((150, 3, 0.021312), rel=1e-4)
    assert site_anova({"A": [4, 5, 6], "B": [1, 2, 3]}) == pytest.approx((13.5, 0.021312), rel=1e-4)


def test_one_head_a_site_gives_a_difference_but_no_test():
    assert site_difference([3], [2]) == SiteDifference(50, None, None)
    assert site_anova({"A": [3], "B": [2]}) == (None, None)
