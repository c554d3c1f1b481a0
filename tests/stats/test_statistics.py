import numpy as np
import pytest
from scipy import stats

from geokalman.stats.robust import median, robust_std
from geokalman.stats.sampling import runs


def test_the_scale_and_the_median_agree_with_scipy_and_pass_over_gaps():
    values = np.random.default_rng(0).standard_t(3, 501)
    gappy = np.insert(values, [0, 100, 501], np.nan)
    assert robust_std(gappy) == pytest.approx(stats.median_abs_deviation(values, scale="normal"))
    assert median(gappy) == np.median(values)


@pytest.mark.parametrize("efficient", [False, True])
def test_blunders_do_not_spoil_the_scale_and_rounding_does_not_make_it_zero(efficient):
    values = np.random.default_rng(1).standard_normal(4000)
    assert robust_std(np.append(values, np.full(80, 1e3)), efficient=efficient) == pytest.approx(1, rel=0.06)
    assert robust_std(5 * np.round(values / 5), efficient=efficient) == pytest.approx(2.5)


def test_runs():
    assert runs(np.array([1, 1, 0, 1, 0, 0, 1], dtype=bool)) == [(0, 2), (3, 4), (6, 7)]
