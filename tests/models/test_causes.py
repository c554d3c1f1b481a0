from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

import geokalman as gk
from geokalman.errors import InputError
from geokalman.estimation.data import prepare
from geokalman.estimation.execution import engine
from geokalman.estimation.regression import marginal_totals
from tests.reference.gaussian import delayed, discrete_flicker, generalised_least_squares

DAY, YEAR = 86400.0, 365.25 * 86400
STILL = gk.Constant() + gk.WhiteNoise(0.3)


@pytest.fixture(autouse=True)
def unsized(monkeypatch):
    """Each of these models would compile a size of its own."""
    monkeypatch.setattr(engine, "_MOST_SIZED_STATES", 0)


def lock(seed, epochs=300):
    """A wall that follows the water level by 0.4 mm/m, 10 minutes late, read every minute to 0.5 mm."""
    rng = np.random.default_rng(seed)
    t = 60.0 * np.arange(epochs)
    level = np.interp(t % 4500, [0, 600, 1300, 2800, 3500, 4500], [0, 0, 23, 23, 0, 0])
    return t, level, 12.0 + 4e-4 * delayed(level, t, 600) + 5e-4 * rng.standard_normal(epochs)


def test_states_fit_and_marginal_likelihood_equal_dense_least_squares():
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.5, 2, 120))
    u = rng.standard_normal((120, 2))
    angle = 2 * np.pi * t / 17
    X = np.column_stack([u, t >= 70, np.ones(120), np.cos(angle), np.sin(angle)])
    covariance = 0.09 * np.eye(120) + 0.25 * np.exp(-0.1 * np.abs(t[:, None] - t))
    covariance += 0.01 * np.minimum.outer(t, t)
    y = X @ [2, -1, 3, 50, 1, 1] + np.linalg.cholesky(covariance) @ rng.standard_normal(120)
    y[[0, 1, 40, 119]] = np.nan
    seen = ~np.isnan(y)
    expected, spread, marginal = generalised_least_squares(X[seen], y[seen], covariance[seen][:, seen])

    model = gk.Static() + gk.Step(70) + gk.RandomWalk(0.1) + gk.Harmonic(17, 0)
    model = model + gk.GaussMarkov(0.5, 0.1) + gk.WhiteNoise(0.3)
    estimate, fitted = gk.smooth(model, y, t=t, u=u), gk.fit(model, y, t=t, u=u)
    assert list(fitted.parameters) == ["static.coefficient_0", "static.coefficient_1", "step.size"]
    assert estimate.state_names[:3] == tuple(fitted.parameters)
    std = np.sqrt(np.diagonal(spread))[:3]
    for values, errors in (
        (estimate.state[60, :3], estimate.std[60, :3]),
        (list(fitted.parameters.values()), list(fitted.parameter_std.values())),
    ):
        np.testing.assert_allclose([values, errors], [expected[:3], std], rtol=1e-7)
    assert fitted.log_likelihood == pytest.approx(estimate.log_likelihood)
    system = model._system(prepare(y, t, u=u).sampling)
    assert marginal_totals(system, y[None]).log_likelihood[0, 0] == pytest.approx(marginal)


def test_the_delayed_response_solves_its_differential_equation_at_uneven_times():
    rng = np.random.default_rng(1)
    t, u = np.cumsum(rng.uniform(1, 30, 60)), rng.standard_normal(60)
    y = gk.simulate(gk.Dynamic(25, coefficient=2), 60, t=t, u=u).observations
    np.testing.assert_allclose(y, 2 * delayed(u, t, 25, fine=3000), atol=1e-4)
    at_once = gk.simulate(gk.Dynamic(1e-9, coefficient=2), 60, t=t, u=u).observations
    np.testing.assert_allclose(
        at_once, gk.simulate(gk.Static(coefficient=2), 60, u=u).observations, atol=1e-8
    )


def test_a_lock_walls_coefficient_and_time_constant_lie_within_their_standard_errors():
    t, level, _ = lock(0)
    y = np.stack([lock(seed)[2] for seed in range(100)])[..., None]
    y[:, :12] = np.nan  # the record starts while the wall is on its way
    fitted = gk.fit(gk.Constant() + gk.Dynamic() + gk.WhiteNoise(), y[:, 10:], t=t[10:], u=level[10:])
    assert fitted.converged.all()
    for key, truth in (("dynamic.coefficient", 4e-4), ("dynamic.time_constant", 600)):
        z = (fitted.parameters[key] - truth) / fitted.parameter_std[key]
        assert abs(z.mean()) < 0.3
        assert 0.8 < z.std() < 1.2
        assert np.median(fitted.parameter_std[key]) < 0.05 * truth


def test_the_fit_does_not_depend_on_the_units():
    t, level, y = lock(3)
    model = gk.RandomWalk() + gk.Dynamic() + gk.WhiteNoise()
    metres = gk.fit(model, y, t=t, u=level).parameters
    others = gk.fit(model, 1e3 * y, t=t, u=1e6 * level + 4e8).parameters
    assert others["dynamic.time_constant"] == pytest.approx(metres["dynamic.time_constant"], rel=1e-3)
    assert others["dynamic.coefficient"] == pytest.approx(1e-3 * metres["dynamic.coefficient"], rel=1e-3)


def test_a_batch_with_its_own_times_and_forces_equals_a_loop():
    rng = np.random.default_rng(2)
    t = np.cumsum(rng.uniform(0.5, 1.5, (3, 90)), axis=1) * [[1], [2], [9]]
    u = np.cumsum(rng.standard_normal((3, 90, 2)), axis=1)
    truth = (
        gk.Static(forces=0, coefficient=1) + gk.Dynamic(8, forces=1, coefficient=2) + gk.Flicker([0.1, 0.2])
    )
    y = gk.simulate(truth + gk.WhiteNoise(0.2), 90, t=t, u=u, series=3, seed=3).observations
    y[1, 20:30, 0] = np.nan
    model = gk.Constant() + gk.Static(forces=0) + gk.Dynamic(forces=1) + gk.Flicker(0.15) + gk.WhiteNoise()
    batch = gk.fit(model, y, t=t, u=u)
    smoothed = gk.smooth(batch.model, y, t=t, u=u)
    for series in range(3):
        alone = gk.fit(model, y[series], t=t[series], u=u[series])
        for key, value in alone.parameters.items():
            np.testing.assert_allclose(batch.parameters[key][series], value, rtol=1e-4)
        expected = gk.smooth(alone.model, y[series], t=t[series], u=u[series]).displacement
        np.testing.assert_allclose(smoothed.displacement[series], expected, atol=1e-4)


def test_forces_that_cannot_be_told_apart_are_named():
    rng = np.random.default_rng(4)
    y, u = rng.standard_normal(50), rng.standard_normal((50, 3))
    u[:, 2] = 1.8 * u[:, 0] + 32
    for term in (gk.Static(), gk.Dynamic()):
        with pytest.raises(InputError, match="columns 0, 2 of u cannot be told apart"):
            gk.fit(STILL + term, y, u=u)
    with pytest.raises(InputError, match=r"column 0 of u cannot be told from constant\.position"):
        gk.fit(STILL + gk.Static(), y, u=np.full(50, 7.0))


def test_a_step_takes_dates_in_any_form_and_one_outside_the_record_stays_open():
    t = np.datetime64("2024-03-01T00", "s") + np.arange(40) * np.timedelta64(1, "h")
    y = 5.0 * (np.arange(40) >= 20)
    local = datetime(2024, 3, 1, 22, tzinfo=timezone(timedelta(hours=2)))
    for time in (t[20], "2024-03-01T20:00Z", "2024-03-01 19:30", local):
        assert gk.fit(STILL + gk.Step(time), y, t=t).parameters["step.size"] == pytest.approx(5)
    for time in ("2020-01-01", "2030-01-01"):
        fitted = gk.fit(STILL + gk.Step(time), y, t=t)
        assert np.isnan(fitted.parameters["step.size"])
        assert fitted.parameter_std["step.size"] == np.inf


def test_a_wandering_cycle_is_recovered():
    y = gk.simulate(gk.Harmonic(24, 0.1) + gk.WhiteNoise(0.5), 1500, seed=5).observations
    fitted = gk.fit(gk.Constant() + gk.Harmonic(24) + gk.WhiteNoise(), y)
    assert (
        abs(fitted.parameters["harmonic.sigma"] - 0.1) < 2.5 * fitted.parameter_std["harmonic.sigma"] < 0.04
    )


@pytest.mark.parametrize("step", [0.2, DAY])
def test_flicker_has_the_variogram_of_discrete_flicker_noise_at_any_sampling(step):
    system = gk.Flicker(1.0)._system(prepare(np.zeros(4000), dt=step).sampling)
    kept, variances = (np.diagonal(m[0, 0, 0]) for m in (system.transition, system.initial_covariance))
    lags = np.array([1, 2, 5, 30, 200, 1000])
    variogram = (variances * (1 - kept ** lags[:, None])).sum(axis=1)
    np.testing.assert_allclose(variogram, np.cumsum(2 / (2 * np.arange(1, 1001) - 1))[lags - 1], rtol=0.04)


def test_flicker_and_white_noise_are_recovered_from_another_generator():
    rng = np.random.default_rng(6)
    y = np.sqrt(np.pi) * 2 * discrete_flicker(1500) @ rng.standard_normal((1500, 12))
    y += 3 * rng.standard_normal(y.shape)
    fitted = gk.fit(gk.Kinematic(1, 0) + gk.Flicker() + gk.WhiteNoise(), y, dt=DAY).parameters
    assert fitted["flicker.sigma"].mean() == pytest.approx(2, rel=0.07)
    assert fitted["white_noise.sigma"].mean() == pytest.approx(3, rel=0.07)


def test_hectors_result_for_ktbw(shared):
    series = gk.read(shared / "daily" / "KTBW_2.mom")
    u = np.column_stack(
        [
            np.tanh((series.time - x.time) / np.timedelta64(1, "s") / x.time_constant)
            for x in series.transients
        ]
    )
    model = gk.Kinematic(1, 0) + gk.Harmonic(YEAR, 0) + gk.Harmonic(YEAR / 2, 0) + gk.Static()
    model = sum(map(gk.Step, series.offsets), model) + gk.Flicker() + gk.WhiteNoise()
    y = 1e3 * series.values[:, 0]
    fitted = gk.fit(model, y, t=series.time, u=u)
    estimate = gk.filter(fitted.model, y, t=series.time, u=u)
    assert estimate.state[-1, 1] * YEAR == pytest.approx(3.04, abs=0.3)
    assert estimate.std[-1, 1] * YEAR == pytest.approx(3.79, rel=0.2)
    assert fitted.parameters["white_noise.sigma"] == pytest.approx(7.27, rel=0.15)
    assert fitted.parameters["flicker.sigma"] * np.sqrt(np.pi) * 365.25**0.25 == pytest.approx(12.1, rel=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.filter(STILL + gk.Static(), np.zeros(9)), "pass them as u"),
        (lambda: gk.filter(STILL + gk.Static(forces=1), np.zeros(9), u=np.ones(9)), "needs column 1"),
        (
            lambda: gk.filter(STILL + gk.Static(coefficient=[1, 2]), np.zeros(9), u=np.ones(9)),
            "2 coefficient",
        ),
        (lambda: gk.filter(STILL + gk.Step("2024-01-01"), np.zeros(9)), "both as datetimes"),
        (lambda: gk.filter(STILL + gk.Harmonic(24, 0), np.zeros(9), dt=3600), "period is in seconds"),
        (lambda: gk.Static(forces=[0, 0]), "each once"),
        (lambda: gk.Dynamic(0), "must be positive"),
        (lambda: gk.Step("soon"), "one datetime"),
        (lambda: gk.Step([1, 2]), "one datetime"),
        (lambda: gk.Harmonic(None), "period"),
        (lambda: gk.Flicker(1, band=(5, 1)), "shortest step"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
