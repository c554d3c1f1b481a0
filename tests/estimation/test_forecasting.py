import numpy as np
import pytest

import geokalman as gk
from geokalman.errors import InputError
from geokalman.estimation.execution import engine
from tests.reference.gaussian import generalised_least_squares

WALK = gk.RandomWalk(0.5) + gk.WhiteNoise(1.0)


@pytest.fixture(autouse=True)
def unsized(monkeypatch):
    monkeypatch.setattr(engine, "_MOST_SIZED_STATES", 0)


def test_a_random_walk_stays_while_its_band_grows():
    y = gk.simulate(WALK, 50, dt=4, seed=0).observations
    last = gk.filter(WALK, y, dt=4)
    dates = np.datetime64("2024-01-01") + np.arange(50) * np.timedelta64(4, "s")
    for times in ({"dt": 4}, {"t": 4 * np.arange(50)}, {"t": dates}, {"t": 4.0 * np.arange(53)}):
        ahead = gk.forecast(WALK, y, 3, **times)
        np.testing.assert_allclose(ahead.mean, last.state[-1, 0])
        np.testing.assert_allclose(ahead.std**2, last.std[-1, 0] ** 2 + np.arange(1, 4) + 1)


def test_forces_and_coloured_noise_are_predicted_as_by_the_dense_model():
    rng = np.random.default_rng(1)
    t, u, y = np.cumsum(rng.uniform(0.5, 2, 45)), rng.standard_normal(45), rng.standard_normal(40)
    X, C = np.column_stack([np.ones(45), t, u]), np.exp(-0.2 * np.abs(t[:, None] - t)) + 0.25 * np.eye(45)
    coefficients, spread, _ = generalised_least_squares(X[:40], y, C[:40, :40])
    gain = C[40:, :40] @ np.linalg.inv(C[:40, :40])
    rest = X[40:] - gain @ X[:40]
    model = gk.Kinematic(1, 0) + gk.Static() + gk.GaussMarkov(1, 0.2) + gk.WhiteNoise(0.5)
    ahead = gk.forecast(model, y, 5, t=t, u=u)
    np.testing.assert_allclose(ahead.mean, gain @ y + rest @ coefficients)
    np.testing.assert_allclose(
        ahead.std**2, np.diagonal(C[40:, 40:] - gain @ C[:40, 40:] + rest @ spread @ rest.T)
    )


def test_a_state_space_model_with_control_and_coupled_channels():
    T, A, B = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[1, 0], [1, 2.0]]), np.array([[1.0], [0.5]])
    model = gk.StateSpace(
        transition=T, design=A, control=B, process_noise=np.eye(2), measurement_noise=np.eye(2)
    )
    u = np.arange(22.0)
    y = gk.simulate(model, 20, u=u[:20], seed=2).observations
    last = gk.filter(model, y, u=u[:20], covariance=True)
    x, P, ahead = last.state[-1], last.covariance[-1], gk.forecast(model, y, 2, u=u)
    for step in range(2):
        x, P = T @ x + B[:, 0] * u[19 + step], T @ P @ T.T + np.eye(2)
        np.testing.assert_allclose(
            [ahead.mean[step], ahead.std[step] ** 2], [A @ x, np.diagonal(A @ P @ A.T) + 1]
        )


@pytest.mark.parametrize("own_forces", [False, True])
def test_a_batch_equals_a_loop_and_its_band_holds_the_future(own_forces):
    u = np.random.default_rng(3).standard_normal((300 if own_forces else 1, 60, 1))
    noise = gk.Harmonic(9, 0.1) + gk.Flicker([0.3, 0.6]) + WALK
    y = gk.simulate(noise + gk.Dynamic(4, coefficient=3), 60, u=u, series=300, seed=4).observations
    ahead = gk.forecast(noise + gk.Dynamic(4), y[:, :50], 10, u=u)
    alone = gk.forecast(noise + gk.Dynamic(4), y[-1, :50], 10, u=u[-1])
    np.testing.assert_allclose([ahead.mean[-1], ahead.std[-1]], [alone.mean, alone.std])
    assert np.mean(np.abs(y[:, 50:] - ahead.mean) < 1.96 * ahead.std) == pytest.approx(0.95, abs=0.015)


def test_the_gate_keeps_a_last_blunder_out():
    y = np.append(np.zeros(30), 100.0)
    assert gk.forecast(WALK, y, 1).mean[0] > 30
    assert gk.forecast(WALK, y, 1, gate=4).mean[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "at least 1"),
        ({"steps": 3, "u": np.arange(10.0)}, "forces of the future too: give 13 rows"),
        ({"steps": 3, "t": np.arange(11.0)}, "t has the shape"),
        ({"steps": 3, "t": np.zeros(10)}, "no usual step"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        gk.forecast(WALK, np.zeros(10), **arguments)
