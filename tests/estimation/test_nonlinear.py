import numpy as np
import pytest

import geokalman as gk
from geokalman.estimation.nonlinear import Polar
from tests.reference.site import polar

T, Q, R = (
    np.array([[1, 0.5], [0, 0.9]]),
    np.array([[0.02, 0.01], [0.01, 0.05]]),
    np.array([[0.1, 0.03], [0.03, 0.2]]),
)
START = {"initial_state": np.array([2.0, 0.3]), "initial_covariance": np.diag([0.3, 0.2])}
MATRICES = {"transition": T, "process_noise": Q, "measurement_noise": R, **START}


def measure(x, k=0):
    return np.array([np.hypot(x[0], 3.0), np.sin(x[1]) + 0.1 * x[0] * x[1]])


def observations():
    y = np.array([3.7, 0.3]) + np.random.default_rng(0).normal(0, 0.3, (25, 2))
    y[0, 1] = y[7] = y[12, 0] = y[-1, 1] = np.nan
    return y


def moments(x, P, method):
    """The textbook's predicted observation, its covariance without R, and its covariance with the state."""
    if method == "extended":
        H = np.array([[x[0] / np.hypot(x[0], 3), 0], [0.1 * x[1], np.cos(x[1]) + 0.1 * x[0]]])
        return measure(x), H @ P @ H.T, P @ H.T
    root = np.linalg.cholesky(3 * P).T
    points, weights = np.vstack([x, x + root, x - root]), np.array([1 / 3, *[1 / 6] * 4])
    values = np.array([measure(point) for point in points])
    off = values - weights @ values
    return weights @ values, (weights * off.T) @ off, (weights * (points - x).T) @ off


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_the_filter_and_the_smoother_equal_the_textbook(method):
    y, (x, P), filtered = observations(), START.values(), []
    for row in y:
        seen, (mean, spread, cross) = ~np.isnan(row), moments(x, P, method)
        K = cross[:, seen] @ np.linalg.inv((spread + R)[seen][:, seen])
        x, P = x + K @ (row - mean)[seen], P - K @ cross[:, seen].T
        filtered.append((x, P))
        x, P = T @ x, T @ P @ T.T + Q
    smoothed = [filtered[-1]]
    for x, P in filtered[-2::-1]:
        G = P @ T.T @ np.linalg.inv(ahead := T @ P @ T.T + Q)
        smoothed.insert(0, (x + G @ (smoothed[0][0] - T @ x), P + G @ (smoothed[0][1] - ahead) @ G.T))
    model = gk.NonlinearStateSpace(measure=measure, **MATRICES)
    for call, expected in ((gk.filter_nonlinear, filtered), (gk.smooth_nonlinear, smoothed)):
        found, tolerance = (
            call(model, y, method=method, covariance=True),
            1e-5 if method == "extended" else 1e-12,
        )
        np.testing.assert_allclose(found.state, [x for x, _ in expected], atol=tolerance)
        np.testing.assert_allclose(found.covariance, [P for _, P in expected], atol=tolerance)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_linear_function_gives_the_linear_filter_even_with_a_known_start(method):
    A, matrices = np.array([[1.0, 0.2], [0.5, -1]]), MATRICES | {"initial_covariance": np.diag([0.0, 0.2])}
    model = gk.NonlinearStateSpace(measure=lambda x, k: A @ x, **matrices)
    found = gk.smooth_nonlinear(model, observations(), method=method, iterations=2, lag=3)
    expected = gk.smooth(gk.StateSpace(design=A, **matrices), observations(), lag=3)
    np.testing.assert_allclose(found.state, expected.state, atol=1e-9)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_the_compiled_pass_equals_a_users_function_across_the_seam(method):
    y = polar(np.stack([np.linspace(-1, 1, 21), np.full(21, -10.0), np.ones(21)], axis=1))
    y[:, 0] %= 2 * np.pi
    matrices = {
        "transition": np.kron(np.eye(3), [[1, 1], [0, 1]]),
        "process_noise": 1e-6 * np.eye(6),
        "measurement_noise": np.diag([1e-8, 1e-8, 1e-6]),
        "initial_state": [-1, 0, -10, 0, 1, 0],
        "initial_covariance": 1e-2 * np.eye(6),
        "angles": [0],
    }
    compiled, own = (
        gk.filter_nonlinear(gk.NonlinearStateSpace(measure=each, **matrices), y, method=method)
        for each in (Polar(), lambda x, k: polar(x[::2]))
    )
    np.testing.assert_allclose(compiled.state, own.state, atol=1e-8)
    np.testing.assert_allclose(own.state[-1, :2], [1, 0.1], atol=1e-4)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x, k: x[0], "shape"), (lambda x, k: x * (np.nan if k == 3 else 1), "epoch 3")],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(gk.GeokalmanError, match=message):
        gk.filter_nonlinear(gk.NonlinearStateSpace(measure=function, **MATRICES), observations())
