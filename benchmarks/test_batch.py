"""Backlogs of simulated campaigns, from file to result, through the command with its start included.

GEOKALMAN_CAMPAIGNS sets the size of the timed backlog. The memory test does 1,100 campaigns, and takes minutes.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

import geokalman as gk
from tests.reference.backlog import write_campaign

EPOCHS = 26_000
CAMPAIGNS = int(os.environ.get("GEOKALMAN_CAMPAIGNS", "100"))
DISTINCT = 20


def backlog(folder, count):
    """Every other campaign has a step. Beyond a few, the files are links, which spares the disk."""
    for k in range(count):
        path = folder / f"{k:04}.csv"
        if k < DISTINCT:
            write_campaign(path, k, EPOCHS, 0.02 * (k % 2), ("east", "north", "up"))
        else:
            path.hardlink_to(folder / f"{k % DISTINCT:04}.csv")
    return folder


def batch(data, out, *flags):
    """Run it from nothing. Return the seconds, and the peak of the resident memory of all its processes."""
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "geokalman", "batch", data, "-o", out, *flags]
    start, peak = time.perf_counter(), 0
    program = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while program.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(process.memory_info().rss for process in [program, *program.children()]))
        time.sleep(0.1)
    assert program.returncode == 0
    assert len(list(out.glob("*/summary.json"))) == len(list(data.iterdir()))
    return time.perf_counter() - start, peak


@pytest.fixture(scope="module", autouse=True)
def compiled(tmp_path_factory):
    batch(backlog(tmp_path_factory.mktemp("warm"), DISTINCT), tmp_path_factory.mktemp("out"), "--no-report")


@pytest.mark.parametrize(
    ("workers", "flags"),
    [(1, ["--no-report"]), (2, ["--no-report"]), (2, ["--no-report", "--parquet"]), (2, [])],
    ids=["one core", "two cores", "two cores, Parquet", "two cores, reports"],
)
def test_campaigns(benchmark, tmp_path, workers, flags):
    benchmark.group = f"geokalman batch, {CAMPAIGNS} campaigns of {EPOCHS:,} epochs and 3 axes"
    data, out = backlog(tmp_path / "data", CAMPAIGNS), tmp_path / "out"
    seconds, _ = benchmark.pedantic(batch, (data, out, "--workers", str(workers), *flags))
    written = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    benchmark.extra_info["campaigns/s"] = CAMPAIGNS / seconds
    benchmark.extra_info["bytes/epoch"] = written / CAMPAIGNS / EPOCHS
    shutil.rmtree(out)


def test_memory_is_flat(benchmark, tmp_path):
    benchmark.group = "geokalman batch, 1,000 campaigns"
    out, flags = tmp_path / "out", ("--no-report", "--parquet", "--workers", "2")
    _, few = batch(backlog(tmp_path / "few", 100), out, *flags)
    seconds, many = benchmark.pedantic(batch, (backlog(tmp_path / "many", 1000), out, *flags))
    shutil.rmtree(out)
    benchmark.extra_info |= {"campaigns/s": 1000 / seconds, "MB at 100": few / 1e6, "MB at 1,000": many / 1e6}
    assert many < 1.15 * few


@pytest.mark.parametrize("kind", ["in memory", "memory-mapped", "Dask", "ragged"])
def test_smooth(benchmark, tmp_path, kind):
    import dask.array as da

    benchmark.group = f"smooth 400 series of {EPOCHS:,} epochs, by the kind of input"
    model, rng = gk.RandomWalk(1e-4) + gk.WhiteNoise(2e-3), np.random.default_rng(0)
    y = 2e-3 * rng.normal(size=(400, EPOCHS, 1))
    y[rng.random(y.shape) < 0.02] = np.nan
    np.save(tmp_path / "y.npy", y)
    given = {
        "in memory": y,
        "memory-mapped": np.load(tmp_path / "y.npy", mmap_mode="r"),
        "Dask": da.from_array(y, (40, -1, -1)),
        "ragged": [series[k:] for k, series in enumerate(y)],
    }[kind]

    def smooth():
        displacement = gk.smooth(model, given).displacement
        return displacement.compute() if kind == "Dask" else displacement

    found = benchmark.pedantic(smooth, rounds=3, warmup_rounds=1)
    np.testing.assert_allclose(found[0], gk.smooth(model, y[0]).displacement, atol=1e-12)
