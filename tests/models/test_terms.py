import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.linalg import expm

import geokalman as gk
from tests.reference.kalman import assert_same, dense

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.1, 1, 25))  # over a longer span, the dense version loses digits
Y = RNG.normal(size=25)
MODEL = gk.Kinematic(1, 0.2) + gk.GaussMarkov(1.5, 0.3) + gk.WhiteNoise(0.7)


def van_loan(drift, density, dt):
    """T and Q of dx = drift x dt + noise, from one matrix exponential."""
    n = len(drift)
    exponential = expm(np.block([[-drift, density], [np.zeros((n, n)), drift.T]]) * dt)
    return exponential[n:, n:].T, exponential[n:, n:].T @ exponential[:n, n:]


@pytest.mark.parametrize("order", [0, 1, 2])
def test_terms_are_discretised_exactly_for_uneven_steps(order):
    n = order + 2
    drift, density = np.eye(n, k=1), np.zeros((n, n))
    drift[order, -1], drift[-1, -1] = 0, -0.3
    density[order, order], density[-1, -1] = 0.2**2, 2 * 0.3 * 1.5**2
    transition, noise = np.swapaxes([van_loan(drift, density, dt) for dt in np.diff(T, append=T[-1])], 0, 1)
    matrices = {
        "transition": transition,
        "process_noise": noise,
        "design": np.eye(1, n) + np.eye(1, n, n - 1),
        "measurement_noise": [[0.49]],
        "initial_covariance": np.diag([0] * (n - 1) + [2.25]),
    }
    motion = gk.Kinematic(order, 0.2) if order else gk.RandomWalk(0.2)
    estimate = gk.smooth(motion + gk.GaussMarkov(1.5, 0.3) + gk.WhiteNoise(0.7), Y, t=T, covariance=True)
    expected = dense(matrices, Y[:, None], diffuse=list(range(n - 1)))
    assert_same(estimate, expected, 1e-8)
    np.testing.assert_allclose(estimate.displacement, expected.state[:, 0], rtol=1e-7)


def test_a_missing_epoch_equals_a_longer_step():
    kept = np.arange(25) % 4 != 2
    with_gaps, shorter = (
        gk.smooth(MODEL, np.where(kept, Y, np.nan), t=T),
        gk.smooth(MODEL, Y[kept], t=T[kept]),
    )
    np.testing.assert_allclose(with_gaps.state[kept], shorter.state, rtol=1e-9)
    np.testing.assert_allclose(with_gaps.std[kept], shorter.std, rtol=1e-9)
    assert with_gaps.log_likelihood == pytest.approx(shorter.log_likelihood)


def test_parameters_and_times_vary_by_series_and_channel():
    rng = np.random.default_rng(1)
    y, t = rng.normal(size=(20, 6000, 2)), np.cumsum(rng.uniform(0.5, 1, (20, 6000)), axis=1)
    sigma = rng.uniform(0.1, 1, (20, 1))
    batch = gk.smooth(gk.RandomWalk(sigma) + gk.WhiteNoise([1, 2]), y, t=t, threads=2)
    assert batch.state_names == ("random_walk.position[0]", "random_walk.position[1]")
    for series, channel in ((0, 0), (19, 1)):
        alone = gk.smooth(
            gk.RandomWalk(sigma[series, 0]) + gk.WhiteNoise(channel + 1), y[series, :, channel], t=t[series]
        )
        np.testing.assert_allclose(batch.displacement[series, :, channel], alone.displacement, atol=1e-12)
    single = gk.smooth(gk.RandomWalk(sigma) + gk.WhiteNoise([1, 2]), y, t=t, threads=1)
    np.testing.assert_array_equal(single.state, batch.state)


def test_two_levels_share_one_offset():
    both, one = (
        gk.smooth(level + gk.WhiteNoise(1), Y)
        for level in (gk.Constant() + gk.RandomWalk(1), gk.RandomWalk(1))
    )
    np.testing.assert_allclose(both.displacement, one.displacement)
    np.testing.assert_allclose(both.displacement_std, one.displacement_std)


def test_relative_std_weighs_the_white_noise():
    scale = RNG.uniform(0.5, 5, 25)
    estimate = gk.smooth(gk.Constant() + gk.WhiteNoise(2), Y, relative_std=scale)
    np.testing.assert_allclose(estimate.displacement, np.average(Y, weights=scale**-2))
    np.testing.assert_allclose(estimate.displacement_std, 2 / np.sqrt(np.sum(scale**-2)))


def test_every_kind_of_array_works_and_none_is_changed():
    y = Y.copy()
    y[3] = np.nan
    stamps = np.datetime64("2024-01-01", "us") + np.rint(T * 1e6).astype("m8[us]")
    expected = gk.smooth(MODEL, y, t=np.rint(T * 1e6) / 1e6).state
    strided = np.repeat(y[::-1], 2)[::-2]
    strided.flags.writeable = False
    masked = np.ma.array(np.nan_to_num(y, nan=np.inf), mask=np.isnan(y))
    nullable = pd.Series(y).astype("Float64")
    ys = [
        y.tolist(),
        strided,
        masked,
        pd.Series(y),
        nullable,
        nullable.to_frame(),
        pl.Series(y, nan_to_null=True),
        y.astype(">f8"),
    ]
    ts = [
        stamps,
        stamps.tolist(),
        pd.DatetimeIndex(stamps),
        pd.Series(stamps).dt.tz_localize("Asia/Tokyo"),
        pl.Series(stamps),
    ]
    for given, t in [(given, stamps) for given in ys] + [(y, t) for t in ts]:
        np.testing.assert_allclose(gk.smooth(MODEL, given, t=t).state, expected, rtol=1e-9)
    np.testing.assert_array_equal(np.delete(y, 3), np.delete(Y, 3))
    assert np.isinf(masked.data[3])


def test_results_and_models_are_immutable():
    estimate, transition = gk.filter(MODEL, Y), np.eye(1)
    for name in ("state", "std", "innovation", "displacement", "rejected"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(estimate, name)[0] = 0
    with pytest.raises(AttributeError):
        estimate.state = None
    with pytest.raises(AttributeError):
        MODEL.terms[0].sigma = 1
    model = gk.StateSpace(transition=transition, design=1, process_noise=1, measurement_noise=1)
    transition[0, 0] = 5
    assert model.transition[0, 0] == 1


def test_simulated_truth_lies_in_the_band_as_often_as_promised():
    y, states = gk.simulate(MODEL, 40, dt=0.5, series=2000, seed=2)
    assert y.shape == (2000, 40, 1)
    assert np.array_equal(y, gk.simulate(MODEL, 40, dt=0.5, series=2000, seed=2).observations)
    assert states[:, :, 2].std() == pytest.approx(1.5, rel=0.03)
    estimate = gk.smooth(MODEL, y, dt=0.5)
    inside = np.abs(estimate.state - states) < 1.96 * estimate.std
    np.testing.assert_allclose(inside.mean(axis=(0, 1)), 0.95, atol=0.01)


def state_space(**changes):
    matrices = {
        "transition": np.eye(2),
        "design": [[1, 0]],
        "process_noise": np.eye(2),
        "measurement_noise": 1,
    }
    return gk.StateSpace(**matrices | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: state_space(transition=np.ones((2, 3))), "transition has the shape"),
        (lambda: state_space(design=[1, 0]), "design has the shape"),
        (lambda: state_space(process_noise=[[1, 0.5], [0.4, 1]]), "not symmetric"),
        (lambda: state_space(process_noise=1e-20 * np.array([[1, 2], [2, 1]])), "not positive semi-definite"),
        (lambda: state_space(measurement_noise=-1), "not positive semi-definite"),
        (lambda: state_space(transition=[[1, np.inf], [0, 1]]), "infinite"),
        (lambda: state_space(initial_state=[1, 2, 3]), "initial_state has the shape"),
        (
            lambda: state_space(transition=np.ones((5, 2, 2)), design=np.ones((6, 1, 2))),
            "disagree on the number of epochs",
        ),
        (lambda: state_space(transition=np.broadcast_to(0.0, (2001, 2001))), "limit is 2000"),
        (lambda: gk.filter(state_space(transition=np.ones((24, 2, 2))), Y), "24 epochs, but y has 25"),
        (lambda: gk.filter(state_space(), np.ones((5, 2))), "y has 2"),
        (lambda: gk.filter(state_space(control=[[1], [0]]), Y), "needs u"),
        (lambda: gk.filter(state_space(), Y, u=Y), "no control matrix"),
        (lambda: gk.filter(MODEL, [0, 1, np.inf]), "infinite value at index 2"),
        (lambda: gk.filter(MODEL, [np.inf]), "infinite"),
        (lambda: gk.filter(MODEL, [0, 1, 2, -np.inf], gate=4), "infinite"),
        (lambda: gk.filter(MODEL, []), "empty"),
        (lambda: gk.filter(MODEL, ["a"]), "real numbers"),
        (lambda: gk.filter(MODEL, np.ones((2, 2, 2, 2))), "y has the shape"),
        (lambda: gk.filter(MODEL, [1, 2, 3], t=[0, 2, 1]), "backward in t at index 2"),
        (lambda: gk.filter(MODEL, Y, t=T, dt=1), "not both"),
        (lambda: gk.filter(MODEL, Y, dt=0), "positive"),
        (lambda: gk.filter(MODEL, Y, t=T[1:]), "t has the shape"),
        (lambda: gk.filter(MODEL, Y, form="fast"), "'standard', 'joseph', 'square-root', 'information'"),
        (lambda: gk.filter(gk.RandomWalk(1), Y, form="information"), "must invert R"),
        (lambda: gk.filter(MODEL, Y, gate=0.99), "standard deviations"),
        (lambda: gk.smooth(MODEL, Y, lag=-1), "lag"),
        (lambda: gk.filter(gk.RandomWalk() + gk.WhiteNoise(1), Y), "random_walk.sigma"),
        (lambda: gk.filter(gk.WhiteNoise([1, 2]), Y), "does not broadcast"),
        (lambda: gk.filter(gk.Constant(), Y), "no variance"),
        (lambda: gk.GaussMarkov(1, 0), "positive"),
        (lambda: gk.WhiteNoise(-1), "negative"),
        (lambda: gk.Kinematic(3), "order"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(gk.GeokalmanError, match=message) as caught:
        call()
    assert isinstance(caught.value, ValueError)


def test_uneven_times_with_constant_matrices_are_not_passed_over():
    with pytest.warns(gk.GeokalmanWarning, match="uneven"):
        gk.filter(state_space(), Y, t=T)


@pytest.mark.parametrize("epochs", [30, 600])
def test_a_series_that_fails_is_reported_and_spoils_no_other(epochs):
    y, growth = RNG.normal(size=(9, epochs, 1)), np.ones((9, 1, 1, 1))
    growth[4] = 1e200
    with pytest.warns(gk.GeokalmanWarning, match=r"1 of 9 series \(4\)"):
        batch = gk.smooth(gk.StateSpace(transition=growth, design=1, process_noise=1, measurement_noise=1), y)
    assert batch.failed.tolist() == [series == 4 for series in range(9)]
    assert np.isnan(batch.state[4]).all()
    np.testing.assert_allclose(batch.state[5], gk.smooth(gk.RandomWalk(1) + gk.WhiteNoise(1), y[5]).state)


def test_times_in_a_table_are_not_taken_for_observations_or_passed_over():
    stamps = np.datetime64("2024-01-01", "ms") + np.arange(25) * 30_000
    for table in (pd.DataFrame({"t": stamps, "y": Y}), pl.DataFrame({"t": stamps, "y": Y})):
        with pytest.raises(gk.GeokalmanError, match="belong in t"):
            gk.smooth(MODEL, table)
    with pytest.warns(gk.GeokalmanWarning, match="t=y.index"):
        gk.smooth(sum(MODEL.terms), pd.Series(Y, index=stamps))
