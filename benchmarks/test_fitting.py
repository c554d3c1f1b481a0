"""The fit of white + Gauss-Markov noise on 26,000 simulated epochs, in millimetres, to the same optimum."""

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
