"""428 L1 problems of 12 observations and 3 parameters, beside a loop over `scipy.optimize.linprog`."""

import timeit

import numpy as np
import pytest
from scipy.optimize import linprog

import geokalman as gk

PROBLEMS, OBSERVATIONS, PARAMETERS = 428, 12, 3


@pytest.fixture(scope="module")
def problems():
    rng = np.random.default_rng(0)
    observed = rng.normal(size=(PROBLEMS, OBSERVATIONS))
    return rng.normal(size=(*observed.shape, PARAMETERS)), observed + 30 * (rng.random(observed.shape) < 0.02)


def linprog_loop(designs, observed):
    slack = np.eye(OBSERVATIONS)
    costs = np.r_[np.zeros(PARAMETERS), np.ones(2 * OBSERVATIONS)]
    bounds = [(None, None)] * PARAMETERS + [(0, None)] * (2 * OBSERVATIONS)
    pairs = zip(designs, observed, strict=True)
    return [linprog(costs, A_eq=np.hstack([A, slack, -slack]), b_eq=l, bounds=bounds).fun for A, l in pairs]


@pytest.mark.benchmark(group="428 adjustments")
@pytest.mark.parametrize("method", ["l1", "l2", "danish"])
def test_geokalman(benchmark, problems, method):
    gk.adjust(*problems, sigma=1.0, method=method)
    found = benchmark(gk.adjust, *problems, sigma=1.0, method=method)
    if method == "l1":
        np.testing.assert_allclose(np.abs(found.residuals).sum(axis=1), linprog_loop(*problems), rtol=1e-7)


@pytest.mark.benchmark(group="428 adjustments")
def test_linprog(benchmark, problems):
    benchmark.pedantic(linprog_loop, problems, rounds=3)


def test_l1_is_fifteen_times_as_fast(problems):
    ours = min(timeit.repeat(lambda: gk.adjust(*problems, method="l1"), number=1, repeat=7))
    assert min(timeit.repeat(lambda: linprog_loop(*problems), number=1, repeat=3)) > 15 * ours
