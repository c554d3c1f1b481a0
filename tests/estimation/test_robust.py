"""The gate, the adaptation, the innovation tests and the search for steps."""

import numpy as np
import pytest
from scipy.stats import chi2

import geokalman as gk
from geokalman.estimation.data import prepare
from geokalman.estimation.execution.engine import Request
from geokalman.estimation.passes import Wanted, run_pass
from tests.reference.kalman import random_matrices, textbook

WALK = gk.RandomWalk(0.02) + gk.WhiteNoise(1.0)
COLOURED = gk.Constant() + gk.GaussMarkov(12.5, 0.005) + gk.WhiteNoise(4.3)


def noise(epochs, seed=0):
    return np.random.default_rng(seed).normal(size=epochs)


@pytest.mark.usefixtures("kernels")
class TestGate:
    def test_a_rejected_epoch_counts_as_missing(self):
        y = noise(300)
        y[[1, 100, 200, 201, 202, 299]] += [30, -30, 30, 31, 30, 30]
        gated = gk.smooth(WALK, y, gate=4)
        assert np.flatnonzero(gated.rejected).tolist() == [1, 100, 200, 201, 202, 299]
        plain = gk.smooth(WALK, np.where(gated.rejected, np.nan, y))
        np.testing.assert_allclose(gated.state, plain.state, atol=1e-12)
        assert gated.log_likelihood == pytest.approx(plain.log_likelihood)

    def test_down_weighting_raises_r_until_the_outlier_is_on_the_threshold(self):
        y = noise(100)
        y[50] += 30
        gated = gk.filter(WALK, y, gate=gk.Gate(4, action="downweight"))
        scale = np.ones(100)
        scale[50] = np.sqrt(1 + (gated.innovation[50] / 4) ** 2 - gated.innovation_std[50] ** 2)
        np.testing.assert_allclose(gated.state, gk.filter(WALK, y, relative_std=scale).state)

    @pytest.mark.parametrize("motion", [gk.Constant(), gk.RandomWalk(0.02), gk.Kinematic(1, 1e-4)])
    def test_outliers_that_agree_are_followed_and_the_smoother_keeps_the_step_sharp(self, motion):
        truth, model = np.where(np.arange(400) >= 200, 25.0, 0), motion + gk.WhiteNoise(1.0)
        filtered, smoothed = (call(model, truth + noise(400), gate=4) for call in (gk.filter, gk.smooth))
        assert np.flatnonzero(filtered.rejected).tolist() == list(range(200, 209))
        assert np.abs(filtered.displacement - truth)[215:].max() < 1.5
        assert not smoothed.rejected.any()
        assert np.abs(smoothed.displacement - truth).max() < 0.6

    def test_a_sudden_fast_creep_is_not_locked_out(self):
        truth = 3.0 * np.maximum(np.arange(400) - 200, 0)
        estimate = gk.filter(gk.Kinematic(1, 1e-3) + gk.WhiteNoise(1.0), truth + noise(400), gate=4)
        assert np.abs(estimate.displacement - truth)[260:].max() < 3

    def test_scattered_blunders_are_never_followed(self):
        y = noise(300)
        y[100:160] += 40 * (-1) ** np.arange(60)
        assert np.abs(gk.filter(WALK, y, gate=4).displacement[20:]).max() < 1

    def test_lanes_and_channels_are_judged_apart(self):
        rng = np.random.default_rng(1)
        model = gk.StateSpace(**random_matrices(rng, 3, 2))
        y = gk.simulate(model, 60, series=9, seed=1).observations.copy()
        y[3, 20, 1] += 100
        estimate = gk.smooth(model, y, gate=6)
        assert np.argwhere(estimate.rejected).tolist() == [[3, 20, 1]]
        y[3, 20, 1] = np.nan
        np.testing.assert_allclose(estimate.state, gk.smooth(model, y).state, atol=1e-10)

    @pytest.mark.parametrize("what", ["measurement", "process"])
    def test_adaptation_restores_honest_innovations(self, what):
        later = np.arange(3000) >= 1000
        if what == "measurement":
            y = noise(3000) * np.where(later, 5, 1)
        else:
            y = noise(3000) + np.cumsum(noise(3000, 1) * np.where(later, 1.0, 0.02))
        squares = [
            np.mean((e.innovation / e.innovation_std)[2000:] ** 2)
            for e in (gk.filter(WALK, y, adapt=a) for a in (None, what))
        ]
        assert squares[0] > 10
        assert squares[1] == pytest.approx(1, abs=0.15)


def test_innovation_tests_pass_a_right_model_as_often_as_promised():
    model = gk.StateSpace(**random_matrices(np.random.default_rng(2), 3, 2))
    y = gk.simulate(model, 200, series=400, seed=2).observations.copy()
    y[:, ::7, 0] = np.nan
    tests = gk.check_innovations(gk.filter(model, y))
    assert np.mean(tests.epoch_p_value < 0.05) == pytest.approx(0.05, abs=0.004)
    assert np.mean(tests.p_value < 0.05) == pytest.approx(0.05, abs=0.025)
    assert np.mean(tests.whiteness_p_value < 0.05) == pytest.approx(0.05, abs=0.025)
    assert not tests.diverging.any()


def test_innovation_statistics_equal_their_definitions():
    from statsmodels.stats.diagnostic import acorr_ljungbox

    matrices, y = random_matrices(np.random.default_rng(3), 2, 1), noise(500, 3)
    expected, tests = (
        textbook(matrices, y[:, None]),
        gk.check_innovations(gk.filter(gk.StateSpace(**matrices), y)),
    )
    z = (expected.innovation / expected.innovation_std)[:, 0]
    np.testing.assert_allclose(tests.epoch_p_value, chi2.sf(z**2, 1), rtol=1e-7)
    assert tests.mean_square == pytest.approx(np.mean(z**2))
    assert tests.whiteness_p_value == pytest.approx(
        acorr_ljungbox(z, [20])["lb_pvalue"].item(), rel=0.2
    )  # it centres z


@pytest.mark.parametrize(("q", "diverging"), [(0, True), (1e-5, False)])
def test_the_ljubljana_filter_without_process_noise_is_flagged(q, diverging):
    """A trolley that is pushed by hand: 2 cm/s, give or take, so that a straight line misses it by 5 cm."""
    t = np.arange(48.0)
    y = 0.01 * noise((48, 3)) + np.outer(0.02 * t + 0.05 * np.sin(2 * np.pi * t / 48), [0, 1, 0])
    model = gk.StateSpace(
        transition=np.kron([[1, 1], [0, 1]], np.eye(3)),
        design=np.eye(3, 6),
        process_noise=q * np.eye(6),
        measurement_noise=1e-4 * np.eye(3),
        initial_covariance=1e-4 * np.eye(6),
    )
    assert gk.check_innovations(gk.filter(model, y)).diverging is diverging


@pytest.mark.usefixtures("kernels")
def test_scores_equal_generalised_least_squares():
    t, y = np.arange(40.0), noise(40)
    model = gk.Kinematic(1, 0.0) + gk.GaussMarkov(2, 0.2) + gk.WhiteNoise(1)
    arrays = run_pass(model, prepare(y), Request(lag=99), Wanted(scores=True)).arrays
    weight, trend = np.linalg.inv(4 * np.exp(-0.2 * np.abs(t - t[:, None])) + np.eye(40)), np.vander(t, 2)
    weight -= weight @ trend @ np.linalg.solve(trend.T @ weight @ trend, trend.T @ weight)
    for kind, shapes in (("jump", np.tril(np.ones((40, 40)))), ("error", np.eye(40))):
        np.testing.assert_allclose(arrays[f"{kind}_score"][0, :, 0], shapes.T @ weight @ y, atol=1e-9)
        np.testing.assert_allclose(
            arrays[f"{kind}_information"][0, :, 0], np.diag(shapes.T @ weight @ shapes), atol=1e-9
        )


def test_steps_are_found_under_coloured_noise_and_outliers_are_passed_over():
    y = gk.simulate(COLOURED + gk.WhiteNoise([0, 0]), 5000, seed=4).observations.copy()
    y[1500:, 1] += 40
    y[3500:, 1] -= 30
    y[[700, 2500], [0, 1]] += 200
    found = gk.find_steps(COLOURED, y, t=100 + np.arange(5000))
    assert [(step.channel, step.epoch, step.time) for step in found.steps] == [
        (1, 1500, 1600),
        (1, 3500, 3600),
    ]
    assert all(
        abs(step.size - size) < 3 * step.std for step, size in zip(found.steps, (40, -30), strict=True)
    )
    assert found.smallest.shape == (2,)


WANDERING = gk.RandomWalk(1e-4) + gk.GaussMarkov(0.005, 0.1) + gk.WhiteNoise(0.003)


def test_any_number_of_steps_is_found():
    y = gk.simulate(WANDERING, 6100, seed=1).observations + 0.1 * (np.arange(6100) // 100)
    assert [step.epoch for step in gk.find_steps(WANDERING, y).steps] == list(range(100, 6100, 100))


@pytest.mark.parametrize("size", [0.1, 3.0, 10.0, 1e4])
@pytest.mark.parametrize("gap", [0, 30])
def test_a_step_of_any_size_has_the_band_of_least_squares_also_behind_a_gap(size, gap):
    k = np.arange(600)
    lags = np.abs(k - k[:, None])
    covariance = 1e-8 * np.minimum(k, k[:, None]) + 0.005**2 * np.exp(-0.1 * lags) + 0.003**2 * (lags == 0)
    seen, design = (k < 300 - gap) | (k >= 300), np.column_stack([np.ones(600), k >= 300])
    weighted = np.linalg.solve(covariance[seen][:, seen], design[seen]).T
    inverse = np.linalg.inv(weighted @ design[seen])
    for seed in range(5):
        y = np.where(seen, gk.simulate(WANDERING, 600, seed=seed).observations + size * (k >= 300), np.nan)
        (step,) = gk.find_steps(WANDERING, y).steps
        assert (step.epoch, step.std) == (300, pytest.approx(inverse[1, 1] ** 0.5, rel=1e-4))
        assert step.size == pytest.approx((inverse @ weighted @ y[seen])[1], abs=1e-7)


def test_the_smallest_step_is_found_about_half_of_the_time():
    y = gk.simulate(COLOURED, 2000, series=60, seed=5).observations[..., 0]
    still = [gk.find_steps(COLOURED, series) for series in y]
    assert sum(bool(found.steps) for found in still) <= 1  # one record in a thousand has a false step
    step = np.median([found.smallest for found in still]) * (np.arange(2000) >= 1000)
    assert 0.3 < np.mean([bool(gk.find_steps(COLOURED, series + step).steps) for series in y]) < 0.75
