"""Fitting a StateSpace, through a function and by EM."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.statespace.structural import UnobservedComponents

import geokalman as gk
from geokalman.estimation.data import prepare
from geokalman.estimation.statespace.em import ExpectationMaximisation
from tests.reference.kalman import dense, random_matrices


def level_and_ar(white, walk, driving, phi):
    return gk.StateSpace(
        transition=[[1, 0], [0, phi]],
        design=[[1, 1]],
        process_noise=np.diag([walk, driving]),
        measurement_noise=white,
        initial_covariance="stationary",
        diffuse=[0],
    )


TRUE = {"white": 1.0, "walk": 0.01, "driving": 0.5, "phi": 0.8}
START = {"white": 3.0, "walk": 0.1, "driving": 0.1, "phi": 0.5}
BOUNDS = {"white": (0, None), "walk": (0, None), "driving": (0, None), "phi": (-1, 1)}
Y = gk.simulate(level_and_ar(**TRUE), 1500, seed=0).observations


@pytest.fixture(scope="module")
def fitted():
    return gk.fit(level_and_ar, Y, start=START, bounds=BOUNDS)


def test_a_function_has_the_optimum_and_the_covariance_of_statsmodels(fitted):
    peer = UnobservedComponents(Y, "local level", autoregressive=1, use_exact_diffuse=True)
    with warnings.catch_warnings(action="ignore"):
        theirs = peer.fit(list(TRUE.values()), disp=False, pgtol=1e-9, factr=10, cov_type="approx")
    ours = list(fitted.parameters.values())
    assert ours == pytest.approx(theirs.params, rel=1e-3)
    assert fitted.log_likelihood == pytest.approx(peer.loglikeobs(np.array(ours))[1:].sum(), abs=1e-6)
    np.testing.assert_allclose(fitted.parameter_covariance, theirs.cov_params(), rtol=0.01)
    assert list(fitted.parameter_std.values()) == pytest.approx(theirs.bse, rel=0.01)
    assert fitted.converged is True
    assert gk.filter(fitted.model, Y).log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-8)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fitted)).parameter_covariance, fitted.parameter_covariance
    )


@pytest.mark.parametrize("unit", [1e-4, 1.0])
@pytest.mark.parametrize("bounds", [None, BOUNDS], ids=["without bounds", "with"])
def test_neither_the_unit_nor_the_bounds_nor_a_leading_gap_change_the_optimum(fitted, bounds, unit):
    factors = dict.fromkeys(START, unit**2) | {"phi": 1.0}
    y = unit * np.concatenate([np.full(50, np.nan), Y])
    other = gk.fit(level_and_ar, y, start={key: START[key] * factors[key] for key in START}, bounds=bounds)
    assert other.converged
    for key, value in fitted.parameters.items():
        assert other.parameters[key] == pytest.approx(value * factors[key], rel=2e-3)
        assert other.parameter_std[key] == pytest.approx(fitted.parameter_std[key] * factors[key], rel=0.02)


@pytest.mark.parametrize("size", [1e-7, 1e5])
def test_a_parameter_that_starts_at_zero_finds_its_own_scale(size):
    def drifting(drift, unused):
        return gk.StateSpace(
            transition=1, design=1, process_noise=size**2, measurement_noise=0, control=drift
        )

    y = size * np.cumsum(0.5 + np.random.default_rng(1).normal(size=401))
    found = gk.fit(drifting, y, u=np.ones(401), start={"drift": 0, "unused": 1})
    assert found.parameters["drift"] == pytest.approx(np.diff(y).mean(), rel=1e-5)
    assert list(found.parameter_std.values()) == pytest.approx([size / 20, np.inf], rel=1e-3)
    assert np.isnan(found.parameter_covariance[0, 1])


def test_every_kind_of_batch_equals_a_loop_and_goes_on_without_a_constant_series(fitted):
    y = np.stack([Y[::-1], np.ones(len(Y)), Y])[..., None]
    for batch in (y, gk.Ragged(y), da.from_array(y, (2, -1, -1))):
        with pytest.warns(gk.GeokalmanWarning, match="Series 1 is constant"):
            found = gk.fit(level_and_ar, batch, start=START, bounds=BOUNDS)
        assert found.converged.tolist() == [True, False, True]
        assert found.parameters["phi"][2] == fitted.parameters["phi"]
        np.testing.assert_array_equal(found.parameter_covariance[2], fitted.parameter_covariance)
    for batch in (y, gk.Ragged(y)):
        with pytest.warns(gk.GeokalmanWarning, match="1 of 3"):
            np.testing.assert_allclose(gk.filter(found.model, batch).log_likelihood, found.log_likelihood)


def em_case(epochs):
    rng = np.random.default_rng(2)
    matrices = random_matrices(rng, 2, 2)
    y = gk.simulate(gk.StateSpace(**matrices), epochs, seed=2).observations
    y[1:-1][rng.random((epochs - 2, 2)) < 0.1] = np.nan
    return matrices, y


def test_an_em_step_is_the_mean_square_of_the_smoothed_noise():
    """The twin carries the measurement noise as two more states, and so needs no rule for missing channels."""
    matrices, y = em_case(25)
    T, A, Q, R = (matrices[name] for name in ("transition", "design", "process_noise", "measurement_noise"))
    zero, P = np.zeros((2, 2)), matrices["initial_covariance"]
    twin = {
        "transition": np.block([[T, zero], [zero, zero]]),
        "design": np.hstack([A, np.eye(2)]),
        "process_noise": np.block([[Q, zero], [zero, R]]),
        "measurement_noise": zero,
        "initial_state": np.append(matrices["initial_state"], [0, 0]),
        "initial_covariance": np.block([[P, zero], [zero, R]]),
    }
    smoothed = dense(twin, y)
    moments = smoothed.joint + np.multiply.outer(smoothed.state, smoothed.state)
    push = np.hstack([-T, zero, np.eye(2), zero])
    pushes = [push @ moments[k : k + 2, :, k : k + 2].reshape(8, 8) @ push.T for k in range(24)]
    errors = [moments[k, 2:, k, 2:] for k in range(25) if not np.isnan(y[k]).all()]
    model = gk.StateSpace(**matrices)
    stepped = ExpectationMaximisation(model, None).step(model, prepare(y[None]))
    np.testing.assert_allclose(stepped.process_noise, np.mean(pushes, axis=0), rtol=1e-9)
    np.testing.assert_allclose(stepped.measurement_noise, np.mean(errors, axis=0), rtol=1e-9)


def test_em_reaches_the_maximum_from_a_poor_start():
    matrices, y = em_case(1000)
    matrices["transition"] = np.array([[0.9, 0.2], [-0.2, 0.8]])
    y = np.where(np.isnan(y), np.nan, gk.simulate(gk.StateSpace(**matrices), 1000, seed=3).observations)
    tied = np.array([[1, 0.1], [0.1, 1]])
    found = gk.fit(
        gk.StateSpace(**matrices | {"process_noise": 1e3 * tied, "measurement_noise": 1e-2 * tied}),
        y,
        method="em",
    )

    def cost(entries):
        Q, R = np.reshape(entries, (2, 3))[:, [[0, 1], [1, 2]]]
        return -gk.filter(
            gk.StateSpace(**matrices | {"process_noise": Q, "measurement_noise": R}), y
        ).log_likelihood

    ours = np.array(list(found.parameters.values()))
    assert list(found.parameters)[:3] == ["process_noise[0,0]", "process_noise[0,1]", "process_noise[1,1]"]
    assert found.converged and found.log_likelihood == pytest.approx(-cost(ours), abs=1e-8)
    assert minimize(cost, ours, method="Nelder-Mead", options={"maxfev": 300}).fun > cost(ours) - 1e-4
    np.testing.assert_allclose(
        np.linalg.inv(found.parameter_covariance), approx_hess3(ours, cost), rtol=0.02, atol=0.5
    )


def test_em_gives_the_published_variances_of_the_nile(shared):
    flow = np.loadtxt(shared / "reference" / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    found = gk.fit(
        gk.StateSpace(transition=1, design=1, process_noise=1, measurement_noise=1), flow, method="em"
    )
    assert list(found.parameters.values()) == pytest.approx([1469.1, 15099], rel=1e-3)


def test_em_keeps_the_structure_of_its_start_in_a_batch():
    terms = gk.Kinematic(1, 0.0) + gk.RandomWalk([[0.1], [0.5]]) + gk.WhiteNoise(1.0)
    y, scale = gk.simulate(terms, 600, seed=4).observations, np.random.default_rng(4).uniform(1, 2, (600, 1))
    matrices = {
        "transition": [[1, 1], [0, 1]],
        "design": [[1, 0]],
        "measurement_noise": [[[[1.0]]], [[[2.0]]]],
    }
    expected = gk.fit(gk.Kinematic(1, 0.0) + gk.RandomWalk() + gk.WhiteNoise(), y, relative_std=scale)
    for noise in ({"process_noise": np.diag([1.0, 0])}, {"process_noise": 1, "noise_coupling": [[1], [0]]}):
        found = gk.fit(gk.StateSpace(**matrices, **noise), y, relative_std=scale, method="em")
        assert list(found.parameters) == ["process_noise[0,0]", "measurement_noise[0,0]"]
        for ours, sigma in zip(found.parameters.values(), expected.parameters.values(), strict=True):
            assert ours == pytest.approx(sigma[:, 0] ** 2, rel=2e-3)
        np.testing.assert_allclose(
            gk.filter(found.model, y, relative_std=scale).log_likelihood, found.log_likelihood
        )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (level_and_ar, {}, "first value for each"),
        (level_and_ar, {"start": START, "bounds": {"ph": (0, 1)}}, "Did you mean 'phi'"),
        (level_and_ar, {"start": START, "bounds": {"phi": (0.5, 1)}}, "inside its bounds"),
        (level_and_ar, {"start": START, "bounds": {"phi": 1}}, "a pair"),
        (level_and_ar, {"start": START | {"phi": 2.0}}, "no stationary start"),
        (level_and_ar, {"start": dict.fromkeys(START, 0)}, "no likelihood at the start"),
        (level_and_ar, {"start": START, "method": "em"}, "maximum likelihood only"),
        (lambda sigma: gk.WhiteNoise(sigma), {"start": {"sigma": 1}}, "must return a StateSpace"),
        (level_and_ar(**TRUE), {}, "Pass a function"),
        (level_and_ar(0, 0, 0, 0.5), {"method": "em"}, "nothing to fit"),
        (gk.WhiteNoise(), {"method": "em"}, "of a StateSpace"),
        (gk.WhiteNoise(), {"start": {"sigma": 1}}, "for a function"),
    ],
)
def test_a_mistake_is_named(model, options, message):
    with pytest.raises(gk.GeokalmanError, match=message):
        gk.fit(model, Y, **options)
