"""Fits of 26,000 simulated epochs, in millimetres, to the same optimum."""

import warnings

import numpy as np
import pytest
from scipy.optimize import minimize

import geokalman as gk

EPOCHS = 26_000


def with_geokalman(y, dt):
    return list(gk.fit(gk.GaussMarkov() + gk.WhiteNoise(), y, dt=dt).parameters.values())


def rough_start(y, dt):
    """What a user would give a peer: the scatter, a guessed correlation time, and the scatter of differences."""
    return np.array([y.std(), 0.01, np.diff(y).std() / np.sqrt(2)])


def with_celerite2(y, dt):
    import celerite2

    t = dt * np.arange(len(y))

    def cost(logarithms):
        sigma, alpha, white = np.exp(logarithms)
        process = celerite2.GaussianProcess(celerite2.terms.RealTerm(a=sigma**2, c=alpha))
        process.compute(t, diag=white**2, check_sorted=False)
        return -process.log_likelihood(y)

    return np.exp(minimize(cost, np.log(rough_start(y, dt)), method="L-BFGS-B", options={"ftol": 1e-11}).x)


def with_statsmodels(y, dt):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    sigma, alpha, white = rough_start(y, dt)
    decay = np.exp(-alpha * dt)
    with warnings.catch_warnings(action="ignore"):
        model = UnobservedComponents(y, irregular=True, autoregressive=1)
        start = [white**2, sigma**2 * (1 - decay**2), decay]
        white, driving, decay = model.fit(start, disp=False, return_params=True, pgtol=1e-8, factr=1e4)
    return np.sqrt(driving / (1 - decay**2)), -np.log(decay) / dt, np.sqrt(white)


@pytest.mark.parametrize("fit", [with_geokalman, with_celerite2, with_statsmodels])
@pytest.mark.parametrize("rate", [1, 5])
def test_fit(benchmark, rate, fit):
    benchmark.group, benchmark.name = (
        f"white + Gauss-Markov fit: {rate} Hz",
        fit.__name__.removeprefix("with_"),
    )
    y = gk.simulate(
        gk.GaussMarkov(12.5, 0.005) + gk.WhiteNoise(4.3), EPOCHS, dt=1 / rate, seed=0
    ).observations
    rounds = {with_geokalman: 20, with_celerite2: 5, with_statsmodels: 2}[fit]
    sigma, alpha, white = benchmark.pedantic(fit, (y, 1 / rate), rounds=rounds, warmup_rounds=1)
    reached = gk.filter(gk.GaussMarkov(sigma, alpha) + gk.WhiteNoise(white), y, dt=1 / rate).log_likelihood
    best = gk.fit(gk.GaussMarkov() + gk.WhiteNoise(), y, dt=1 / rate).log_likelihood
    assert best - 0.01 < reached < best + 1e-4


def trend_and_ar(white, level, slope, driving, phi):
    return gk.StateSpace(
        transition=[[1, 1, 0], [0, 1, 0], [0, 0, phi]],
        design=[[1, 0, 1]],
        process_noise=np.diag([level, slope, driving]),
        measurement_noise=white,
        initial_covariance="stationary",
        diffuse=[0, 1],
    )


TRUE = {"white": 9.0, "level": 0.05, "slope": 1e-5, "driving": 4.0, "phi": 0.8}
START = {"white": 5.0, "level": 0.1, "slope": 1e-4, "driving": 2.0, "phi": 0.5}


def function_with_geokalman(y):
    bounds = dict.fromkeys(START, (0, None)) | {"phi": (-1, 1)}
    return list(gk.fit(trend_and_ar, y, start=START, bounds=bounds).parameters.values())


def function_with_statsmodels(y):
    """Without the smoother and the standard errors, which its `fit` would add."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    with warnings.catch_warnings(action="ignore"):
        model = UnobservedComponents(y, "local linear trend", autoregressive=1, use_exact_diffuse=True)
        return model.fit(list(START.values()), disp=False, return_params=True, maxiter=500, factr=1e4)


@pytest.mark.parametrize("fit", [function_with_geokalman, function_with_statsmodels])
def test_fit_of_a_state_space(benchmark, fit):
    benchmark.group, benchmark.name = "StateSpace of 3 states, 5 parameters", fit.__name__.rpartition("_")[2]
    y = gk.simulate(trend_and_ar(**TRUE), EPOCHS, seed=0).observations
    ours = fit is function_with_geokalman
    found = benchmark.pedantic(fit, (y,), rounds=10 if ours else 1, warmup_rounds=int(ours))
    reached, best = (
        gk.filter(trend_and_ar(*each), y).log_likelihood for each in (found, function_with_geokalman(y))
    )
    assert best - 0.01 < reached < best + 1e-4
