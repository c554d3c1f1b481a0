"""What users hold their data in is used, or warned of, and never dropped in silence."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import geokalman as gk

MODEL = gk.RandomWalk(0.1) + gk.WhiteNoise(1.0)
Y = np.random.default_rng(0).normal(size=30)
SECONDS = 60 * np.cumsum(np.arange(30) % 3 + 1)
TIMES = np.datetime64("2024-05-01T00:00:00") + SECONDS


@pytest.mark.parametrize("nest", [list, tuple, lambda series: [list(rows) for rows in series], gk.Ragged])
def test_the_masks_in_a_list_are_kept(nest):
    y = np.random.default_rng(1).normal(size=(3, 10, 2))
    masked = [np.ma.masked_greater(series, 1.0) for series in y]
    expected = gk.smooth(MODEL, np.where(y > 1.0, np.nan, y))
    np.testing.assert_allclose(list(gk.smooth(MODEL, nest(masked)).state), expected.state)


def test_masked_numbers_in_a_list_are_missing():
    readings = np.ma.masked_greater([1.0, 2.0, 99.0], 10)
    assert gk.adjust(np.ones((3, 1)), [readings, list(readings)]).parameters[:, 0] == pytest.approx(1.5)


@pytest.mark.parametrize(
    "t",
    [
        [timedelta(seconds=int(each)) for each in SECONDS],
        pd.to_timedelta(SECONDS, unit="s"),
        TIMES.astype(str),
        [f"{time}Z" for time in TIMES],
        [f"{time + np.timedelta64(k % 2, 'h')}+0{k % 2}:00" for k, time in enumerate(TIMES)],
        pd.Series(TIMES.astype(str)),
        pd.DatetimeIndex(TIMES).to_period("min"),
    ],
    ids=["timedeltas", "pandas", "ISO", "in UTC", "with offsets", "a column", "periods"],
)
def test_times_come_in_many_forms(t):
    np.testing.assert_allclose(gk.smooth(MODEL, Y, t=t).std, gk.smooth(MODEL, Y, t=SECONDS).std)
    np.testing.assert_allclose(gk.forecast(MODEL, Y, 2, t=t).std, gk.forecast(MODEL, Y, 2, t=SECONDS).std)


@pytest.mark.parametrize(
    "t",
    [
        ["1", "2"],
        ["01/05/2024", "02/05/2024"],
        ["2024-05-01", None],
        [timedelta(0), 5],
        np.ma.masked_equal(TIMES[:2], TIMES[1]),
    ],
)
def test_times_that_could_be_misread_are_refused(t):
    with pytest.raises(gk.GeokalmanError, match=r"^t (must be|has a missing)"):
        gk.filter(MODEL, Y[:2], t=t)


def with_own_times(kind):
    if kind == "xarray":
        return pytest.importorskip("xarray").DataArray(Y, coords={"epoch": TIMES})
    index = pd.DatetimeIndex(TIMES)
    return pd.Series(Y, index.to_period("min") if kind == "periods" else index.date)


@pytest.mark.parametrize("kind", ["xarray", "periods", "dates"])
@pytest.mark.parametrize(
    "call",
    [
        gk.smooth,
        gk.fit,
        lambda model, y: gk.forecast(model, y, 1),
        lambda model, y: gk.smooth_fixed_point(model, y, 3),
        lambda model, y: gk.simulate_smoothed(model, y, 1),
        lambda model, y: gk.compare({"one": model}, y),
        lambda model, y: gk.propagate_imprecision(model, y, [gk.Influence("offset", 1.0, 1.0)]),
    ],
)
def test_times_that_y_carries_are_warned_of(call, kind):
    with pytest.warns(gk.GeokalmanWarning, match="Pass t=y"):
        call(MODEL, with_own_times(kind))


def test_an_xarray_coordinate_serves_as_t():
    y = with_own_times("xarray")
    np.testing.assert_allclose(gk.smooth(MODEL, y, t=y["epoch"]).std, gk.smooth(MODEL, Y, t=SECONDS).std)


def test_an_initial_state_without_its_covariance_is_warned_of_where_it_plays_no_part():
    model = gk.StateSpace(transition=1, design=1, process_noise=1, measurement_noise=1, initial_state=5)
    assert gk.simulate(model, 3, seed=0).states[0, 0] == 5
    for call in (lambda: gk.filter(model, Y), lambda: gk.Stream(model)):
        with pytest.warns(gk.GeokalmanWarning, match="initial_state is not used"):
            call()


@pytest.mark.parametrize("seed", range(10))
def test_a_singular_covariance_in_single_precision_is_taken(seed):
    G = (np.random.default_rng(seed).normal(size=(3, 1)) * [[1e-3], [1], [30]]).astype(np.float32)
    matrices = {"transition": 0.9 * np.eye(3), "design": [[1e3, 1, 0.03]], "measurement_noise": 1}
    single, double = (
        gk.smooth(gk.StateSpace(**matrices, process_noise=each @ each.T, initial_covariance=each @ each.T), Y)
        for each in (G, G.astype(float))
    )
    np.testing.assert_allclose(single.std, double.std, rtol=1e-4)
    with pytest.raises(gk.GeokalmanError, match="not positive semi-definite"):
        gk.StateSpace(**matrices, process_noise=G @ G.T - np.float32(1e-3) * np.diag(G[:, 0] ** 2))


def test_the_design_may_be_nan_where_y_is_missing():
    rng = np.random.default_rng(2)
    design, y = rng.normal(size=(30, 2, 2)), rng.normal(size=(30, 2))
    y[0] = y[7, 1] = np.nan
    matrices = {"transition": np.eye(2), "process_noise": np.eye(2), "measurement_noise": np.eye(2)}
    model = gk.StateSpace(**matrices, design=np.where(np.isnan(y)[..., None], np.nan, design))
    found, expected = gk.smooth(model, y), gk.smooth(gk.StateSpace(**matrices, design=design), y)
    np.testing.assert_allclose(found.state, expected.state)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)
    assert found.innovation_std[7].tolist() == pytest.approx([expected.innovation_std[7, 0], np.inf])
    np.testing.assert_array_equal(np.isnan(gk.simulate(model, 30).observations), np.isnan(y))
    y[7, 1] = 1.0
    with pytest.raises(gk.GeokalmanError, match="NaN at epoch 7, where y is observed"):
        gk.smooth(model, y)
