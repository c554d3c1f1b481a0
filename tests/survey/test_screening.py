import numpy as np
import pytest

import geokalman as gk
from geokalman.kernels.trend import START_VARIANCE, TAPE_COLUMNS, trend_backward, trend_forward
from geokalman.survey.screening import screen
from geokalman.survey.site_model import fill_integrated


def test_the_kernels_agree_with_the_general_smoother():
    rng = np.random.default_rng(0)
    y, variances, steps = (
        rng.normal(size=30).cumsum(),
        rng.uniform(0.5, 2, 30),
        np.r_[0, rng.uniform(0.2, 3, 29)],
    )
    noise, jumps = np.array([0.3, 0.02, 0.001, 4.0, 0.5]), np.zeros((2, 30))
    jumps[0, 10], jumps[1, 20] = 9.0, 2.0
    T, Q = np.zeros((2, 30, 3, 3))
    fill_integrated(np.r_[steps[1:], 1], noise[:3], T, Q)
    Q[9, 0, 0], Q[19, 1, 1] = Q[9, 0, 0] + 9, Q[19, 1, 1] + 2
    model = gk.StateSpace(
        transition=T,
        design=[[1, 0, 0]],
        process_noise=Q,
        measurement_noise=variances[:, None, None],
        initial_covariance=np.diag([START_VARIANCE, 4.0, 0.5]),
    )
    used = np.where(np.arange(30) == 5, np.inf, variances)
    tape, tests = np.empty((30, TAPE_COLUMNS)), np.empty((30, 6))
    squares, logs = trend_forward(y, used, steps, jumps, noise, tape)
    trend_backward(variances, steps, tape, tests)
    given = np.where(np.isinf(used), np.nan, y)
    assert -0.5 * (squares + logs + 29 * np.log(2 * np.pi)) == pytest.approx(
        gk.filter(model, given).log_likelihood
    )
    for k in (5, 10, 17, 29):
        without = gk.smooth(model, np.where(np.arange(30) == k, np.nan, given))
        np.testing.assert_allclose(
            tests[k, :2], [y[k] - without.state[k, 0], without.std[k, 0] ** 2 + variances[k]]
        )


def screened(change, seed=0):
    return screen(
        np.random.default_rng(seed).normal(size=300) + change, np.ones(300), np.arange(300.0), order=1
    )


def test_a_short_excursion_is_rejected_and_a_long_one_is_two_steps():
    k = np.arange(300)
    found = screened(20.0 * ((k >= 50) & (k < 52)) - 20.0 * ((k >= 200) & (k < 208)))
    assert np.flatnonzero(found.rejected).tolist() == [50, 51]
    assert np.flatnonzero(found.steps).tolist() == [200, 208]


@pytest.mark.parametrize("size", [8.0, 1e3, 1e6])
def test_a_step_of_any_size_is_found_among_blunders(size):
    change = size * (np.arange(300) >= 120)
    change[[0, 30, 123, 299]] += 3 * size
    found = screened(change)
    assert np.flatnonzero(found.rejected).tolist() == [0, 30, 123, 299]
    assert np.flatnonzero(found.steps).tolist() == [120]
