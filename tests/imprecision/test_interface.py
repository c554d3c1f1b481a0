"""Shapes, batches, fuzzy factors, timing, the test of the innovations, the budgets and bad input."""

import numpy as np
import pytest

import geokalman as gk
from geokalman.errors import InputError
from tests.reference.kalman import random_matrices, with_gaps

MODEL = gk.Kinematic(1, 0.05) + gk.WhiteNoise(1.0)
OFFSET, ROUNDING = gk.Influence("offset", 2.0, [1]), gk.Influence("rounding", 0.5, [1], persistent=False)
MGON = np.pi / 200e3
both = pytest.mark.parametrize("smoothed", [False, True], ids=["filtered", "smoothed"])
pytestmark = pytest.mark.usefixtures("unsized")


@pytest.fixture
def y():
    return with_gaps(np.random.default_rng(0), (80, 1))[:, 0]


@both
@pytest.mark.parametrize(
    "influences", [[], [gk.Influence("a", 0, [1]), gk.Influence("b", 0, [1], persistent=False)]]
)
def test_without_imprecision_the_radii_are_zero_and_the_estimates_unchanged(y, influences, smoothed):
    result = gk.propagate_imprecision(MODEL, y, influences, smoothed=smoothed)
    plain = (gk.smooth if smoothed else gk.filter)(MODEL, y)
    for name in ("state", "std", "displacement", "innovation"):
        np.testing.assert_array_equal(getattr(result.estimate, name), getattr(plain, name))
    assert (result.radius.shape, result.displacement_radius.shape) == ((80, 2), (80,))
    assert not (result.radius.any() or result.displacement_radius.any() or result.innovation_radius.any())
    np.testing.assert_array_equal(result.zonotope(5, (0, 1)), plain.state[5:6])


@both
@pytest.mark.parametrize("persistent_only", [False, True])
@pytest.mark.parametrize("own_times", [False, True])
def test_a_batch_equals_a_loop(smoothed, persistent_only, own_times):
    rng = np.random.default_rng(1)
    y, jacobian, sigma = (
        with_gaps(rng, (20, 40, 2)),
        rng.normal(size=(20, 40, 2)),
        rng.uniform(0.1, 1, (20, 2)),
    )
    t = np.cumsum(rng.uniform(1, 2, (20, 40) if own_times else 40), axis=-1)

    def radii(rows, t):
        model = gk.Kinematic(1, 0.0) + gk.RandomWalk(sigma[rows]) + gk.WhiteNoise(1.0)
        influences = [
            gk.Influence("heat", 1, jacobian[rows]),
            gk.Influence.timing(0.5, persistent=persistent_only),
        ]
        result = gk.propagate_imprecision(model, y[rows], influences, t=t, smoothed=smoothed)
        return result.radius, result.displacement_radius, result.projection(30).observations

    batch = radii(slice(None), t)
    for series in (0, 7, 19):
        for together, alone in zip(batch, radii(series, t[series] if own_times else t), strict=True):
            np.testing.assert_allclose(together[series], alone, atol=1e-9)


@both
def test_a_factor_on_the_control_input_of_a_batch(smoothed):
    rng = np.random.default_rng(2)
    model = gk.StateSpace(**random_matrices(rng, 2, 1), control=rng.normal(size=(2, 1)))
    y, u, run = with_gaps(rng, (3, 30, 1)), rng.normal(size=(3, 30, 1)), gk.smooth if smoothed else gk.filter
    result = gk.propagate_imprecision(
        model, y, gk.Influence("load", 0.3, control=[1]), u=u, smoothed=smoothed
    )
    np.testing.assert_allclose(
        result.radius, np.abs(run(model, y, u=u + 0.3).state - result.estimate.state), atol=1e-12
    )


def test_a_series_that_fails_is_nan_and_spares_the_others(y):
    model = gk.Constant() + gk.WhiteNoise([[1.0], [0.0]])
    with pytest.warns(gk.GeokalmanWarning, match="failed"):
        result = gk.propagate_imprecision(model, np.stack([y, y])[..., None], [OFFSET, ROUNDING])
    np.testing.assert_allclose(result.radius[0, 5:], 2.5)
    assert np.isnan(result.radius[1]).all()


@both
@pytest.mark.parametrize("y", [[1.0], [np.nan, np.nan], [1.0, 2.0]])
def test_very_short_series(y, smoothed):
    influences = [OFFSET, ROUNDING, gk.Influence.timing(0.0)]
    result = gk.propagate_imprecision(MODEL, y, influences, smoothed=smoothed)
    np.testing.assert_allclose(result.displacement_radius, 2.5 * np.isfinite(y))


@both
def test_units_do_not_matter(smoothed):
    y = with_gaps(np.random.default_rng(3), (2000, 1))

    def radius(unit):
        model = gk.Kinematic(1, 0.0) + gk.GaussMarkov(unit, 0.05) + gk.WhiteNoise(unit)
        influence = gk.Influence("e", unit, [1], persistent=False)
        return gk.propagate_imprecision(model, unit * y, influence, smoothed=smoothed).radius / unit

    np.testing.assert_allclose(radius(1e-9), radius(1e3), rtol=1e-3, atol=1e-12)


def test_the_result_keeps_its_own_data(y):
    result = gk.propagate_imprecision(MODEL, y, ROUNDING)
    expected = gk.propagate_imprecision(MODEL, y, ROUNDING).innovation_radius
    y[:] = np.nan
    np.testing.assert_array_equal(result.innovation_radius, expected)
    assert not result.radius.flags.writeable


def test_differencing_cancels_what_is_common(y):
    common = gk.Influence("common", 5, [1, 1], method=[[1, -1]])
    unequal = gk.Influence("unequal", 5, np.tile([1, 0.9], (80, 1)), method=[[1, -1]])
    shares = gk.propagate_imprecision(MODEL, y, [common, unequal]).displacement_by_influence
    assert not shares["common"].any()
    np.testing.assert_allclose(shares["unequal"][5:], 0.5)


@both
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        gk.Constant() + MODEL,
        gk.StateSpace(
            transition=[[1, 2], [0, 1]], design=[[1, 0]], process_noise=np.eye(2), measurement_noise=1
        ),
    ],
)
def test_timing_follows_the_velocity(model, smoothed):
    t = 2.0 * np.arange(60)
    late = gk.propagate_imprecision(
        model, 0.25 * t, gk.Influence.timing(3.0, persistent=True), t=t, smoothed=smoothed
    )
    shifted = (gk.smooth if smoothed else gk.filter)(model, 0.25 * (t + 3.0), t=t)
    np.testing.assert_allclose(late.radius, np.abs(shifted.state - late.estimate.state), atol=1e-9)


def test_a_cut_equals_a_run_with_its_radii(y):
    fuzzy = [
        gk.Influence("offset", 2.0, [1], cuts={1: 0}),
        gk.Influence("rounding", 0.5, [1], persistent=False, cuts={0.5: 0.2, 1: 0.1}),
        gk.Influence("crisp", 1.0, np.arange(80.0)),
    ]
    plain = [
        gk.Influence("offset", 0.5, [1]),
        gk.Influence("rounding", 0.15, [1], persistent=False),
        fuzzy[2],
    ]
    result, expected = gk.propagate_imprecision(MODEL, y, fuzzy), gk.propagate_imprecision(MODEL, y, plain)
    cut = result.cut(0.75)
    for name in ("radius", "displacement_radius", "innovation_radius"):
        np.testing.assert_allclose(getattr(cut, name), getattr(expected, name), atol=1e-12)
    np.testing.assert_allclose(cut.by_influence["rounding"], expected.by_influence["rounding"])
    states = ("kinematic.position", "kinematic.velocity")
    np.testing.assert_allclose(np.ptp(cut.zonotope(-1, states), axis=0), 2 * expected.radius[-1])
    np.testing.assert_array_equal(cut.cut(0).radius, result.radius)


def test_the_three_outcomes_hold_for_every_value_of_the_factors():
    rng = np.random.default_rng(4)
    y = 1.5 * with_gaps(rng, (200, 1))
    outcome = gk.propagate_imprecision(MODEL, y, ROUNDING).innovation_test(significance=0.05)
    assert set(outcome.flat) == {"accepted", "rejected", "undecided", "untested"}
    assert (outcome[np.isnan(y)] == "untested").all()
    trials = gk.filter(MODEL, y + 0.5 * rng.choice([-1, 1], (300, *y.shape)))
    failed = np.abs(trials.innovation) > 1.959964 * trials.innovation_std
    assert failed[:, outcome == "rejected"].all()
    assert not failed[:, outcome == "accepted"].any()
    assert (failed.any(axis=0) & ~failed.all(axis=0))[outcome == "undecided"].mean() > 0.5


def test_sensitivity_analysis_finds_the_jacobians():
    readings = np.linspace(5, 25, 7)

    def distance(temperature, constant):
        return np.stack([100 * (1 + 1e-6 * temperature) + constant, 1e-3 * temperature**2], axis=1)

    heat, constant = gk.sensitivity_analysis(
        distance, {"temperature": (readings, 1.0), "constant": (0.0, 1e-3)}, varying=["temperature"]
    )
    np.testing.assert_allclose(heat.jacobian, np.stack([1e-4 + 0 * readings, 2e-3 * readings], axis=1))
    np.testing.assert_allclose(constant.jacobian, [[1, 0]] * 7)
    assert (heat.persistent, constant.persistent, constant.radius) == (False, True, 1e-3)


def test_the_tacheometer_budget_against_a_tilted_and_heated_instrument():
    direction, zenith, distance = 0.7, 1.3, 120.0
    sight = np.array([np.sin(zenith) * np.sin(direction), np.sin(zenith) * np.cos(direction), np.cos(zenith)])
    budget = {influence.name: influence for influence in gk.tacheometer_budget(direction, zenith, distance)}
    # A tilt turns the whole sight about a horizontal axis; a collimation error moves it sideways.
    for name, axis in (("vertical_axis_east", [0, -1, 0]), ("vertical_axis_north", [1, 0, 0])):
        np.testing.assert_allclose(budget[name].jacobian, distance * np.cross(axis, sight), atol=1e-9)
    sideways = [np.cos(direction), -np.sin(direction), 0]
    np.testing.assert_allclose(budget["collimation"].jacobian, distance * np.array(sideways), atol=1e-9)
    np.testing.assert_allclose(budget["temperature"].jacobian, 1e-6 * distance * sight, rtol=0.02)
    np.testing.assert_allclose(budget["pressure"].jacobian, -0.28e-6 * distance * sight, rtol=0.02)
    assert budget["vertical_axis_east"].radius == pytest.approx(0.2 * MGON)
    assert (budget["time_step"].radius, budget["time_step"].persistent) == (3.0, False)
    polar = gk.tacheometer_budget([direction] * 4, zenith, distance, polar=True, time_step=0)
    assert [influence.jacobian.shape for influence in polar] == [(4, 3)] * 6


def propagated(*influences, **options):
    return gk.propagate_imprecision(MODEL, [1.0, 2.0, np.nan], influences, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.Influence("a", -1, [1]), "radius of 'a' is negative"),
        (lambda: gk.Influence("a", np.nan, [1]), "radius of 'a' has an infinite or NaN"),
        (lambda: gk.Influence("a", [1, 2], [1]), "one number"),
        (lambda: gk.Influence("a", 1), "needs a jacobian"),
        (lambda: gk.Influence("a", 1, [1, 1], method=[[1, 1, 1]]), r"must be \(channels, 2\)"),
        (lambda: gk.Influence("a", 1, [1], cuts={0.5: 2}), "must not widen"),
        (lambda: gk.Influence("a", 1, [1], cuts={2: 0}), "levels"),
        (lambda: propagated(gk.Influence("a", 1, [1, 1])), r"shape \(2,\), but must be \(1,\) or \(3, 1\)"),
        (lambda: propagated(gk.Influence("a", 1, [1, np.nan, 1])), "where y has an observation"),
        (lambda: propagated(gk.Influence("a", 1, control=[1])), "no control matrix"),
        (lambda: propagated(gk.Influence("a", 1, initial_state=[1])), "has 2 states"),
        (lambda: propagated(OFFSET, OFFSET), "Two influences"),
        (lambda: propagated("temperature"), "list of Influence"),
        (lambda: propagated(OFFSET, window=0), "at least 1"),
        (lambda: propagated(OFFSET, tail=False), "give its length"),
        (lambda: propagated(OFFSET).by_influence["ofset"], "Unknown influence 'ofset'.*offset"),
        (lambda: propagated(OFFSET).cut(1.5), "between 0 and 1"),
        (lambda: propagated(OFFSET).projection(3), "from 0 to 2"),
        (lambda: propagated(OFFSET).zonotope(0, (0, "speed")), "Unknown state"),
        (lambda: gk.sensitivity_analysis(lambda heat: heat, {"haet": (0, 1)}), "Unknown factor"),
        (
            lambda: gk.sensitivity_analysis(lambda heat: heat, {"heat": (0, 1)}, varying=["x"]),
            "Unknown factor",
        ),
        (lambda: gk.sensitivity_analysis(lambda heat: heat, {"heat": 1}), "midpoint, radius"),
        (lambda: gk.tacheometer_budget(0, 100, 50), "radians"),
        (lambda: gk.tacheometer_budget(0, 1.5, 50, pressure=-1), "negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
