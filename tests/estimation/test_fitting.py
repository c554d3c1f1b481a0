import pickle
import threading

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import geokalman as gk
from geokalman.estimation.execution.interrupts import Interrupt
from geokalman.estimation.problems import Problems

KUHLMANN = {"gauss_markov.sigma": 0.0125, "gauss_markov.alpha": 0.005, "white_noise.sigma": 0.0043}
TRUE, OPEN = gk.GaussMarkov(0.0125, 0.005) + gk.WhiteNoise(0.0043), gk.GaussMarkov() + gk.WhiteNoise()


def test_the_nile(shared):
    flow = np.loadtxt(shared / "reference" / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    fit = gk.fit(gk.RandomWalk() + gk.WhiteNoise(), flow)
    assert [sigma**2 for sigma in fit.parameters.values()] == pytest.approx([1469.1, 15099], rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-632.5456, abs=1e-4)
    assert fit.converged is True


def test_the_optimum_is_that_of_the_dense_likelihood():
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 150))
    y = gk.simulate(gk.GaussMarkov(2, 0.1) + gk.WhiteNoise(1), 150, t=t, seed=0).observations

    def cost(logarithms):
        sigma, alpha, white = np.exp(logarithms)
        return -multivariate_normal.logpdf(
            y, cov=sigma**2 * np.exp(-alpha * np.abs(t - t[:, None])) + white**2 * np.eye(150)
        )

    expected, fit = minimize(cost, np.log([2, 0.1, 1])), gk.fit(OPEN, y, t=t)
    assert list(fit.parameters.values()) == pytest.approx(np.exp(expected.x), rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-expected.fun, abs=1e-7)
    assert pickle.loads(pickle.dumps(fit)).parameters == fit.parameters


@pytest.mark.parametrize(("method", "series"), [("ml", 100), ("block-means", 20)])
def test_kuhlmanns_parameters_are_recovered_with_honest_errors(method, series):
    y = gk.simulate(TRUE, 26_000, series=series, seed=1).observations + 3.0
    y[np.random.default_rng(1).random(y.shape) < 0.05] = np.nan
    y[:, 5000:6000] = np.nan
    fit = gk.fit(gk.Constant() + OPEN, y, method=method)
    assert fit.converged.all()
    for key, true in KUHLMANN.items():
        assert fit.parameters[key].mean() == pytest.approx(true, rel=0.06)
        covered = np.mean(np.abs(fit.parameters[key] - true) < 1.96 * fit.parameter_std[key])
        assert 0.89 <= covered <= 0.99 if method == "ml" else covered >= 0.8
    np.testing.assert_allclose(gk.filter(fit.model, y).log_likelihood, fit.log_likelihood, rtol=1e-10)


def test_given_parameters_stay_and_the_unit_does_not_matter():
    y = gk.simulate(gk.Kinematic(1, [0.02, 0.1]) + gk.WhiteNoise([1, 2]), 2000, dt=0.2, seed=2).observations
    fit, tiny = (
        gk.fit(gk.Kinematic(1) + gk.WhiteNoise(np.array([1, 2]) * unit), y * unit, dt=0.2)
        for unit in (1, 1e-7)
    )
    assert list(fit.parameters) == ["kinematic.sigma"]
    assert fit.parameters["kinematic.sigma"] == pytest.approx([0.02, 0.1], rel=0.3)
    assert tiny.parameters["kinematic.sigma"] == pytest.approx(
        1e-7 * fit.parameters["kinematic.sigma"], rel=1e-4
    )


def test_two_time_scales_are_told_apart():
    y = gk.simulate(
        gk.GaussMarkov(2, 0.3) + gk.GaussMarkov(4, 0.004) + gk.WhiteNoise(1), 26_000, seed=3
    ).observations
    fit = gk.fit(gk.GaussMarkov() + OPEN, y)
    assert sorted(fit.parameters[f"gauss_markov{n}.alpha"] for n in ("", "_2")) == pytest.approx(
        [0.004, 0.3], rel=0.35
    )


def test_a_likelihood_without_a_maximum_has_not_converged():
    assert not gk.fit(gk.Kinematic(1) + gk.WhiteNoise(), np.arange(50.0)).converged


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones(100), {}, "constant"),
        (np.full(100, np.nan), {}, "all missing"),
        (np.arange(5.0), {}, "too short"),
        (np.arange(50.0), {"method": "guess"}, "'ml', 'block-means'"),
        (np.arange(50.0), {"method": "block-means", "t": np.arange(50.0) ** 2}, "evenly spaced"),
    ],
)
def test_what_cannot_be_fitted_is_refused(y, options, message):
    with pytest.raises(gk.GeokalmanError, match=message):
        gk.fit(OPEN, y, **options)


def test_a_batch_goes_on_without_its_constant_series():
    y = gk.simulate(TRUE, 400, series=3, seed=4).observations.copy()
    y[1] = 0
    with pytest.warns(gk.GeokalmanWarning, match="Series 1, channel 0, is constant"):
        fit = gk.fit(OPEN, y)
    assert np.isnan(fit.parameters["white_noise.sigma"][:, 0]).tolist() == [False, True, False]
    assert not fit.converged[1]
    with pytest.warns(gk.GeokalmanWarning, match="1 of 3"):
        assert gk.smooth(fit.model, y).failed.tolist() == [False, True, False]


def test_a_weak_gauss_markov_term_gets_the_highest_of_its_peaks():
    """The twin is the dense likelihood on a grid of alpha and of the variances' ratio, at its best scale."""
    epochs = 400
    y = gk.simulate(gk.GaussMarkov(0.2, 0.03) + gk.WhiteNoise(1), epochs, series=100, seed=5).observations
    lags, best = np.abs(np.arange(epochs) - np.arange(epochs)[:, None]), np.full(100, -np.inf)
    for alpha in np.geomspace(1e-3, 4, 25):
        variances, axes = np.linalg.eigh(np.exp(-alpha * lags))
        total = 1 + np.geomspace(1e-3, 1e2, 60)[:, None] * variances
        scale = (1 / total) @ (axes.T @ y[..., 0].T) ** 2 / epochs
        values = -0.5 * (epochs * np.log(2 * np.pi * np.e * scale) + np.log(total).sum(axis=1)[:, None])
        best = np.maximum(best, values.max(axis=0))
    assert (best - gk.fit(OPEN, y).log_likelihood).max() < 0.02


def assert_correlated_as_the_estimates(fit, tolerance):
    estimates = np.column_stack([values[:, 0] for values in fit.parameters.values()])
    covariance = fit.parameter_covariance[:, 0]
    std = np.column_stack([values[:, 0] for values in fit.parameter_std.values()])
    np.testing.assert_allclose(np.einsum("sii->si", covariance), std**2)
    claimed = (covariance / std[:, :, None] / std[:, None, :]).mean(axis=0)
    assert np.abs(claimed - np.eye(len(claimed))).max() > 0.5
    np.testing.assert_allclose(claimed, np.corrcoef(estimates.T), atol=tolerance)


def test_the_parameters_covariance_is_that_of_repeated_fits():
    y = gk.simulate(gk.GaussMarkov(2, 0.1) + gk.WhiteNoise(1), 1500, series=200, seed=6).observations
    assert_correlated_as_the_estimates(gk.fit(OPEN, y), 0.2)
    assert gk.fit(OPEN, y[0, :, 0]).parameter_covariance.shape == (3, 3)
    assert gk.fit(OPEN, gk.Ragged(y[:2])).parameter_covariance.shape == (2, 1, 3, 3)

    y = gk.simulate(
        gk.Arima((2, 0, 0), ar=[1.2, -0.4], sigma=1, mean=0), 300, series=100, seed=6
    ).observations
    assert_correlated_as_the_estimates(gk.fit(gk.Arima((2, 0, 0)), y), 0.3)

    u = np.sin(np.arange(200) / 8) + np.sin(np.arange(200) / 3)
    true = gk.Constant() + gk.Dynamic(10.0, coefficient=5.0) + gk.WhiteNoise(0.3)
    y = gk.simulate(true, 200, u=u, series=60, seed=6).observations
    assert_correlated_as_the_estimates(gk.fit(gk.Constant() + gk.Dynamic() + gk.WhiteNoise(), y, u=u), 0.35)


def test_ctrl_c_stops_the_threads_of_a_fit_at_their_next_step(monkeypatch):
    """Left alone, the helper would take many more steps to finish its part."""
    totals, helping, interrupted, late = Problems.totals, threading.Event(), threading.Event(), []
    leave = Interrupt.__exit__

    def step(problems, *arguments, **options):
        if threading.current_thread() is threading.main_thread():
            helping.wait()
            raise KeyboardInterrupt
        helping.set()
        interrupted.wait()
        late.append(problems)
        return totals(problems, *arguments, **options)

    monkeypatch.setattr(Problems, "totals", step)
    monkeypatch.setattr(Interrupt, "__exit__", lambda *arguments: leave(*arguments) or interrupted.set())
    with pytest.raises(KeyboardInterrupt):
        gk.fit(OPEN, gk.simulate(TRUE, 400, series=20, seed=7).observations, threads=2)
    assert len(late) == 1


def test_ctrl_c_inside_a_kernel_stays_a_keyboard_interrupt(monkeypatch):
    def as_numba_reports_it(*arguments):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr("geokalman.estimation.arima.likelihood.arma_products", as_numba_reports_it)
    with pytest.raises(KeyboardInterrupt):
        gk.fit(gk.Arima((1, 0, 0)), np.random.default_rng(0).normal(size=100))
