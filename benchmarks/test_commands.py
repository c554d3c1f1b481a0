"""Whole commands, each in a new process."""

import os
import subprocess
import sys

import numpy as np
import pytest

import geokalman as gk
from geokalman.formats.writing import write_table


def geokalman(*arguments, **environment):
    command = [sys.executable, "-m", "geokalman", *map(str, arguments)]
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | environment
    ).stdout


@pytest.mark.parametrize("rate", [1, 5])
def test_run(benchmark, tmp_path, rate):
    benchmark.group = f"geokalman run, warm, 26,000 epochs at {rate} Hz"
    noise = gk.GaussMarkov([0.006, 0.006, 0.0125], 0.005) + gk.WhiteNoise([0.002, 0.002, 0.0043])
    values = gk.simulate(noise, 26_000, dt=1 / rate, seed=0).observations
    values[13_000:, 0] += 0.05
    time = np.datetime64("2024-05-01", "ms") + np.arange(26_000) * (1000 // rate)
    write_table(
        tmp_path / "rover.csv",
        {"time": time} | dict(zip(("east_m", "north_m", "up_m"), values.T, strict=True)),
    )
    said = benchmark.pedantic(
        geokalman, ("run", tmp_path / "rover.csv", "-o", tmp_path), rounds=3, warmup_rounds=1
    )
    assert "The point moved: east" in said


def test_first_demo(benchmark, tmp_path):
    benchmark.group = "the first geokalman demo, with an empty cache"
    said = benchmark.pedantic(
        geokalman, ("demo", "-o", tmp_path), {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    )
    assert "simulated" in said


def test_help(benchmark):
    benchmark.group = "geokalman --help"
    assert "demo" in benchmark.pedantic(geokalman, ("--help",), rounds=5)
