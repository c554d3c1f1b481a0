"""The formats of GNSS programs, against a simulated track."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.errors import InputError
from tests.formats import samples
from tests.formats.samples import COVARIANCE, DAYS, ENU, TIME, UTC, gga, rmc, zda

DIAGONAL = np.diag(np.diag(COVARIANCE))


def assert_track(series, time=TIME, covariance=COVARIANCE):
    assert_array_equal(series.time, time)
    assert series.time.dtype == "datetime64[ns]"
    assert series.channels == ("east", "north", "up")
    assert_allclose(series.values, ENU, atol=1.5e-4)
    assert series.dropped == {}
    if covariance is None:
        assert series.covariance is None
    else:
        assert_allclose(series.covariance, np.broadcast_to(covariance, (6, 3, 3)), atol=2e-8)


@pytest.mark.parametrize("layout", ["degrees", "dms", "ecef", "baseline"])
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"scale": "UTC"},
        {"scale": "JST", "week": True},
        {"week": True, "separator": ","},
        {"separator": "\t"},
        {"separator": ";", "velocity": True},
        {"header": False},
        {"header": False, "week": True},
    ],
    ids=str,
)
def test_rtklib_layouts_with_signed_root_covariances(file, layout, form):
    series = gk.read(file(samples.rtklib(layout, **form)))
    assert_track(series)
    assert series.format == "rtklib"
    assert [gk.Quality(q).label for q in series.quality] == [
        "fixed",
        "fixed",
        "float",
        "fixed",
        "single",
        "ppp",
    ]
    if layout != "baseline":
        assert_allclose(series.origin.geodetic, samples.SITE, atol=1e-4)


def test_rtklib_with_decimal_commas(file):
    assert_track(gk.read(file(samples.rtklib("baseline").replace(".", ","))))


def test_rtklib_without_sigmas(file):
    text = re.sub(r"(  9)  .*", r"\1", samples.rtklib())
    assert_track(gk.read(file(text)), covariance=None)


def _at(*stamps, scale="GPST"):
    header = f"%  {scale}  e-baseline(m) n-baseline(m) u-baseline(m) Q ns\n"
    return header + "".join(f"{stamp} {i}.0 0.0 0.0 1 9\n" for i, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "text",
    [
        _at("2017/01/01 00:00:16.0", "2017/01/01 00:00:17.0", "2017/01/01 00:00:18.0"),
        _at("2016/12/31 23:59:59.0", "2016/12/31 23:59:60.0", "2017/01/01 00:00:00.0", scale="UTC"),
    ],
)
def test_across_a_leap_second(file, text):
    series = gk.read(file(text))
    assert_array_equal(series.time, np.array(["2016-12-31T23:59:59", "2017-01-01T00:00:00"], "datetime64"))
    assert_array_equal(series.values[:, 0], [0, 2])
    assert series.dropped == {"inside a leap second": 1}


@pytest.mark.parametrize(
    ("year", "ahead"), [(1981, 0), (1998, 12), (2005, 13), (2010, 15), (2016, 17), (2025, 18)]
)
def test_gps_time_of_past_years(file, year, ahead):
    series = gk.read(file(_at(f"{year}/03/01 00:00:30.0")))
    assert series.time[0] == np.datetime64(f"{year}-03-01T00:00:{30 - ahead}")


def test_wandering_stamps_are_kept_as_written(file):
    series = gk.read(
        file(_at("2020/01/01 00:00:00.999", "2020/01/01 00:00:02.001", "2020/01/01 00:00:03", scale="UTC"))
    )
    assert_array_equal(np.diff(series.time), np.array([1002, 999], "timedelta64[ms]"))


def test_static_mode_is_pointed_out(file):
    def warned(text):
        return any("static-mode" in each for each in gk.read(file(text)).warnings)

    assert warned(samples.rtklib().replace("kinematic", "PPP Static"))
    assert warned(samples.csrs().replace("BWD", "SCA", 1))
    assert not warned(samples.rtklib().replace("kinematic", "Static-Start"))
    assert not warned(samples.rtklib())


def test_damaged_rows_are_counted_and_placed(file):
    lines = samples.rtklib().splitlines()
    lines[3] = lines[3][:40] + lines[4]
    lines[5] = lines[5].replace("120.", "12x.")
    series = gk.read(file("\n".join([*lines[:2], "", *lines[2:], *lines[:2], lines[-1][:50]])))
    assert_array_equal(series.time, TIME[[0, 2, 4, 5]])
    assert series.dropped == {"unreadable row": 2, "last line cut short": 1}
    assert any("2 rows" in note and "line 5" in note for note in series.notes)


def test_a_change_of_layout_is_refused(file):
    with pytest.raises(InputError, match="changes inside the file"):
        gk.read(file(samples.rtklib() + samples.rtklib(scale="UTC")))


def test_nmea(file):
    series = gk.read(file("receiver ready\n" + samples.nmea(), "track.pos"))
    assert_track(series, covariance=DIAGONAL)
    assert_allclose(series.origin.geodetic, samples.SITE, atol=1e-4)
    assert (series.quality == gk.Quality.FIXED).all()


@pytest.mark.parametrize("dated", [rmc, zda])
@pytest.mark.parametrize("date_first", [True, False])
@pytest.mark.parametrize("epochs", [range(6), [0], [2], [3], [5]])
def test_nmea_at_midnight(file, dated, date_first, epochs):
    pairs = [[dated(time) * (i in epochs), gga(time, i)] for i, time in enumerate(UTC)]
    text = "".join("".join(pair if date_first else pair[::-1]) for pair in pairs)
    assert_track(gk.read(file(text)), covariance=None)


def test_nmea_with_gaps_of_days_and_with_one_date_for_days(file):
    sessions = pd.to_datetime(
        ["2021-01-01 10:00", "2021-01-04 10:00", "2021-01-04 23:00", "2021-02-01 09:00"]
    )
    for pair in (lambda t: rmc(t) + gga(t), lambda t: gga(t) + rmc(t)):
        assert_array_equal(gk.read(file("".join(map(pair, sessions)))).time, sessions)
    hourly = pd.date_range("2021-01-01", periods=60, freq="h")
    assert_array_equal(gk.read(file(rmc(hourly[0]) + "".join(map(gga, hourly)))).time, hourly)


def test_nmea_without_dates_takes_the_option(file):
    path = file("".join(gga(time, i) for i, time in enumerate(UTC)))
    assert_track(gk.read(path, date="2021-03-31"), covariance=None)
    assert "--date" in gk.read(path).notes[0]


def test_nmea_drops(file):
    lines = [
        rmc(UTC[0]),
        *(gga(time, i, quality) for i, (time, quality) in enumerate(zip(UTC, "450444", strict=True))),
    ]
    lines[4] = lines[4].replace(",12,", ",13,")
    series = gk.read(file("".join(lines)[:-20]))
    assert_array_equal(series.time, TIME[[0, 1, 4]])
    assert series.quality.tolist() == [gk.Quality.FIXED, gk.Quality.FLOAT, gk.Quality.FIXED]
    assert series.dropped == {"no position": 1, "bad checksum": 1, "last line cut short": 1}


def test_csrs_sigmas_are_scaled_from_95_percent(file):
    assert_track(gk.read(file(samples.csrs())), covariance=DIAGONAL)
    assert gk.read(file(samples.csrs()), timezone="GPS").time[0] == TIME[0] - np.timedelta64(18, "s")


def test_csrs_with_the_older_labels(file):
    text = re.sub(r"SD(\w+)\(95%\)", r"S\1(m)", samples.csrs())
    text = re.sub(r"(LAT|LON)([DMS])[DNS]", lambda match: f"{match[1]}({match[2].lower()})", text)
    assert_track(gk.read(file(text)), covariance=DIAGONAL * 1.96**2)


@pytest.mark.parametrize("old", [False, True])
def test_pride(file, old):
    assert_track(gk.read(file(samples.pride(old))), covariance=None)
    series = gk.read(file(samples.pride(old, flagged=[2])))
    assert_array_equal(series.time, np.delete(TIME, 2))
    assert series.dropped == {"flagged for too few satellites": 1}


@pytest.mark.parametrize(
    ("text", "covariance"),
    [
        (samples.ngl(), COVARIANCE),
        (samples.ngl(tenv3=False), COVARIANCE),
        (samples.pbo(), COVARIANCE),
        (samples.pbo_csv(), DIAGONAL),
    ],
    ids=["tenv3", "tenv", "pbo", "pbo csv"],
)
def test_daily_series(file, text, covariance):
    series = gk.read(file(text))
    assert_track(series, DAYS, covariance)
    assert series.name == "SIM1"


def test_mom(file):
    series = gk.read(file(samples.mom()))
    assert_array_equal(series.time, DAYS)
    assert_allclose(series.values, ENU[:, 2:])
    assert series.offsets == (np.datetime64("2021-03-31"),)
    assert series.transients == (("log", np.datetime64("2021-03-31"), 864000.0),)
    assert "millimetres" in series.notes[0]
    assert_allclose(gk.read(file(samples.mom()), unit="m").values, ENU[:, 2:] * 1e3)
