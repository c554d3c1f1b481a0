"""The filter and the smoother against independent versions."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import geokalman as gk
from tests.reference.kalman import (
    assert_same,
    dense,
    one_series,
    random_covariance,
    random_matrices,
    textbook,
    with_gaps,
)

pytestmark = pytest.mark.usefixtures("kernels")
EPOCHS = 30


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (3, 2), (2, 3), (9, 3), (20, 14)])
def test_agrees_with_the_textbook_and_the_joint_gaussian(n, m):
    rng = np.random.default_rng(n + m)
    matrices, y = random_matrices(rng, n, m), with_gaps(rng, (EPOCHS, m))
    model, expected = gk.StateSpace(**matrices), textbook(matrices, y)
    filtered = gk.filter(model, y, covariance=True)
    assert_same(filtered, expected.filtered)
    np.testing.assert_allclose(filtered.innovation, expected.innovation, rtol=1e-9)
    np.testing.assert_allclose(filtered.innovation_std, expected.innovation_std, rtol=1e-9)
    assert filtered.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-11)
    assert_same(gk.smooth(model, y), expected.smoothed)
    assert_same(gk.smooth(model, y, covariance=True), dense(matrices, y))


@pytest.mark.filterwarnings("ignore:The univariate filtering")
@pytest.mark.parametrize("prior", [True, False])
def test_agrees_with_statsmodels(prior):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    rng = np.random.default_rng(1)
    matrices, y = random_matrices(rng, 3, 2, prior=prior), with_gaps(rng, (200, 2))
    peer = KalmanSmoother(2, 3, tolerance=0)
    peer.bind(y)
    peer["transition"], peer["design"], peer["selection"] = (
        matrices["transition"],
        matrices["design"],
        np.eye(3),
    )
    peer["state_cov"], peer["obs_cov"] = matrices["process_noise"], matrices["measurement_noise"]
    if prior:
        peer.initialize_known(matrices["initial_state"], matrices["initial_covariance"])
    else:
        peer.initialize_diffuse()
    expected, ours = peer.smooth(), gk.smooth(gk.StateSpace(**matrices), y, covariance=True)
    np.testing.assert_allclose(ours.state, expected.smoothed_state.T, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(
        ours.covariance, expected.smoothed_state_cov.transpose(2, 0, 1), rtol=1e-9, atol=1e-9
    )
    if prior:
        assert ours.log_likelihood == pytest.approx(expected.llf_obs.sum(), rel=1e-11)


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize("lead", [(EPOCHS,), (11, 1), (11, EPOCHS)])
def test_matrices_that_vary_with_control_and_coupling(lead, prior):
    rng = np.random.default_rng(2)
    matrices = random_matrices(rng, 3, 2, lead, prior) | {
        "control": rng.normal(size=(*lead, 3, 2)),
        "noise_coupling": rng.normal(size=(*lead, 3, 1)),
        "process_noise": random_covariance(rng, 1, lead),
    }
    y, u = with_gaps(rng, (11, EPOCHS, 2)), rng.normal(size=(11, EPOCHS, 2))
    estimate = gk.smooth(gk.StateSpace(**matrices), y, u=u, covariance=True)
    for series in range(11):
        assert_same(estimate, dense(one_series(matrices, series), y[series], u[series]), series=series)


def test_diffuse_filter_is_infinite_until_determined_and_then_exact():
    rng = np.random.default_rng(3)
    matrices, y = random_matrices(rng, 2, 1, prior=False), rng.normal(size=(12, 1))
    estimate = gk.filter(gk.StateSpace(**matrices), y, covariance=True)
    assert np.isinf(estimate.std[0]).all()
    assert np.isinf(estimate.innovation_std[:2]).all()
    for k in range(1, 12):
        cut = dense(matrices, y[: k + 1])
        np.testing.assert_allclose(estimate.state[k], cut.state[k], rtol=1e-9)
        np.testing.assert_allclose(estimate.covariance[k], cut.covariance[k], rtol=1e-9)


def test_a_state_that_is_never_observed_stays_infinite_and_spoils_no_other():
    y = np.random.default_rng(4).normal(size=20)
    both = gk.StateSpace(transition=np.eye(2), design=[[1, 0]], process_noise=np.eye(2), measurement_noise=1)
    alone = gk.smooth(gk.StateSpace(transition=1, design=1, process_noise=1, measurement_noise=1), y)
    estimate = gk.smooth(both, y)
    assert np.isinf(estimate.std[:, 1]).all()
    np.testing.assert_allclose(estimate.state[:, :1], alone.state)
    np.testing.assert_allclose(estimate.std[:, :1], alone.std)
    assert estimate.log_likelihood == pytest.approx(alone.log_likelihood)


SINGULAR = {
    "a known constant": ([[0.9, 1], [0, 1]], np.diag([1.0, 0]), 0.5, np.diag([1.0, 0])),
    "a moving average without noise": (
        [[0.5, 1], [0, 0]],
        np.outer([1, 0.6], [1, 0.6]),
        0.0,
        [[2, 0.6], [0.6, 0.36]],
    ),
    "a decay without noise": ([[0.5, 0.1], [0, 0.2]], np.zeros((2, 2)), 1.0, np.eye(2)),
}


@pytest.mark.parametrize("case", SINGULAR)
def test_singular_predicted_covariance(case):
    transition, process_noise, noise, prior = SINGULAR[case]
    matrices = {
        "transition": transition,
        "design": [[1.0, 0]],
        "process_noise": process_noise,
        "measurement_noise": [[noise]],
        "initial_state": np.array([0.0, 2.0]),
        "initial_covariance": np.array(prior),
    }
    y = with_gaps(np.random.default_rng(5), (80, 1), share=0.03)
    assert_same(gk.smooth(gk.StateSpace(**matrices), y, covariance=True), dense(matrices, y))


def test_exact_observations_of_a_diffuse_state():
    y = np.array([1.0, 2.0, np.nan, 5.0])
    estimate = gk.smooth(gk.RandomWalk(2.0), y)
    np.testing.assert_allclose(estimate.displacement, [1, 2, 3.5, 5])
    np.testing.assert_allclose(estimate.displacement_std, [0, 0, np.sqrt(2), 0], atol=1e-7)


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_does_not_matter(unit, prior):
    rng = np.random.default_rng(6)
    matrices, y = random_matrices(rng, 3, 2, prior=prior), with_gaps(rng, (200, 2))
    powers = {"process_noise": 2, "measurement_noise": 2, "initial_covariance": 2, "initial_state": 1}
    scaled = {name: array * unit ** powers.get(name, 0) for name, array in matrices.items()}
    expected, estimate = gk.smooth(gk.StateSpace(**matrices), y), gk.smooth(gk.StateSpace(**scaled), y * unit)
    np.testing.assert_allclose(estimate.state / unit, expected.state, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(estimate.std / unit, expected.std, rtol=1e-11)


@pytest.mark.parametrize("interleaved", [False, True])
def test_independent_axes_are_split_without_changing_the_result(interleaved):
    rng = np.random.default_rng(7)
    axes = [random_matrices(rng, 2, 1) for _ in range(3)]
    order = [0, 2, 4, 1, 3, 5] if interleaved else list(range(6))
    matrices = {name: block_diag(*(axis[name] for axis in axes)) for name in axes[0]}
    for name in ("transition", "process_noise", "initial_covariance"):
        matrices[name] = matrices[name][np.ix_(order, order)]
    matrices |= {"design": matrices["design"][:, order], "initial_state": rng.normal(size=6)}
    matrices["control"], u, y = (
        rng.normal(size=(6, 1)),
        rng.normal(size=(EPOCHS, 1)),
        with_gaps(rng, (EPOCHS, 3)),
    )
    model = gk.StateSpace(**matrices)
    assert model._split[0] == 3
    estimate = gk.smooth(model, y, u=u, covariance=True)
    assert_same(estimate, dense(matrices, y, u))
    assert estimate.log_likelihood == pytest.approx(textbook(matrices, y, u).log_likelihood)


@pytest.mark.parametrize(
    ("q", "position", "velocity"), [(1e-5, 7.6035, 5.3054), (0, 2.81, None), (10, 10.0, None)]
)
def test_the_tracking_figures_of_the_ljubljana_paper(q, position, velocity):
    transition = np.kron([[1, 1], [0, 1]], np.eye(3))
    model = gk.StateSpace(
        transition=transition,
        design=np.eye(3, 6),
        process_noise=q * np.eye(6),
        measurement_noise=1e-4 * np.eye(3),
        initial_covariance=1e-4 * transition @ transition.T + q * np.eye(6),  # its P0 is one epoch earlier
    )
    millimetres = 1000 * gk.filter(model, np.outer(np.arange(48), [0, 0.02, 0])).std[-1]
    assert millimetres[:3] == pytest.approx(position, abs=5e-5 if velocity else 5e-3)
    assert velocity is None or millimetres[3:] == pytest.approx(velocity, abs=5e-5)


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize("lag", [0, 1, 3, 40])
def test_a_lag_equals_the_smoother_on_the_series_cut_there(lag, prior):
    rng = np.random.default_rng(8)
    matrices, y = random_matrices(rng, 3, 2, prior=prior), with_gaps(rng, (3, 16, 2))
    y[:, :2] = rng.normal(size=(3, 2, 2))
    y[1, 0] = np.nan
    estimate = gk.smooth(gk.StateSpace(**matrices), y, lag=lag, covariance=True)
    for series in range(3):
        for k in range(0 if lag > 1 else 2, 16):
            cut = dense(matrices, y[series, : k + lag + 1])
            np.testing.assert_allclose(estimate.state[series, k], cut.state[k], rtol=1e-8, atol=1e-10)
            np.testing.assert_allclose(
                estimate.covariance[series, k], cut.covariance[k], rtol=1e-8, atol=1e-10
            )


@pytest.mark.parametrize("form", ["standard", "square-root", "information"])
def test_all_forms_agree(form):
    rng = np.random.default_rng(9)
    matrices, y = random_matrices(rng, 3, 2), with_gaps(rng, (9, EPOCHS, 2))
    model, expected = gk.StateSpace(**matrices), textbook(matrices, y[8])
    assert_same(gk.filter(model, y, form=form, covariance=True), expected.filtered, series=8)
    estimate = gk.smooth(model, y, form=form, covariance=True)
    assert_same(estimate, expected.smoothed, series=8)
    assert estimate.log_likelihood[8] == pytest.approx(expected.log_likelihood, rel=1e-11)


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize("call", [gk.filter, gk.smooth, lambda *a, **k: gk.smooth(*a, lag=3, **k)])
def test_series_that_share_model_and_gaps_equal_a_loop(call, prior):
    rng = np.random.default_rng(10)
    model = gk.StateSpace(**random_matrices(rng, 3, 2, prior=prior))
    y = rng.normal(size=(11, EPOCHS, 2)) + 0 * with_gaps(rng, (EPOCHS, 2))
    batch = call(model, y, covariance=True)
    assert batch.std.strides[0] == 0  # the shortcut was taken
    for series in (0, 1, 10):
        alone = call(model, y[series], covariance=True)
        for name in ("state", "std", "covariance", "innovation", "innovation_std", "log_likelihood"):
            np.testing.assert_allclose(
                getattr(batch, name)[series], getattr(alone, name), rtol=1e-9, atol=1e-12
            )


def test_the_steady_gain_is_left_at_a_gap():
    rng = np.random.default_rng(11)
    matrices, y = random_matrices(rng, 3, 2), rng.normal(size=(900, 2))
    y[300], y[600, 1] = np.nan, np.nan
    assert_same(
        gk.smooth(gk.StateSpace(**matrices), y, covariance=True), textbook(matrices, y).smoothed, 1e-12
    )


def test_series_that_start_late_or_never_do_not_disturb_the_others():
    rng = np.random.default_rng(12)
    model, y = gk.Kinematic(1, 0.1) + gk.WhiteNoise(1.0), rng.normal(size=(5, 200, 1))
    y[1, :150], y[3] = np.nan, np.nan
    batch = gk.smooth(model, y)
    assert np.isinf(batch.std[3]).all()
    for series in range(5):
        alone = gk.smooth(model, y[series])
        np.testing.assert_allclose(batch.state[series], alone.state, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(batch.std[series], alone.std, rtol=1e-9)
