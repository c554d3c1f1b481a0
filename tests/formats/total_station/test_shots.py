"""Total-station shots from GSI files and tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.errors import InputError
from tests.formats import samples
from tests.formats.samples import GSI, SHOT_TABLE

GON = np.pi / 200


def test_gsi8(file):
    shots = gk.read_shots(file(GSI), year=2019)
    assert shots.target.tolist() == ["P1", "P 2", "P1"]
    assert_array_equal(
        shots.time, np.array(["2019-12-31T23:58", "2019-12-31T23:59", "2020-01-01T00:01"], "M8")
    )
    assert_allclose(np.degrees(shots.direction), [90, 90 + 30 / 60 + 15 / 3600, 90])
    assert_allclose(np.degrees(shots.zenith), [81, 270, 90])
    assert_allclose(shots.distance, [50, 123.4567, np.nan])
    assert_allclose([shots.ppm[0], shots.prism_constant[0]], [12, 0.034])
    assert (shots.failed, shots.dropped, shots.temperature) == ({"P2": 1}, {"failed shot": 1}, None)
    assert len(gk.read_shots(file(GSI), year=2019, target="P1")) == 2


def test_gsi16_with_set_ups_and_no_times(file):
    station = (
        "*110001+00000000000000S1 84..10+0000000000100000 85..10+0000000000200000 88..10+0000000000001600\n"
    )
    code = "*410003+0000000000000021 42....+00000000000000S2 43....+0000000000001450\n"
    shot = (
        "*110002+000000000000000A 22.322+0000000010000000  21.322+000000005000000 31..01+0000000000100000 "
        "51....+000000000017-017 87..10+00000000000-----\n"
    )
    shots = gk.read_shots(file(station + shot + code + shot))
    assert np.isnat(shots.time).all()
    assert_allclose([shots.direction[0], shots.zenith[0], shots.distance[0]], [50 * GON, 100 * GON, 30.48])
    assert_allclose([shots.ppm[0], shots.prism_constant[0]], [17, -0.017])
    assert (shots.setup.tolist(), shots.instrument_height.tolist()) == ([0, 1], [1.6, 1.45])


def test_gsi_with_a_year_of_its_own(file):
    shots = gk.read_shots(file(GSI.splitlines()[0] + " 18....+02130500\n"))
    assert shots.time[0] == np.datetime64("2021-12-31T23:58:30.500")


def test_gsi_cut_anywhere_gives_no_wrong_value(file):
    text = GSI + GSI.splitlines()[0].replace("12312358", "01010002")
    for end in range(len(GSI) + 1, len(text)):
        shots = gk.read_shots(file(text[:end]), year=2019)
        assert (len(shots), shots.dropped["last line cut short"]) == (3, 1)


def test_files_join_across_new_year_without_repeats(file):
    lines = GSI.splitlines(keepends=True)
    paths = [file("".join(lines[:3]), "a.gsi"), file("".join(lines[2:]), "b.gsi"), file(lines[3], "c.gsi")]
    joined = gk.read_shots(paths, year=2019)
    assert_array_equal(joined.time, gk.read_shots(file(GSI), year=2019).time)
    assert joined.dropped["repeated shot"] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GSI, "--year"),
        ("110001+0000000A 32...8+02000000 331.08+00125000\n", "level"),
        ("110001+0000000A 81..00+00001000 82..00+00002000\n", "only coordinates"),
        ("110001+0000000A 21....+10000000 22....+10000000\n", "line 1.*--angle-unit"),
        ("time,hz,v,sd\n0,100.1,95.2,20.0\n", "--angle-unit"),
        ("time,hz_rad,v,sd\n0,100.1,95.2,20.0\n", "full circle"),
        (samples.table(), "no direction"),
        (samples.rtklib(), "geokalman run"),
    ],
)
def test_refusals(file, text, message):
    with pytest.raises(InputError, match=message):
        gk.read_shots(file(text))


def test_table(file):
    shots = gk.read_shots(file(SHOT_TABLE + "2024-05-01T10:03:00Z,P2,---,---,0,13.5,992.0\n"))
    assert shots.target.tolist() == ["P1", "P2", "P1"]
    assert_allclose(shots.direction / GON, [100, 250, 100.001])
    assert_allclose(shots.zenith / GON, [90, 310, 90.002])
    assert_array_equal([shots.distance[1], shots.temperature[1], shots.pressure[1]], [75.5, 13, 991])
    assert shots.failed == {"P2": 1}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            'Point ID;Time;Hz [dms];V [dms];D [m]\nA;13/09/2024;" 45° 30\' 36.0""";" 90° 00\' 00""";20,5\n',
            {},
        ),
        ("time;Hz;V;SD [mm]\n0;45°30'36\";90°0'0\";20500\n", {}),
        ("time,hz,v,sd\n0,45.3036,90.0000,20.5\n", {"angle_unit": "dms"}),
        ("time,Hz (deg),V (deg),Slope distance\n0,45.51,90,20.5\n", {}),
        ("2024-05-01 10:00:00 0.794299343 1.570796327 20.5\n", {}),
        ("7 50.566666667 100 20.5 3.25\n", {"columns": "-,hz_gon,zenith_gon,distance,seconds"}),
    ],
)
def test_angle_units(file, text, options):
    shots = gk.read_shots(file(text.encode("cp1252")), **options)
    assert_allclose(
        [*np.degrees([shots.direction[0], shots.zenith[0]]), shots.distance[0]], [45.51, 90, 20.5]
    )


def test_weather_units_and_broken_sensors(file):
    text = "time,hz_gon,v_gon,d,Temp [°F],Pressure [kPa]\n0,1,99,5,68,99.5\n1,1,99,5,-999,error\n"
    shots = gk.read_shots(file(text))
    assert_allclose(shots.temperature, [20, np.nan])
    assert_allclose(shots.pressure, [995, np.nan])


@pytest.mark.parametrize("options", [{}, {"angle_unit": "gon"}])
@pytest.mark.parametrize("y", [-175.1, 528.9])
def test_coordinates_are_not_taken_for_shots(file, y, options):
    path = file("".join(f"-97.47 {y} 5.38 10:58:3{k}\n" for k in range(6)))
    with pytest.raises(InputError, match=r"cannot be a zenith angle.*geokalman run"):
        gk.read_shots(path, **options)
