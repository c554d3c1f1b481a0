"""Random shots read back from every layout, and damage never gives a wrong number."""

import random
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.formats.options import Options
from geokalman.formats.source import make_source
from geokalman.formats.total_station.shot_reader import parse_shots
from tests.formats.layouts import Written
from tests.formats.test_layouts import DAMAGE, MUTATIONS

pytestmark = pytest.mark.filterwarnings("error")

GON = np.pi / 200
LAYOUTS = ("gsi-8", "gsi-16", "table")


def simulated(seed, layout, count=30):
    rng = np.random.default_rng(seed)
    truth = SimpleNamespace(
        time=pd.date_range("2024-05-01", periods=count, freq="7min"),
        target=[f"P{i % 3 + 1}" for i in range(count)],
        readings=np.round(rng.uniform([0, 70, 5], [400, 130, 900], (count, 3)), 3),
    )
    shots = list(zip(truth.time, truth.target, truth.readings, strict=True))
    if layout == "table":
        rows = [[f"{time.isoformat()}Z", name, *(f"{v:.4f}" for v in values)] for time, name, values in shots]
        return Written(truth, rows, labels=["time", "point", "hz_gon", "v_gon", "sd_m"], separator=";")
    size = int(layout[4:])
    rows = [
        [
            f"11{i:04}+{name:0>{size}}",
            f"21.322+{hz * 1e5:0{size}.0f}",
            f"22.322+{v * 1e5:0{size}.0f}",
            f"19....+{time.strftime('%m%d%H%M'):0>{size}}",
            f"31..00+{distance * 1e3:0{size}.0f}",
        ]
        for i, (time, name, (hz, v, distance)) in enumerate(shots)
    ]
    return Written(truth, [["*" * (size == 16) + row[0], *row[1:]] for row in rows], separator=" ")


def read(data):
    data = data if isinstance(data, bytes) else data.encode()
    return parse_shots([make_source(data, "job")], Options(year=2024))


def readings(shots):
    return np.column_stack([shots.direction / GON, shots.zenith / GON, shots.distance])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_shots_read_back(layout):
    for seed in range(5):
        written = simulated(seed, layout)
        shots = read(written.text())
        assert_array_equal(shots.time, written.truth.time)
        assert shots.target.tolist() == written.truth.target
        assert_allclose(readings(shots), written.truth.readings, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_damage_gives_the_right_shots_or_an_error(layout):
    written, survived = simulated(0, layout), 0
    truth = written.truth
    for damage in DAMAGE:
        for number in range(2 * MUTATIONS):
            try:
                shots = read(damage(written, random.Random(f"{layout} {damage.__name__} {number}")))
            except gk.GeokalmanError:
                continue
            survived += 1
            # A reading may be missing, but each shot is one of the true ones.
            same = np.nan_to_num(np.abs(readings(shots)[:, None] - truth.readings)).max(axis=2) < 1e-9
            same &= np.isnat(shots.time)[:, None] | (shots.time[:, None] == truth.time.to_numpy())
            assert same.any(axis=1).all(), (damage.__name__, number)
    assert survived >= MUTATIONS


@pytest.mark.parametrize("layout", LAYOUTS[:2])
@pytest.mark.parametrize("seed", range(12))
def test_gsi_amid_the_noise_of_a_serial_line_loses_no_whole_shot(layout, seed):
    rng, written = random.Random(seed), simulated(seed, layout)

    def noise(most=12):
        return rng.randbytes(rng.randrange(most))

    def between_words():
        return bytes(rng.choices(b"\x00\x11\x13\xfe\xff", k=rng.choice([0, 0, 0, 2])))

    data = b"\xff\xfe" + noise(400) + b"".join(noise() + b"\r\n" for _ in range(25))
    for row in written.rows:
        block = b"".join(word.encode() + b" " + between_words() for word in row)
        data += noise() + block + noise() + rng.choice([b"\r\n", b"\r\n", b""])
    shots = read(data)
    assert shots.format == "gsi"
    assert shots.target.tolist() == written.truth.target
    assert_allclose(readings(shots), written.truth.readings, atol=1e-9)


def test_a_lost_digit_is_not_read_as_a_smaller_angle():
    for layout, dropped in (("gsi-8", {"unreadable row": 1}), ("gsi-16", {})):
        lines = simulated(0, layout).text().splitlines(keepends=True)
        end = lines[4].index(" 22.")
        lines[4] = lines[4][: end - 2] + lines[4][end - 1 :]
        shots = read("".join(lines))
        assert shots.dropped == dropped
        assert any("dropped" in warning or "15 digits" in warning for warning in shots.warnings)
