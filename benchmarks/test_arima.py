"""Seasonal ARIMA fits beside statsmodels' SARIMAX: the airline model, and 428 hourly epochs with a daily season."""

import timeit
from pathlib import Path

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import geokalman as gk

AIRLINE = Path(__file__).resolve().parents[2] / "shared" / "data" / "reference" / "airline.csv"
CASES = {"airline": ((0, 1, 1), (0, 1, 1, 12), 5), "hourly": ((1, 0, 1), (1, 1, 1, 24), 10)}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def hourly():
    truth = gk.Arima((1, 0, 1), (1, 1, 1, 24), ar=0.8, ma=-0.3, sar=0.2, sma=-0.7, sigma=1.0)
    return gk.simulate(truth, 428, seed=0).observations


@pytest.fixture(params=CASES)
def case(request):
    """Our fit, the peer's, and how many times as fast ours must be."""
    order, seasonal, target = CASES[request.param]
    if request.param == "hourly":
        y = hourly()
    elif AIRLINE.exists():
        y = np.log(np.loadtxt(AIRLINE, delimiter=",", skiprows=1, usecols=2))
    else:
        y = gk.simulate(gk.Arima(order, seasonal, ma=-0.4, sma=-0.56, sigma=0.037), 144, seed=0).observations
    if "benchmark" in request.fixturenames:
        request.getfixturevalue("benchmark").group = f"ARIMA fit, {request.param}"
    return (
        lambda: gk.fit(gk.Arima(order, seasonal), y),
        lambda: SARIMAX(y, order=order, seasonal_order=seasonal).fit(disp=False),
        target,
    )


def test_geokalman(benchmark, case):
    ours, theirs, _ = case
    ours()
    assert benchmark(ours).log_likelihood == pytest.approx(theirs().llf, abs=0.02)


def test_sarimax(benchmark, case):
    benchmark.pedantic(case[1], rounds=3)


def test_the_fit_meets_its_target(case):
    ours, theirs, target = case
    assert min(timeit.repeat(theirs, number=1, repeat=3)) > target * min(
        timeit.repeat(ours, number=1, repeat=7)
    )


@pytest.mark.benchmark(group="ARIMA with the order, the season and the outliers chosen")
def test_the_automatic_fit(benchmark):
    y = hourly()
    y[50::60] += 10
    gk.fit(gk.Arima(), y)
    assert benchmark.pedantic(gk.fit, (gk.Arima(), y), rounds=3).model.seasonal[3] == 24
