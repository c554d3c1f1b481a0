"""A result does not depend on an offset or on a gap at the beginning, and is exact beside a long gap."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import geokalman as gk
from tests.reference.extended import extended_smoother
from tests.reference.kalman import dense, random_covariance

LEVEL_AND_AR = {
    "transition": np.diag([1.0, 0.5]),
    "design": np.array([[1.0, 1.0]]),
    "process_noise": np.diag([0.01, 1.0]),
    "measurement_noise": np.array([[0.1]]),
}


def turned(matrices, seed):
    """The same model on other axes, where no state stands alone."""
    B = np.linalg.qr(np.random.default_rng(seed).normal(size=matrices["transition"].shape))[0]
    return matrices | {
        "transition": B @ matrices["transition"] @ B.T,
        "design": matrices["design"] @ B.T,
        "process_noise": B @ matrices["process_noise"] @ B.T,
    }


def after_a_gap(y, epochs):
    return np.concatenate([np.full((epochs, *y.shape[1:]), np.nan), y])


MODELS = {
    "level and AR": gk.StateSpace(**LEVEL_AND_AR),
    "on other axes": gk.StateSpace(**turned(LEVEL_AND_AR, 0)),
    "acceleration": gk.Kinematic(2, 0.01) + gk.WhiteNoise(1.0),
    "cycle": gk.RandomWalk(0.1) + gk.Harmonic(12.0, 0.05) + gk.GaussMarkov(1.0, 0.1) + gk.WhiteNoise(1.0),
}


@pytest.mark.parametrize("gap", [2, 3, 34, 1200, 3500])
@pytest.mark.parametrize("name", MODELS)
def test_a_gap_at_the_beginning_changes_nothing(name, gap):
    model, y = MODELS[name], np.random.default_rng(0).normal(size=120)
    for lag in (0, 3, None):
        plain, late = gk.smooth(model, y, lag=lag), gk.smooth(model, after_a_gap(y, gap), lag=lag)
        np.testing.assert_allclose(late.std[gap:], plain.std, rtol=1e-9)
        known = np.isfinite(plain.std)
        np.testing.assert_allclose(late.state[gap:][known], plain.state[known], atol=1e-9)
        assert late.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
        assert (late.std > 0).all() and np.isfinite(late.state).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_epochs_of_that_gap_equal_dense_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrices = turned(LEVEL_AND_AR, seed) | {"control": rng.normal(size=(2, 1))}
    matrices["transition"] = matrices["transition"] + 0.05 * rng.normal(size=(25, 2, 2))
    y, u = after_a_gap(rng.normal(size=(20, 1)), 5), rng.normal(size=(25, 1))
    expected, found = dense(matrices, y, u), gk.smooth(gk.StateSpace(**matrices), y, u=u, covariance=True)
    np.testing.assert_allclose(found.state, expected.state, rtol=1e-7)
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-7)


def test_a_second_level_bears_that_gap_too():
    y, model = after_a_gap(np.random.default_rng(0).normal(size=100), 20_000), MODELS["acceleration"]
    expected, found = gk.smooth(model, y), gk.smooth(gk.Constant() + model, y)
    np.testing.assert_allclose(found.displacement_std, expected.displacement_std, rtol=1e-9)
    np.testing.assert_allclose(found.displacement, expected.displacement, rtol=1e-9, atol=1e-9)


def test_a_model_whose_states_cannot_wait_bears_a_short_gap_and_warns_of_a_long_one():
    singular = {"transition": np.diag([1, 0.5, 0]), "design": np.ones((1, 3)), "process_noise": np.eye(3)}
    y = np.random.default_rng(0).normal(size=100)
    for model, short, long in (
        (gk.StateSpace(**turned(singular, 0), measurement_noise=1), 20, 50),
        (gk.Arima((1, 2, 0), ar=[0.5], sigma=1.0), 500, 20_000),
    ):
        early, late = (gk.filter(model, after_a_gap(y, gap)).log_likelihood for gap in (1, short))
        assert late == pytest.approx(early, abs=1e-5)
        with pytest.warns(gk.GeokalmanWarning, match="Cut that gap off"):
            gk.filter(model, after_a_gap(y, long))


def test_a_level_stays_known_where_the_way_back_of_a_decaying_state_overflows():
    y = np.random.default_rng(0).normal(size=100)
    plain, late = (gk.smooth(MODELS["level and AR"], each) for each in (y, after_a_gap(y, 3000)))
    assert late.state[0, 0] == pytest.approx(plain.state[0, 0])
    assert late.std[0].tolist() == pytest.approx([np.sqrt(plain.std[0, 0] ** 2 + 3000 * 0.01), np.inf])


@pytest.mark.parametrize("tie", [0.0, 0.05], ids=["independent", "tied by the process noise"])
def test_one_channel_may_begin_late(tie):
    """The gap's length cannot matter, since the first channel says nothing of a diffuse state."""
    matrices = {name: block_diag(matrix, matrix) for name, matrix in LEVEL_AND_AR.items()}
    matrices["measurement_noise"][[0, 1], [1, 0]] = 0.03
    matrices["process_noise"][[0, 3], [3, 0]] = tie
    y = np.random.default_rng(1).normal(size=(160, 2))
    y[:60, 1] = np.nan
    found = gk.smooth(gk.StateSpace(**matrices), y)
    # In the twin, the late states wait for their channel.
    T = np.tile(matrices["transition"], (160, 1, 1))
    T[:60, 3, 3] = 1.0
    expected = dense(matrices | {"transition": T}, y)
    np.testing.assert_allclose(found.state[60:], expected.state[60:], atol=1e-7)
    np.testing.assert_allclose(found.std[60:] ** 2, np.einsum("kii->ki", expected.covariance)[60:], rtol=1e-7)


def test_batches_and_streams_take_that_gap_as_one_series_does():
    model, y = MODELS["on other axes"], np.random.default_rng(2).normal(size=(9, 150, 1))
    for gaps in (np.full(9, 50), 10 * np.arange(9)):
        gapped = np.where(np.arange(150)[:, None] < gaps[:, None, None], np.nan, y)
        batch = gk.smooth(model, gapped)
        for series in (0, 5, 8):
            np.testing.assert_allclose(batch.state[series], gk.smooth(model, gapped[series]).state, rtol=1e-9)
    stream, whole = gk.Stream(model), gk.filter(model, gapped[8])
    states = np.concatenate([stream.update(chunk).state for chunk in np.split(gapped[8], [1, 30, 80, 81])])
    np.testing.assert_allclose(states[81:], whole.state[81:], rtol=1e-9)


def test_radii_bear_that_gap_or_say_that_they_cannot():
    y, influence = (
        np.random.default_rng(0).normal(size=60),
        gk.Influence("rounding", 1.0, [1], persistent=False),
    )
    plain, late = (
        gk.propagate_imprecision(MODELS["level and AR"], after_a_gap(y, gap), influence) for gap in (0, 60)
    )
    np.testing.assert_allclose(late.radius[61:], plain.radius[1:])
    with pytest.warns(gk.GeokalmanWarning, match="Cut that gap off"):
        gk.propagate_imprecision(MODELS["on other axes"], after_a_gap(y, 60), influence)


def acceleration_matrices(step):
    """Of Kinematic(2, 1e-5) + WhiteNoise(0.003)."""
    powers = np.array([[5, 4, 3], [4, 3, 2], [3, 2, 1]])
    return {
        "transition": np.array([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]]),
        "design": np.array([[1.0, 0, 0]]),
        "process_noise": 1e-10 * step**powers / np.array([[20, 8, 6], [8, 3, 2], [6, 2, 1]]),
        "measurement_noise": np.array([[0.003**2]]),
        "initial_covariance": 1e20 * np.eye(3),
    }


@pytest.mark.parametrize("before", [2, 30], ids=["within the diffuse start", "after it"])
@pytest.mark.parametrize("series", [1, 8])
def test_the_mean_is_exact_at_the_end_of_a_long_gap(series, before):
    y = 0.003 * np.random.default_rng(3).normal(size=(series, 360, 1))
    y[:, before:330] = np.nan
    state, std = extended_smoother(acceleration_matrices(300.0), y[-1])[1]
    found = gk.smooth(gk.Kinematic(2, 1e-5) + gk.WhiteNoise(0.003), y, dt=300.0)
    assert np.abs((found.state[-1] - state) / std).max() < 1e-4
    np.testing.assert_allclose(found.std[-1], std, rtol=1e-4)


def test_the_last_missing_second_of_a_day_equals_the_first_one_in_reversed_time():
    y = np.full(87_000, np.nan)
    y[:300], y[-300:] = 0.003 * np.random.default_rng(0).normal(size=(2, 300))
    model = gk.Kinematic(2, 1e-5) + gk.WhiteNoise(0.003)
    forward, backward = gk.smooth(model, y), gk.smooth(model, y[::-1])
    errors = (forward.state - backward.state[::-1] * [1, -1, 1]) / forward.std
    assert np.abs(errors[-310:]).max() < 1e-5
    assert np.abs(errors).max() < 1e-3


def pushed(epochs=400):
    u = 0.01 * np.arange(epochs)
    return u, 0.002 * u + 0.003 * np.random.default_rng(4).normal(size=epochs)


@pytest.mark.parametrize("offset", [1e3, -1e6, 1.7e9])
@pytest.mark.parametrize("level", [gk.Constant(), gk.RandomWalk(1e-4)], ids=["constant", "walk"])
@pytest.mark.parametrize("response", [gk.Static(), gk.Dynamic(20.0)], ids=["static", "dynamic"])
def test_an_offset_of_a_force_changes_only_the_level(response, level, offset):
    (u, y), model = pushed(), level + response + gk.WhiteNoise(0.003)
    u = (u + np.sin(10 * u) + offset) - offset  # the digits that the offset leaves
    for lag in (0, None):
        plain, far = (gk.smooth(model, y, u=u + each, lag=lag, covariance=True) for each in (0.0, offset))
        np.testing.assert_allclose(far.displacement_std, plain.displacement_std, rtol=1e-3)
        np.testing.assert_allclose(far.displacement, plain.displacement, atol=1e-7)
        assert far.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-2)
        back = np.eye(plain.state.shape[1])
        back[0, 1] = -offset
        np.testing.assert_allclose(far.state[-1, :2], (back @ plain.state[-1])[:2], rtol=1e-4)
        expected = (back @ plain.covariance[-1] @ back.T)[:2, :2]
        np.testing.assert_allclose(far.covariance[-1, :2, :2], expected, rtol=1e-4)
        np.testing.assert_allclose(far.std[-1, :2] ** 2, np.diag(expected), rtol=1e-4)


def test_a_time_stamp_as_a_force_gives_the_straight_line_of_least_squares():
    u, y = pushed()
    basis = np.linalg.qr(np.column_stack([np.ones(len(u)), u]))[0]
    found = gk.smooth(gk.Constant() + gk.Static() + gk.WhiteNoise(0.003), y, u=1.7e9 + u)
    np.testing.assert_allclose(found.displacement_std, 0.003 * np.linalg.norm(basis, axis=1), rtol=1e-5)
    fitted = gk.fit(gk.Constant() + gk.Static() + gk.WhiteNoise(), y, u=1.7e9 + u)
    assert fitted.parameters["static.coefficient"] == pytest.approx(np.polyfit(u, y, 1)[0], rel=1e-5)


def test_a_stream_bears_an_offset_or_says_that_it_cannot():
    (u, y), model = pushed(), gk.RandomWalk(1e-4) + gk.Static() + gk.WhiteNoise(0.003)
    expected = gk.filter(model, y, u=u).displacement_std
    np.testing.assert_allclose(gk.Stream(model).update(y, u=u + 1e6).displacement_std, expected, rtol=1e-6)
    with pytest.warns(gk.GeokalmanWarning, match="Subtract a typical value"):
        gk.Stream(model).update(y, u=u + 1.7e9)


@pytest.mark.parametrize("name", MODELS)
def test_an_offset_of_the_observations_changes_no_innovation(name):
    y = np.random.default_rng(5).normal(size=200)
    plain, far = gk.smooth(MODELS[name], y), gk.smooth(MODELS[name], y + 6.4e6)
    predicted = np.isfinite(plain.innovation_std)
    np.testing.assert_allclose(far.innovation[predicted], plain.innovation[predicted], atol=1e-6)
    np.testing.assert_array_equal(far.std, plain.std)


@pytest.mark.parametrize("seed", range(30))
def test_no_standard_deviation_is_zero_in_a_model_with_noise(seed):
    rng = np.random.default_rng(seed)
    level = [gk.Constant(), gk.RandomWalk(10 ** rng.uniform(-7, -2))]
    level += [gk.Kinematic(order, 10 ** rng.uniform(-9, -4)) for order in (1, 2)]
    model = (
        level[seed % 4] + gk.Static() + gk.GaussMarkov(0.005, 10 ** rng.uniform(-4, 0)) + gk.WhiteNoise(0.003)
    )
    y = 0.003 * rng.normal(size=1500) + 10 ** rng.uniform(0, 7)
    y[: rng.integers(300)] = y[400 : rng.integers(400, 1400)] = np.nan
    u = rng.normal(size=1500).cumsum() + 10 ** rng.uniform(0, 10)
    for lag in (0, 5, None):
        found = gk.smooth(model, y, u=u, dt=10 ** rng.uniform(-1, 2), lag=lag)
        assert (found.std > 0).all() and (found.displacement_std > 1e-5).all()


def test_a_partly_diffuse_start_equals_dense_least_squares():
    rng = np.random.default_rng(6)
    matrices = {
        "transition": 0.5 * rng.normal(size=(3, 3)),
        "design": rng.normal(size=(2, 3)),
        "process_noise": random_covariance(rng, 3),
        "measurement_noise": random_covariance(rng, 2),
        "initial_state": rng.normal(size=3),
        "initial_covariance": random_covariance(rng, 3),
    }
    y = rng.normal(size=(30, 2))
    y[0] = y[1, 0] = np.nan
    expected = dense(matrices, y, diffuse=[1])
    found = gk.smooth(gk.StateSpace(**matrices, diffuse=[1]), y, covariance=True)
    np.testing.assert_allclose(found.state, expected.state, atol=1e-9)
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=1e-9)


def test_a_very_wide_prior_beside_a_diffuse_state_is_as_good_as_diffuse():
    matrices, y = LEVEL_AND_AR | {"measurement_noise": 1e-6}, np.random.default_rng(7).normal(size=50)
    wide = gk.smooth(gk.StateSpace(**matrices, initial_covariance=1e16 * np.eye(2), diffuse=[0]), y)
    diffuse = gk.smooth(gk.StateSpace(**matrices), y)
    np.testing.assert_allclose(wide.std, diffuse.std, rtol=1e-9)
    np.testing.assert_allclose(wide.state, diffuse.state, atol=1e-9)


def test_channels_with_different_starts_keep_their_own():
    model = gk.StateSpace(
        transition=np.diag([1.0, 0.5]),
        design=np.eye(2),
        process_noise=np.eye(2),
        measurement_noise=np.eye(2),
        initial_covariance="stationary",
        diffuse=[0],
    )
    assert gk.filter(model, np.full((1, 2), np.nan)).std[0].tolist() == pytest.approx(
        [np.inf, (4 / 3) ** 0.5]
    )


def test_a_stream_saves_its_partly_diffuse_model(tmp_path):
    model = gk.StateSpace(**LEVEL_AND_AR, initial_covariance="stationary", diffuse=[0])
    y, stream = after_a_gap(np.random.default_rng(8).normal(size=20), 4), gk.Stream(model)
    stream.update(y[:2])
    stream.save(tmp_path / "stream.json")
    found = gk.Stream.load(tmp_path / "stream.json").update(y[2:])
    np.testing.assert_allclose(found.std, gk.filter(model, y).std[2:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial_covariance": "stationary"}, "no stationary start"),
        ({"initial_covariance": "steady"}, "a matrix or 'stationary'"),
        ({"diffuse": [0]}, "need an initial_covariance"),
        ({"diffuse": [2], "initial_covariance": np.eye(2)}, "from 0 to 1"),
        ({"diffuse": [True, False], "initial_covariance": np.eye(2)}, "whole number"),
        ({"diffuse": [0], "initial_covariance": "stationary", "transition": [[1, 0], [1, 0.5]]}, "drives"),
    ],
)
def test_a_start_that_cannot_be_is_refused(arguments, message):
    with pytest.raises(gk.GeokalmanError, match=message):
        gk.StateSpace(**LEVEL_AND_AR | arguments)
