"""Reading a simulated RTKLIB file, beside `pandas.read_csv` plus `to_datetime`."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import geokalman as gk

SIZES = [26_000, 1_000_000]
START = np.datetime64("2024-05-01T00:00:00.000")
HEADER = "%  GPST latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m) sdne(m) sdeu(m) sdun(m)\n"


@pytest.fixture(scope="module", params=SIZES)
def solution(request, tmp_path_factory):
    """A file at 5 Hz, and its stamps and heights."""
    rng = np.random.default_rng(0)
    time = START + np.arange(request.param) * np.timedelta64(200, "ms")
    positions = np.array([47.5, 16.25, 250.0]) + rng.normal(size=(len(time), 3)) * [3e-8, 4e-8, 8e-3]
    others = rng.uniform(
        [0.002] * 3 + [-0.005] * 3 + [0, 3], [0.02] * 3 + [0.005] * 3 + [2, 30], (len(time), 8)
    )
    row = "{} {:14.9f} {:14.9f} {:10.4f}   1  19" + " {:8.4f}" * 6 + " {:6.2f} {:6.1f}\n"
    path = tmp_path_factory.mktemp("reading") / "rover.pos"
    with path.open("w") as file:
        file.write(HEADER)
        for stamp, numbers in zip(time.astype(str), np.hstack([positions, others]), strict=True):
            file.write(row.format(stamp.replace("-", "/").replace("T", " "), *numbers.tolist()))
    return path, time, positions[:, 2]


def read_with_pandas(path):
    frame = pd.read_csv(path, sep=r"\s+", comment="%", header=None)
    return pd.to_datetime(frame[0] + " " + frame[1], format="%Y/%m/%d %H:%M:%S.%f"), frame[4]


def read_with_geokalman(path):
    series = gk.read(path)
    return series.time + np.timedelta64(18, "s"), series.values[:, 2]


@pytest.mark.parametrize("library", ["geokalman", "pandas"])
def test_read_pos(benchmark, solution, library):
    path, true_time, true_height = solution
    benchmark.group = f"read a .pos of {len(true_time):,} rows"
    read = {"geokalman": read_with_geokalman, "pandas": read_with_pandas}[library]
    time, height = benchmark.pedantic(read, (path,), rounds=3, warmup_rounds=1)
    np.testing.assert_array_equal(time, true_time)
    np.testing.assert_allclose(height - height[0], true_height - true_height[0], atol=1.1e-4)


def test_memory_is_proportional_to_the_file(solution):
    """Counts what Python and NumPy allocate; Polars adds the parsed columns."""
    path = solution[0]
    gk.read(path)
    tracemalloc.start()
    gk.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * path.stat().st_size
