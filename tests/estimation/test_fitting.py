import pickle

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import geokalman as gk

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
