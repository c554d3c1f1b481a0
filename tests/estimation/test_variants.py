import numpy as np
import pytest

import geokalman as gk
from benchmarks.accuracy import error, precise_sensor, twin_sensors


@pytest.mark.parametrize("form", ["joseph", "square-root"])
def test_variances_stay_positive_over_ten_million_epochs(form):
    model = gk.StateSpace(
        transition=[[1, 1], [0, 1]],
        design=[[1, 0]],
        process_noise=np.diag([0, 1e-2]),
        measurement_noise=1e-20,
        initial_covariance=1e-2 * np.eye(2),
    )
    y = np.zeros(10_000_000)
    y[::13] = np.nan  # so that the gain never settles
    std = gk.filter(model, y, form=form).std  # a negative variance would show as 0
    assert std.min() == pytest.approx(1e-10, rel=1e-6)
    np.testing.assert_allclose(std[-13:], std[-13 * 1001 : -13 * 1000], rtol=1e-6)


def test_each_form_loses_accuracy_where_the_docs_say():
    assert error(precise_sensor, 1e-8, "standard") > 0.1
    assert max(error(precise_sensor, 1e-8, form) for form in ("joseph", "square-root", "information")) < 1e-12
    assert error(twin_sensors, 1e-6, "information") > 1e-5 > error(twin_sensors, 1e-6, "joseph")
    assert error(twin_sensors, 1e-8, "joseph") == np.inf
    assert error(twin_sensors, 1e-8, "square-root") < 1e-7


def test_compare_finds_the_true_model_on_seeded_runs():
    true = gk.RandomWalk(0.1) + gk.WhiteNoise(1.0)
    y, states = gk.simulate(true, 300, series=40, seed=0)
    variants = {
        "true": true,
        "filter": (true, {"lag": 0}),
        "stiff": gk.RandomWalk(0.001) + gk.WhiteNoise(1.0),
        "fitted": gk.RandomWalk() + gk.WhiteNoise(),
        "matrices": gk.StateSpace(transition=1, design=1, process_noise=0.01, measurement_noise=1),
        "impossible": (gk.RandomWalk(1.0), {"form": "information"}),
    }
    comparison = gk.compare(variants, y, truth=states)
    rows = {
        name: {key: column[i] for key, column in comparison.table.items()} for i, name in enumerate(variants)
    }
    assert rows["true"]["rms_error"] == pytest.approx(
        np.sqrt(np.mean((gk.smooth(true, y).state - states) ** 2))
    )
    assert rows["true"]["rms_error"] < rows["filter"]["rms_error"] < rows["stiff"]["rms_error"]
    assert rows["true"]["coverage"] == pytest.approx(0.95, abs=0.015)
    assert rows["stiff"]["coverage"] < 0.5
    assert rows["matrices"]["coverage"] == pytest.approx(rows["true"]["coverage"])
    assert rows["fitted"]["bic"] == pytest.approx(-2 * rows["fitted"]["log_likelihood"] + 2 * np.log(300))
    assert "must invert R" in rows["impossible"]["note"]
    assert "stiff" in str(comparison)


def test_likelihoods_of_models_with_more_diffuse_states_compare_in_any_unit():
    y = np.random.default_rng(1).normal(size=100)

    def margin(unit):
        white = gk.WhiteNoise(unit)
        table = gk.compare(
            {"still": gk.Constant() + white, "steady": gk.Kinematic(1, 0.0) + white}, unit * y
        ).table
        return np.diff(table["log_likelihood"])

    assert margin(1e-3) == pytest.approx(margin(1))
