"""Other people's files, against the values of independent decoders."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.formats.reader import read_points

LAYOUT_START = "2005-04-01T23:59:47"


@pytest.mark.parametrize(
    ("name", "epochs", "start", "moved"),
    [
        ("gnss/static_10hz.pos", 6001, "2018-08-30T02:02:42", "-0.0024 -0.0023 0.0022"),
        ("gnss/static_1hz.nmea", 3600, "2025-06-06T19:59:42", "0.050 -0.027 -0.199"),
        ("gnss/ppp_converging_1hz.pos", 3594, "2024-08-22T10:59:47", "-0.6622 0.7079 -0.6719"),
        ("gnss/kin_2021210_ac12", 3601, "2021-07-29T05:59:42", "0.0019 -0.0119 -0.0653"),
        ("gnss/ice_stream_csrs.pos", 5760, "2010-12-30T00:00", "-0.9997 0.1297 0.0806"),
        ("daily/POTS.tenv3", 9164, "1995-05-18", "0.5024 0.4496 -0.0424"),
        ("daily/QUEM.pos", 3748, "2007-12-05", "-0.0456 0.1274 -0.0116"),
        ("layouts/p066.trk.gz", 1104, "2010-04-04T22:40:11", "-0.0617 0.0056 -0.0089"),
        ("layouts/LHAS.series", 120, "1995-05-19", "0.0264 0.0073 -0.0016"),
        ("layouts/bjfsCleanUnf.neu", 119, "1999-10-22", "-0.0018 -0.0057 -0.0082"),
        ("layouts/yell.xyz.gz", 8598, "1992-08-16", "-0.4146 -0.2397 0.1524"),
        ("layouts/geonet_F5_960627.pos.gz", 365, "2025-01-01", "-0.0142 -0.0057 -0.0027"),
        *(
            (f"rtklib-layouts/single_{layout}.pos", 115, LAYOUT_START, "-0.573 7.568 13.211")
            for layout in ("comma", "dms", "llh", "nmea", "utc")
        ),
        ("rtklib-layouts/rtk_xyz.pos", 115, LAYOUT_START, "-0.006 0.029 0.086"),
        ("rtklib-layouts/rtk_llh.pos", 115, LAYOUT_START, "-0.006 0.029 0.086"),
        ("rtklib-layouts/rtk_enu.pos", 115, LAYOUT_START, "-0.0052 0.0243 0.0757"),
        ("rtklib-layouts/rtk_xyz_backward.pos", 115, LAYOUT_START, "0.0145 0.0057 0.0020"),
    ],
)
def test_series(shared, name, epochs, start, moved):
    series = gk.read(shared / name)
    assert (len(series), series.dropped) == (epochs, {})
    assert str(series.time[0]).startswith(start)
    last_digit = 10.0 ** -len(moved.rpartition(".")[2])
    assert_allclose(series.values[-1] - series.values[0], np.array(moved.split(), float), atol=last_digit)


def test_covariances_agree_between_layouts(shared):
    one, other = (gk.read(shared / f"rtklib-layouts/rtk_{name}.pos").covariance[0] for name in ("xyz", "llh"))
    assert_allclose(np.sign(one) * np.abs(one) ** 0.5, np.sign(other) * np.abs(other) ** 0.5, atol=1e-4)


def test_the_other_series(shared):
    assert (gk.read(shared / "gnss/static_10hz.pos").quality == gk.Quality.FLOAT).sum() == 68
    assert len(gk.read(shared / "gnss/car_5hz_week_seconds.pos")) == 5395
    daily = gk.read(shared / "daily/KTBW_2.mom")
    assert (len(daily), len(daily.offsets), len(daily.transients)) == (3642, 9, 9)
    assert [len(each) for each in read_points(shared / "total-station/fifteen_points.csv").values()] == [
        46
    ] * 15


def test_the_two_bridge_records_correlate(shared):
    gnss, robot = (
        gk.read(shared / "gnss/bridge_gnss.txt"),
        gk.read(shared / "total-station/bridge_tracking.txt"),
    )

    def correlation(lag):
        _, here, there = np.intersect1d(gnss.time, robot.time + np.timedelta64(lag, "s"), return_indices=True)
        return np.corrcoef(gnss.values[here, 2], robot.values[there, 2])[0, 1]

    # The two clocks differ by about a second.
    assert max(map(correlation, range(-5, 6))) == pytest.approx(0.81, abs=0.005)
    assert correlation(0) > 0.8


def test_glacier_robot_matches_the_field_team(shared):
    shots = gk.read_shots(shared / "total-station/CG05J.GSI", year=2005)
    lines = (shared / "total-station/CG05J_decoded.asc").read_text().splitlines()
    rows = [line.split(",") for line in lines if line.count(",") == 11]
    month, day, hour, minute, direction, zenith, distance = np.array([row[1:8] for row in rows], float).T
    assert (len(shots), sum(shots.failed.values())) == (687, 141)
    assert shots.target.tolist() == [row[0] for row in rows]
    assert (month == 6).all()
    minutes = (shots.time - np.datetime64("2005-06-01")) / np.timedelta64(1, "m")
    assert_array_equal(minutes, (day - 1) * 1440 + hour * 60 + minute)
    assert_allclose(np.degrees([shots.direction, shots.zenith]), [direction, zenith], atol=6e-6)
    assert_allclose(shots.distance, distance, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "count", "target", "first"),
    [
        ("two_faces_gsi16.gsi", 142, "9", (6.2831663994, 1.6304313185, 57.8473)),
        ("network_gsi16.gsi", 1400, "BP03", (2.6548520378, 1.5638713141, 29.462)),
        ("bare_cr_gsi8.gsi", 23, "100", (115.452 * np.pi / 200, 98.853 * np.pi / 200, np.nan)),
        ("one_prism_43_days.txt", 2922, "one_prism_43_days", (5.5426673879, 1.1384132241, 46.93235)),
        ("lab_tracking.txt", 211, "lab_tracking", (278.782165 * np.pi / 200, 96.517924 * np.pi / 200, 3.613)),
        ("geomos_excerpt.csv", 16, "CND_30002", (*np.radians([289.245849975, 79.484829592]), 723.074)),
    ],
)
def test_shots(shared, name, count, target, first):
    shots = gk.read_shots(shared / "total-station" / name, date_order="dmy")
    assert (len(shots), shots.target[0], shots.dropped) == (count, target, {})
    assert_allclose([shots.direction[0], shots.zenith[0], shots.distance[0]], first, rtol=0, atol=1e-9)


def test_units_set_ups_and_a_level(shared):
    shots = gk.read_shots(shared / "total-station/every_unit.gsi")
    assert max(np.ptp(shots.direction), np.ptp(shots.zenith), np.ptp(shots.distance) / 10) < 1e-5
    assert gk.read_shots(shared / "total-station/network_gsi16.gsi").setup.max() + 1 == 22
    with pytest.raises(gk.GeokalmanError, match="level"):
        gk.read_shots(shared / "total-station/digital_level.gsi")
