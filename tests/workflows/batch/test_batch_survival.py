"""Killed processes and lost workers. GEOKALMAN_KILLS=50 runs the full count of kills."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import geokalman as gk
from geokalman.cli.main import app
from geokalman.workflows.batch.process import Pool
from geokalman.workflows.batch.workers import Workers, work_off
from tests.reference.backlog import contents, write_campaign

KILLS = int(os.environ.get("GEOKALMAN_KILLS", "3"))
CAMPAIGNS = 6
OPTIONS, FLAGS = {"report": False, "motion": "still"}, ["--no-report", "--motion", "still"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for k in range(CAMPAIGNS):
        write_campaign(folder / f"day{k}" / "rover.csv", k, step=0.02 * (k % 2))
    (folder / "bad.csv").write_text("no table\n")
    return folder


@pytest.fixture(scope="module")
def unbroken(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert gk.run_batch(data, out, **OPTIONS).summary["counts"]["failed"] == 1
    return contents(out)


def wait_until(condition, pause=0.01):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(pause)


def finished(out):
    return len(list(out.glob("*/summary.json")))


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("seed", range(KILLS))
def test_a_killed_backlog_finishes_as_an_unbroken_one(data, unbroken, tmp_path, seed):
    """Odd seeds strike while files are being written, which a random moment would seldom do."""
    rng, out = np.random.default_rng(seed), tmp_path / "out"
    command = [sys.executable, "-m", "geokalman", "batch", str(data), "-o", str(out), *FLAGS]
    while True:
        program, count = psutil.Popen(command, stdout=subprocess.DEVNULL), rng.integers(CAMPAIGNS + 1)

        def reached(program=program, count=count):
            if program.poll() is not None:
                return True
            with suppress(FileNotFoundError):
                return out.exists() and finished(out) >= count

        wait_until(reached, 0.001)
        workers = [] if program.poll() is not None else program.children()
        if seed % 2:
            wait_until(lambda p=program: p.poll() is not None or any(out.glob("**/.unfinished")), 0.0002)
        time.sleep(rng.uniform(0, 0.003 if seed % 2 else 0.15))
        for process in [
            program,
            *(workers if seed % 4 < 2 else ()),
        ]:  # as a power cut does, or the parent alone
            with suppress(psutil.NoSuchProcess):
                process.kill()
        if program.wait() == -signal.SIGKILL:
            break
        shutil.rmtree(out)  # it ended first: draw another moment
    whole = {path: path.stat().st_mtime_ns for path in out.glob("*/summary.json")}
    gk.run_batch(data, out, **OPTIONS)
    assert contents(out) == unbroken
    assert whole == {path: path.stat().st_mtime_ns for path in whole}
    wait_until(lambda: all(map(gone, workers)))


def test_a_local_worker_that_dies_is_replaced(data, unbroken, tmp_path):
    command = [sys.executable, "-m", "geokalman", "batch", str(data), "-o", str(tmp_path), *FLAGS]
    program = psutil.Popen([*command, "--workers", "1"], stdout=subprocess.DEVNULL)
    wait_until(lambda: finished(tmp_path) >= 2)
    (worker,) = program.children()
    assert worker.environ()["NUMBA_NUM_THREADS"] == worker.environ()["POLARS_MAX_THREADS"] == "1"
    worker.kill()
    assert program.wait() == 1
    assert contents(tmp_path) == unbroken


@contextmanager
def cluster_of(workers):
    """Worker processes, on loopback alone."""
    nowhere = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs=nowhere,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with cluster_of(2) as client:
        yield client


def test_a_cluster_gives_the_local_results(data, unbroken, tmp_path, client):
    arguments = [
        "batch",
        str(data),
        "-o",
        str(tmp_path),
        *FLAGS,
        "--scheduler",
        client.scheduler.address,
    ]
    assert CliRunner().invoke(app, arguments).exit_code == 1
    assert contents(tmp_path) == unbroken
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_dask_arrays_on_the_cluster(client):
    y = np.random.default_rng(0).normal(size=(6, 100, 1)).cumsum(axis=1)
    lazy, model = da.from_array(y, (2, -1, -1)), gk.RandomWalk() + gk.WhiteNoise(0.1)
    with client.as_current():
        fit = gk.fit(model, lazy)
    expected = gk.smooth(gk.fit(model, y).model, y).displacement
    np.testing.assert_allclose(
        client.compute(gk.smooth(fit.model, lazy).displacement).result(), expected, rtol=1e-6
    )


def test_a_cluster_survives_the_loss_of_a_worker(data, unbroken, tmp_path, client):
    processes = client.run(os.getpid)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(gk.run_batch, data, tmp_path, **OPTIONS, scheduler=client)
        wait_until(lambda: finished(tmp_path) >= 2, 0.001)
        busy = next(address for address, tasks in client.processing().items() if tasks)
        os.kill(processes[busy], signal.SIGKILL)
        running.result()
    assert busy not in client.nthreads()
    assert contents(tmp_path) == unbroken


def test_the_only_worker_may_restart_during_the_first_campaign(data, unbroken, tmp_path):
    with ThreadPoolExecutor(1) as thread, cluster_of(1) as client:
        (worker,) = client.run(os.getpid).values()
        running = thread.submit(gk.run_batch, data, tmp_path, **OPTIONS, scheduler=client)
        wait_until(lambda: psutil.Process(worker).children(), 0.001)
        os.kill(worker, signal.SIGKILL)
        assert not finished(tmp_path)
        running.result(timeout=200)
    assert contents(tmp_path) == unbroken


def test_the_first_campaign_of_a_machine_that_is_gone_goes_to_another(tmp_path, monkeypatch):
    monkeypatch.setattr("geokalman.workflows.batch.workers._PATIENCE_SECONDS", 0.01)
    campaign, sent = SimpleNamespace(file=tmp_path / "a.csv"), []

    def submit(campaign, machine):
        sent.append(machine)
        future = Future()
        if machine is None:
            future.set_result({"status": "done"})
        return future

    workers = Workers(submit, ["gone"], lambda: 1, lambda machine: False)
    assert list(work_off([campaign], workers)) == [(campaign, {"status": "done"})]
    assert sent == ["gone", None]


class LooksAtStandardInput:
    """Stands in for a campaign whose libraries do so as they load."""

    def process(self):
        return os.path.samestat(os.fstat(0), Path(os.devnull).stat())


def test_a_campaign_does_not_share_standard_input_with_the_thread_that_waits_on_it():
    pool = Pool()
    try:
        assert pool.process(LooksAtStandardInput()) is True
    finally:
        pool.close()
