import pickle
import warnings

import numpy as np
import pytest

import geokalman as gk
from geokalman.errors import GeokalmanWarning, InputError
from geokalman.estimation.arima import likelihood
from geokalman.estimation.execution import engine

AIRLINE = gk.Arima((0, 1, 1), seasonal=(0, 1, 1, 12))
MODELS = [
    gk.Arima((2, 0, 1), ar=[0.5, -0.3], ma=0.4, mean=3.0, sigma=2.0),
    gk.Arima((0, 1, 0), mean=0.2, sigma=1.0),
    gk.Arima((1, 2, 2), ar=0.6, ma=[-0.5, 0.2], sigma=0.5),
    gk.Arima((0, 1, 1), (0, 1, 1, 12), ma=-0.4, sma=-0.6, sigma=1.0),
    gk.Arima((3, 0, 0), (2, 1, 1, 4), ar=[0.5, 0.1, -0.2], sar=[0.3, -0.4], sma=0.5, mean=0.3, sigma=1.5),
    gk.Arima((1, 0, 3), (1, 0, 0, 2), ar=-0.7, ma=[0.2, 0.1, 0.3], sar=0.5, mean=0.0, sigma=1.0),
]


@pytest.fixture(autouse=True)
def unsized(monkeypatch):
    """Each of these models would compile a size of its own."""
    monkeypatch.setattr(engine, "_MOST_SIZED_STATES", 0)


def sarimax(model, y):
    """The peer's model with an exact diffuse start, and our parameters in its order."""
    api = pytest.importorskip("statsmodels.api")
    values = {key.removeprefix("arima."): value for key, value in model._parameters().items()}
    sigma, mean = values.pop("sigma"), values.pop("mean", None)
    sums = (sum(v for key, v in values.items() if key.startswith(name)) for name in ("ar", "sar"))
    intercept = [] if mean is None else [mean * np.prod([1 - total for total in sums])]
    peer = api.tsa.SARIMAX(
        y,
        order=model.order,
        seasonal_order=model.seasonal or (0, 0, 0, 0),
        trend="c" if intercept else "n",
        use_exact_diffuse=True,
        tolerance=0,
    )
    return peer, [*intercept, *values.values(), sigma**2]


def hourly(seed, epochs=428):
    """A daily cycle on a wandering level, with coloured noise, and 2 % outliers."""
    rng = np.random.default_rng(seed)
    angle = 2 * np.pi * np.arange(epochs) / 24
    clean = 2 * np.sin(angle) + 0.7 * np.cos(2 * angle) + np.cumsum(0.02 * rng.standard_normal(epochs))
    clean += gk.simulate(gk.GaussMarkov(0.4, 0.3) + gk.WhiteNoise(0.2), epochs, seed=rng).observations
    outliers = rng.random(epochs) < 0.02
    return clean + outliers * rng.choice([-1, 1], epochs) * rng.uniform(3, 12, epochs), outliers


def test_the_airline_model_has_its_published_coefficients_and_the_peers_forecast(shared):
    y = np.log(np.loadtxt(shared / "reference" / "airline.csv", delimiter=",", skiprows=1, usecols=2))
    fitted = gk.fit(AIRLINE, y)
    assert fitted.converged
    assert [fitted.parameters[key] for key in ("arima.ma1", "arima.sma1")] == pytest.approx(
        [-0.4018, -0.5569], abs=1e-4
    )
    assert fitted.log_likelihood == pytest.approx(244.70, abs=0.005)
    peer, parameters = sarimax(fitted.model, y)
    expected, ours = peer.filter(parameters).get_forecast(24), gk.forecast(fitted.model, y, 24)
    np.testing.assert_allclose([ours.mean, ours.std], [expected.predicted_mean, expected.se_mean], rtol=1e-8)
    chosen = gk.fit(gk.Arima(), y).model
    assert (chosen.order, chosen.seasonal) == (AIRLINE.order, AIRLINE.seasonal)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_filter_smoother_and_forecast_equal_statsmodels(model):
    y = gk.simulate(model, 150, seed=1).observations
    y[[30, 31, 77, 149]] = np.nan
    peer, parameters = sarimax(model, y)
    expected = peer.smooth(parameters)
    assert gk.filter(model, y).log_likelihood == pytest.approx(expected.llf_obs[model._orders.lost :].sum())
    smoothed = expected.smoother_results.smoothed_forecasts[0]
    np.testing.assert_allclose(gk.smooth(model, y).displacement, smoothed, atol=1e-7)
    ours, theirs = gk.forecast(model, y, 30), expected.get_forecast(30)
    np.testing.assert_allclose(
        [ours.mean, ours.std], [theirs.predicted_mean, theirs.se_mean], rtol=1e-7, atol=1e-9
    )


@pytest.mark.parametrize("skipping", [False, True])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_both_likelihood_kernels_equal_the_filter(model, skipping, monkeypatch):
    monkeypatch.setattr(likelihood, "_skipping_is_cheaper", lambda *_: skipping)
    y = gk.simulate(model, 150, seed=2).observations
    for gaps in ([], [30, 31, 77, 149], [0, 2, 3], slice(5, None, 12)):
        y[gaps] = np.nan
        assert gk.fit(model, y).log_likelihood == pytest.approx(gk.filter(model, y).log_likelihood, abs=1e-7)


def test_both_kernels_find_the_same_fit_where_a_part_of_the_season_is_never_seen(monkeypatch):
    y = gk.simulate(MODELS[4], 200, seed=3).observations
    y[1::4] = y[[2, 50]] = np.nan
    fits = []
    for skipping in (False, True):
        monkeypatch.setattr(likelihood, "_skipping_is_cheaper", lambda *_, choice=skipping: choice)
        fits.append(gk.fit(gk.Arima((1, 0, 0), (0, 1, 1, 4), drift=True), y))
    assert dict(fits[0].parameters) == pytest.approx(dict(fits[1].parameters), rel=1e-4)
    ahead = gk.forecast(fits[0].model, y, 4)
    assert np.isnan(ahead.mean).tolist() == np.isinf(ahead.std).tolist() == [False, True, False, False]


@pytest.mark.parametrize("truth", MODELS[:5], ids=repr)
def test_the_peer_finds_no_higher_likelihood_and_the_same_standard_errors(truth):
    y = gk.simulate(truth, 300, seed=4).observations
    y[100:104] = np.nan
    fitted = gk.fit(gk.Arima(truth.order, truth.seasonal, drift="arima.mean" in truth._parameters()), y)
    peer, parameters = sarimax(fitted.model, y)
    with warnings.catch_warnings(action="ignore"):
        assert peer.fit(parameters, disp=False).llf < peer.loglike(parameters) + 1e-3
        errors = peer.smooth(parameters, cov_type="approx").bse
    ours = [std for key, std in fitted.parameter_std.items() if key[-1].isdigit()]
    np.testing.assert_allclose(ours, errors[len(errors) - 1 - len(ours) : -1], rtol=0.05)


def test_the_fit_stays_stationary_and_invertible():
    noise = np.random.default_rng(5).standard_normal(200)
    explosive = gk.fit(gk.Arima((2, 0, 0)), 1.03 ** np.arange(200) + 0.01 * noise).parameters
    assert np.abs(np.roots([1, -explosive["arima.ar1"], -explosive["arima.ar2"]])).max() < 1
    overdifferenced = gk.fit(gk.Arima((0, 1, 1)), noise)
    assert overdifferenced.converged
    assert -1 < overdifferenced.parameters["arima.ma1"] < -0.95


def test_a_batch_equals_a_loop_in_any_unit_and_survives_an_empty_series():
    y = gk.simulate(gk.Arima((1, 1, 1), ar=[[0.3, 0.7]], ma=0.4, sigma=1), 120, series=3, seed=6).observations
    y[0, 40:45, 1] = y[2] = np.nan
    with pytest.warns(GeokalmanWarning, match="2 of 6 channels"):
        batch = pickle.loads(pickle.dumps(gk.fit(gk.Arima((1, 1, 1)), y)))
    with pytest.warns(GeokalmanWarning, match="1 of 3 series"):
        ahead = gk.forecast(batch.model, y, 5)
    assert np.isnan(ahead.mean[2]).all()
    for series, channel in np.ndindex(2, 2):
        metres = 6e6 + 1e-3 * y[series, :, channel]
        alone = gk.fit(gk.Arima((1, 1, 1)), metres)
        assert batch.parameters["arima.ar1"][series, channel] == pytest.approx(
            alone.parameters["arima.ar1"], abs=1e-4
        )
        expected = gk.forecast(alone.model, metres, 5)
        np.testing.assert_allclose(1e-3 * ahead.mean[series, :, channel], expected.mean - 6e6, atol=1e-6)
        np.testing.assert_allclose(1e-3 * ahead.std[series, :, channel], expected.std, rtol=1e-3)


def test_given_coefficients_stay():
    y = gk.simulate(MODELS[0], 400, seed=7).observations
    fitted = gk.fit(gk.Arima((2, 0, 1), ma=0.4, mean=3), y)
    assert list(fitted.parameters) == ["arima.ar1", "arima.ar2", "arima.sigma"]
    assert list(fitted.parameters.values()) == pytest.approx([0.5, -0.3, 2], abs=0.15)


@pytest.mark.parametrize(
    "truth",
    [
        gk.Arima((0, 0, 0), sigma=1),
        gk.Arima((2, 0, 0), ar=[0.9, -0.5], sigma=1),
        gk.Arima((0, 1, 1), ma=-0.5, sigma=1),
        gk.Arima((1, 0, 0), (0, 1, 1, 7), ar=0.6, sma=-0.5, sigma=1),
    ],
    ids=repr,
)
def test_the_order_and_the_season_are_found(truth):
    chosen = [gk.fit(gk.Arima(), gk.simulate(truth, 500, seed=seed).observations).model for seed in range(5)]
    assert sum((model.order, model.seasonal) == (truth.order, truth.seasonal) for model in chosen) >= 4


def test_tors_case_needs_no_order_and_beats_repeating_the_last_day():
    errors, inside = [], []
    for seed in range(12):
        y, outliers = hourly(seed, 428 + 144)
        fitted = gk.fit(gk.Arima(), y[:428], dt=3600)
        assert fitted.model.seasonal[3] == 24
        assert (fitted.rejected != outliers[:428]).sum() <= 1
        ahead, valid = gk.forecast(fitted.model, y[:428], 144), ~outliers[428:]
        last_day = np.where(outliers[404:428], y[380:404], y[404:428])
        errors.append(
            [np.mean((y[428:] - guess)[valid] ** 2) for guess in (ahead.mean, np.tile(last_day, 6))]
        )
        inside.append(np.mean((np.abs(y[428:] - ahead.mean) < 1.96 * ahead.std)[valid]))
    ours, repeated = np.sqrt(np.mean(errors, axis=0))
    assert ours < repeated
    assert 0.88 < np.mean(inside) < 0.995


def test_outliers_count_as_missing_in_a_long_series_too():
    y = gk.simulate(MODELS[3], 2500, seed=8).observations
    planted = [0, 799, 800, 1700, 2499]
    y[planted] += 15
    fitted = gk.fit(gk.Arima((0, 1, 1), (0, 1, 1, 12), outliers=5.5), y)
    assert np.flatnonzero(fitted.rejected).tolist() == planted
    gappy = np.where(fitted.rejected, np.nan, y)
    plain = gk.fit(AIRLINE, gappy)
    assert dict(fitted.parameters) == pytest.approx(dict(plain.parameters))
    np.testing.assert_allclose(gk.forecast(fitted.model, y, 5).mean, gk.forecast(plain.model, gappy, 5).mean)


def test_a_change_of_the_last_digit_is_no_outlier():
    y = np.round(0.3 * np.random.default_rng(0).standard_normal(400))
    y[100] = 9
    assert np.flatnonzero(gk.fit(gk.Arima(), y).rejected).tolist() == [100]


def test_a_burst_is_taken_for_outliers_but_a_lasting_movement_is_not():
    y = gk.simulate(gk.RandomWalk(0.2) + gk.WhiteNoise(1), 300, seed=9).observations
    y[-6:] += 15
    y[100:104] += 15
    assert np.flatnonzero(gk.fit(gk.Arima((0, 1, 1), outliers=4), y).rejected).tolist() == [
        100,
        101,
        102,
        103,
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: gk.fit(AIRLINE, y, t=np.arange(60) ** 1.2), "even grid, with NaN"),
        (lambda y: gk.filter(MODELS[0], y, t=np.arange(60) ** 1.2), "even grid, with NaN"),
        (lambda y: gk.fit(AIRLINE, y[:23]), "longer than half of the record"),
        (lambda y: gk.fit(gk.Arima(seasonal=31), y), "longer than half of the record"),
        (lambda y: gk.fit(gk.Arima(), y[:10]), "too short"),
        (lambda y: gk.fit(gk.Arima(), 0 * y), "constant"),
        (lambda y: gk.fit(AIRLINE, y, u=y), "neither u"),
        (lambda y: gk.fit(AIRLINE, y, method="block-means"), "maximum likelihood only"),
        (lambda y: gk.forecast(AIRLINE, y, 3), r"no value for arima\.ma1"),
        (lambda y: gk.forecast(gk.Arima(), y, 3), "has no order"),
        (lambda y: gk.Arima((1, 0)), r"\(p, d, q\)"),
        (lambda y: gk.Arima((1, 0, 0), 12), r"\(P, D, Q, s\)"),
        (lambda y: gk.Arima((2, 0, 0), ar=[0.7, 0.4]), "not stationary"),
        (lambda y: gk.Arima((0, 0, 1), ma=-1.2), "not invertible"),
        (lambda y: gk.Arima((2, 0, 0), ar=0.5), "needs 2 ar"),
        (lambda y: gk.Arima(sigma=1), "need an order"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call(np.random.default_rng(0).standard_normal(60))


@pytest.mark.parametrize("seed", range(12))
def test_a_creep_in_coloured_noise_gets_no_season(seed):
    rng = np.random.default_rng(seed)
    noise = np.convolve(rng.normal(size=960), 0.37 ** np.arange(20))[:960] + 0.5 * rng.normal(size=960)
    assert gk.fit(gk.Arima(), noise + np.arange(960) / 190, dt=3600.0).model.seasonal is None


@pytest.mark.parametrize(("unit", "every"), [("M", 1), ("M", 2), ("M", 3), ("Y", 1)])
def test_calendar_steps_are_even(unit, every):
    y = gk.simulate(MODELS[3], 60, seed=0).observations
    t = np.datetime64("1949", unit) + every * np.arange(61)
    expected = gk.fit(AIRLINE, y).log_likelihood
    for times in (t[:60], t[:60].astype("M8[s]").tolist()):
        assert gk.fit(AIRLINE, y, t=times).log_likelihood == pytest.approx(expected)
    assert gk.smooth(MODELS[3], y, t=t[:60]).state == pytest.approx(gk.smooth(MODELS[3], y).state)
    with pytest.raises(InputError, match="uneven"):
        gk.fit(AIRLINE, y, t=np.delete(t, 30))


def test_a_sum_with_terms_is_refused_with_the_reason():
    for left, right in ((AIRLINE, gk.WhiteNoise()), (gk.WhiteNoise(), AIRLINE)):
        with pytest.raises(InputError, match="already holds white noise"):
            left + right
