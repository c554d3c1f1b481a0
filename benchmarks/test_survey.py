"""A year of hourly cycles to 50 simulated prisms, from the file to the report, and a tracked prism."""

import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

import geokalman as gk
from geokalman.estimation.nonlinear import Polar
from tests.reference.site import creep, jump, polar, simulate_site, simulate_track, write_shots

CYCLES, PRISMS = 8760, 50


def survey_in_a_process(path, folder):
    """Return its peak memory in bytes."""
    line = [sys.executable, "-m", "geokalman", "survey", path, "--reference", "P0,P1,P2,P3,P4", "-o", folder]
    peak = 0  # sampled, since the system's own figure for a child starts from its parent's
    with psutil.Popen(line, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
    assert process.returncode == 0
    return peak


@pytest.mark.benchmark(group="a year of 50 prisms")
def test_a_year_takes_under_a_minute_and_under_2_gb(benchmark, tmp_path):
    names = [f"P{i}" for i in range(PRISMS)]
    moves = {name: creep(CYCLES, 300 * i) + jump(CYCLES, 400 * i + 50) for i, name in enumerate(names[30:])}
    path = write_shots(tmp_path / "year.csv", simulate_site(0, CYCLES, names, moves).shots)
    gk.run_survey(simulate_site(0, 30).shots)  # compiles
    peak = benchmark.pedantic(survey_in_a_process, (path, tmp_path / "out"), rounds=1)
    benchmark.extra_info["peak_bytes"] = peak
    assert peak < 2e9
    assert benchmark.disabled or benchmark.stats["max"] < 60


@pytest.fixture(scope="module")
def tracked():
    shots, positions, _ = simulate_track(0, 5000)
    matrices = {
        "transition": np.kron(np.eye(3), [[1, 0.4], [0, 1]]),
        "process_noise": 1e-3 * np.eye(6),
        "measurement_noise": np.diag([2e-9, 2e-9, 1e-5]),
        "initial_state": np.kron(positions[0], [1, 0]),
        "initial_covariance": 1e-2 * np.eye(6),
    }
    return matrices, np.stack([np.unwrap(shots.direction), shots.zenith, shots.distance], axis=1)


@pytest.mark.benchmark(group="unscented filter, 5,000 shots")
@pytest.mark.parametrize(
    "measure", [Polar(), lambda x, k: polar(x[::2])], ids=["compiled", "python function"]
)
def test_geokalman(benchmark, tracked, measure):
    model = gk.NonlinearStateSpace(measure=measure, angles=[0], **tracked[0])
    arguments = {"args": (model, tracked[1]), "kwargs": {"method": "unscented"}}
    benchmark.pedantic(gk.filter_nonlinear, **arguments, rounds=3, warmup_rounds=1)


@pytest.mark.benchmark(group="unscented filter, 5,000 shots")
def test_filterpy(benchmark, tracked):
    kalman = pytest.importorskip("filterpy.kalman")
    T, Q, R, x, P = tracked[0].values()

    def run():
        points = kalman.JulierSigmaPoints(6)
        peer = kalman.UnscentedKalmanFilter(6, 3, 0.4, lambda x: polar(x[::2]), lambda x, dt: T @ x, points)
        peer.x, peer.P, peer.Q, peer.R = x, P, Q, R
        return peer.batch_filter(tracked[1])

    benchmark.pedantic(run, rounds=2)
