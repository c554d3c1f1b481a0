"""Predictions, gains, lag-one covariances, the starts and draws, against statsmodels and dense algebra."""

import dask.array as da
import numpy as np
import pytest
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import geokalman as gk
from tests.estimation.test_edges import LEVEL_AND_AR, acceleration_matrices, after_a_gap, turned
from tests.reference.kalman import dense, random_matrices, with_gaps

DETAILS = ("predicted_state", "predicted_covariance", "gain", "lag_one_covariance")


def peer(matrices, y, start):
    n = len(matrices["transition"])
    smoother = KalmanSmoother(y.shape[1], n, n, tolerance=0)
    smoother.bind(y.copy())
    smoother["transition"], smoother["design"] = matrices["transition"], matrices["design"]
    smoother["state_cov"], smoother["obs_cov"] = matrices["process_noise"], matrices["measurement_noise"]
    smoother["selection"] = np.eye(n)
    smoother.initialize(start)
    return smoother.smooth()


def assert_as_the_peer(found, theirs, T, first=0):
    def same(ours, other):
        np.testing.assert_allclose(
            ours, np.moveaxis(other, -1, 0)[first : first + len(ours)], atol=1e-9, rtol=0
        )

    same(found.state[first:], theirs.smoothed_state)
    same(found.covariance[first:], theirs.smoothed_state_cov)
    same(found.predicted_state[first:], theirs.predicted_state)
    same(found.predicted_covariance[first:], theirs.predicted_state_cov)
    same(T @ found.gain[first:], theirs.kalman_gain)  # theirs leads to the next prediction
    same(found.lag_one_covariance[first:-1], theirs.smoothed_state_autocov)
    assert np.isnan(found.lag_one_covariance[-1]).all()


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize("stationary", [False, True])
def test_the_details_equal_statsmodels(stationary):
    rng = np.random.default_rng(0)
    matrices, y = random_matrices(rng, 3, 2), with_gaps(rng, (200, 2))
    y[100:180] = rng.normal(size=(80, 2))  # long enough for the gain to settle
    start = Initialization(
        3, "known", constant=matrices["initial_state"], stationary_cov=matrices["initial_covariance"]
    )
    if stationary:
        matrices |= {"initial_state": None, "initial_covariance": "stationary"}
        start = Initialization(3, "stationary")
    found, theirs = (
        gk.smooth(gk.StateSpace(**matrices), y, covariance=True, details=True),
        peer(matrices, y, start),
    )
    assert_as_the_peer(found, theirs, matrices["transition"])
    assert found.log_likelihood == pytest.approx(theirs.llf, abs=1e-9)


def test_a_partly_diffuse_start_equals_statsmodels():
    y, start = np.random.default_rng(1).normal(size=(60, 1)), Initialization(2)
    start.set(0, "diffuse")
    start.set(1, "stationary")
    model = gk.StateSpace(**LEVEL_AND_AR, initial_covariance="stationary", diffuse=[0])
    found, theirs = gk.smooth(model, y, covariance=True, details=True), peer(LEVEL_AND_AR, y, start)
    assert_as_the_peer(found, theirs, model.transition, first=1)
    np.testing.assert_allclose(found.covariance[0], theirs.smoothed_state_cov[..., 0], atol=1e-9)
    assert found.log_likelihood == pytest.approx(theirs.llf_obs[1:].sum(), abs=1e-9)
    assert np.diag(found.predicted_covariance[0]).tolist() == pytest.approx([np.inf, 4 / 3])


def neighbours(joint):
    return np.array([joint[k + 1, :, k] for k in range(len(joint) - 1)])


@pytest.mark.parametrize("gap", [0, 4])
@pytest.mark.parametrize("seed", range(3))
def test_lag_one_covariances_hold_in_the_diffuse_start(seed, gap):
    matrices = turned(LEVEL_AND_AR, seed)
    y = after_a_gap(np.random.default_rng(seed).normal(size=(20, 1)), gap)
    y[gap + 1 : gap + 3] = np.nan
    found = gk.smooth(gk.StateSpace(**matrices), y, details=True)
    np.testing.assert_allclose(found.lag_one_covariance[:-1], neighbours(dense(matrices, y).joint), rtol=1e-7)
    lagged = gk.smooth(gk.StateSpace(**matrices), y, lag=5, details=True)
    for k in (gap, gap + 2, 12):
        expected = dense(matrices, y[: k + 6]).joint[k + 1, :, k]
        np.testing.assert_allclose(lagged.lag_one_covariance[k], expected, rtol=1e-7)


def test_lag_one_covariances_hold_beside_a_long_gap():
    """In reversed time the same gap begins where it ends here, and nothing cancels there."""
    matrices, y = acceleration_matrices(300.0), np.zeros(400)
    model, signs = gk.StateSpace(**matrices | {"initial_covariance": None}), np.outer([1, -1, 1], [1, -1, 1])
    y[30:370] = np.nan
    found = gk.smooth(model, y, details=True)
    scale = found.std[1:, :, None] * found.std[:-1, None, :]
    mirrored = found.lag_one_covariance[-2::-1].mT * signs
    assert np.abs((found.lag_one_covariance[:-1] - mirrored) / scale).max() < 1e-4


@pytest.mark.parametrize("form", ["joseph", "square-root"])
@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_the_gain_leads_from_each_prediction_to_the_estimate(form, noise):
    y, u = np.random.default_rng(2).normal(size=(2, 40, 2))
    y[[0, 5], 1] = np.nan
    model = gk.Kinematic(1, 0.1) + gk.Static() + gk.Step(20.0) + gk.WhiteNoise(noise)
    found = gk.filter(model, y, u=u[:, 0] + 1e4, form=form, details=True)
    moved = (found.gain @ np.nan_to_num(found.innovation)[..., None])[..., 0]
    np.testing.assert_allclose(found.predicted_state + moved, found.state, rtol=1e-7, atol=1e-7)
    assert not found.gain[5, :, 1].any() and found.lag_one_covariance is None


def test_every_kind_of_batch_has_the_details_of_a_loop(tmp_path):
    model, y = gk.StateSpace(**LEVEL_AND_AR), np.random.default_rng(3).normal(size=(9, 30, 1))
    one = gk.smooth(model, y[7], details=True)
    for batch, out in ((y, None), (gk.Ragged(y), None), (y, tmp_path), (da.from_array(y, (4, -1, -1)), None)):
        found = gk.smooth(model, batch, details=True, out=out)
        for name in DETAILS:
            np.testing.assert_allclose(np.asarray(getattr(found, name)[7]), getattr(one, name), atol=1e-12)
    assert all(getattr(gk.smooth(model, y), name) is None for name in DETAILS)


def test_draws_have_the_joint_distribution_of_the_smoothed_states():
    rng = np.random.default_rng(4)
    matrices = turned(LEVEL_AND_AR, 1) | {"control": np.array([[1.0], [2.0]])}
    y, u, scale = after_a_gap(rng.normal(size=(7, 1)), 1), rng.normal(size=(8, 1)), rng.uniform(1, 4, (8, 1))
    y[4] = np.nan
    expected = dense(matrices | {"measurement_noise": 0.1 * scale[..., None] ** 2}, y, u)
    draws = gk.simulate_smoothed(gk.StateSpace(**matrices), y, 4000, u=u, relative_std=scale, seed=0)
    assert draws.state.shape == (4000, 8, 2) and draws.displacement is None
    root = np.linalg.cholesky(expected.joint.reshape(16, 16))
    white = np.linalg.solve(root, (draws.state - expected.state).reshape(4000, 16).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(4000)
    assert np.abs(np.cov(white) - np.eye(16)).max() < 5 / np.sqrt(4000)


def test_draws_of_a_batch_follow_each_series_own_model():
    model = gk.RandomWalk([[0.1], [1.0]]) + gk.Step(10.0) + gk.Step(99.0) + gk.WhiteNoise(1.0)
    y = np.random.default_rng(5).normal(size=(2, 20, 1))
    draws, smoothed = gk.simulate_smoothed(model, y, 400, seed=0), gk.smooth(model, y)
    assert draws.displacement.shape == (400, 2, 20, 1)
    np.testing.assert_allclose(draws.displacement.std(axis=0), smoothed.displacement_std, rtol=0.15)
    np.testing.assert_allclose(
        draws.state[..., 0] + draws.state[..., 1] * (np.arange(20) >= 10), draws.displacement[..., 0]
    )
    assert np.isnan(draws.state[..., 2]).all()  # the step after the last epoch is undetermined
    np.testing.assert_array_equal(gk.simulate_smoothed(model, y, 400, seed=0).state, draws.state)


@pytest.mark.parametrize("epochs", [200, 2000])
def test_draws_that_would_be_rounding_error_are_nan(epochs):
    model = gk.StateSpace(transition=1.5, design=1, process_noise=1, measurement_noise=1)
    with pytest.warns(gk.GeokalmanWarning, match="too large"):
        assert np.isnan(gk.simulate_smoothed(model, np.zeros(epochs), 2, seed=0).state).all()
