"""Kills, signals, full disks and states that do not fit. GEOKALMAN_KILLS=50 runs the full count of kills."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from geokalman._files import locked
from geokalman.cli.main import app
from geokalman.errors import GeokalmanError, InputError
from tests.reference.growing import alarms, changes, outputs, positions, records, series, table, watch
from tests.reference.webhook import webhook

KILLS = int(os.environ.get("GEOKALMAN_KILLS", "3"))
STORED = Path(__file__).parents[1] / "stored" / "monitor_v1"
TEXT = table(positions(300, east=lambda k: 0.05 * (k >= 150)))
LIMIT = {"max_displacement": 0.02}
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")


def start(folder, *flags):
    """The command, with small blocks so that it commits often."""
    code = "import geokalman.monitor.sources as f, geokalman.cli.main as m; f.BLOCK_BYTES = 8000; m.main()"
    arguments = ["monitor", "log.txt", "-o", "out", "--max-displacement", "20mm", "--no-report", *flags]
    arguments += ["--learn", "200s"]
    return subprocess.Popen([sys.executable, "-c", code, *arguments], cwd=folder, stdout=subprocess.PIPE)


def wait_for(condition, process=None):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline and (process is None or process.poll() is None)
        time.sleep(0.0005)


def size(path):
    return path.stat().st_size if path.exists() else 0


@pytest.fixture
def unsteady_webhook(monkeypatch):
    """It refuses a fifth of the requests, and now and then all three tries of one record."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with webhook(lambda n: 503 if n % 13 == 1 or n % 25 in (4, 5, 6) else 200) as found:
        yield found


@posix
def test_kills_lose_and_double_nothing_and_every_alarm_arrives(tmp_path, unsteady_webhook):
    url, accepted = unsteady_webhook
    epochs, rng = 600 * (KILLS + 2), np.random.default_rng(0)
    text = table(positions(epochs, east=lambda k: 0.05 * (k // 250 % 2)))
    watch(tmp_path / "whole", text, noise=None, learn="200s", **LIMIT)
    assert len(alarms(tmp_path / "whole")) >= epochs // 250 - 1
    (folder := tmp_path / "killed").mkdir()
    (folder / "log.txt").write_text(text)
    total, written = size(tmp_path / "whole/out/series.csv"), folder / "out/series.csv"
    for kill in range(KILLS):
        # The first falls in the learning. The others follow an append by up to the time that a block takes.
        goal = max(total * (kill - rng.random()) / (KILLS + 1), size(written) + 1)
        with start(folder, "--follow", "--webhook", url) as process:
            try:
                if kill:
                    wait_for(lambda: size(written) >= min(goal, total), process)  # noqa: B023
                else:
                    wait_for((folder / "out/state.json").exists, process)
                time.sleep(0.04 * rng.random() ** 3)
            finally:
                process.kill()
        assert process.returncode == -signal.SIGKILL
    with start(folder, "--webhook", url) as process:
        process.communicate()
    assert process.returncode == 3
    for _ in range(KILLS + 5):  # as cron would, until the webhook has taken all
        result = watch(folder, noise=None, learn="200s", webhook=url, **LIMIT)
        if not result.summary["alarms"]["undelivered"]:
            break
    assert list({each["id"]: each for each in accepted}.values()) == records(folder)

    def without_deliveries(run):
        return [each | {"id": 0} for each in records(run) if each.get("reason") != "delivery"]

    assert without_deliveries(folder) == without_deliveries(tmp_path / "whole")
    ((rows, _), summary), ((expected_rows, _), expected) = outputs(folder), outputs(tmp_path / "whole")
    assert (rows, summary["points"], summary["steps"]) == (
        expected_rows,
        expected["points"],
        expected["steps"],
    )
    assert {path.name for path in (folder / "out").iterdir()} == {
        "series.csv",
        "alarms.jsonl",
        "summary.json",
        "state.json",
    }


@posix
def test_follow_takes_what_comes_and_stops_cleanly(tmp_path):
    text = table(positions(400, east=lambda k: 0.05 * (k >= 300)))
    (tmp_path / "log.txt").write_text(text[:12000])
    with start(tmp_path, "--follow") as process:
        try:
            wait_for((tmp_path / "out/summary.json").exists, process)
            with pytest.raises(GeokalmanError, match="Another process is using"):
                watch(tmp_path)
            with (tmp_path / "log.txt").open("a") as log:
                log.write(text[12000:])
            wait_for(lambda: size(tmp_path / "out/alarms.jsonl"), process)
            process.terminate()
            printed = process.communicate(timeout=60)[0].decode()
        finally:
            process.kill()
    assert process.returncode == 3
    assert "ALARM: Displacement of" in printed
    watch(tmp_path, noise=None, learn="200s", **LIMIT)
    assert series(tmp_path)["time"].n_unique() == len(series(tmp_path)) == 400


def test_follow_in_python_raises_the_clock_alarm(tmp_path):
    stop, seen = threading.Event(), []
    timer = threading.Timer(60, stop.set)
    timer.start()
    watch(
        tmp_path, "", follow=True, stop=stop, max_silence=0.2, on_alarm=lambda r: (seen.append(r), stop.set())
    )
    timer.cancel()
    assert [record["basis"] for record in seen] == ["clock"]


def contents(folder):
    return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}


@pytest.mark.parametrize("failing", range(3))
def test_a_full_disk_harms_nothing(tmp_path, monkeypatch, failing):
    watch(tmp_path / "whole", TEXT, **LIMIT)
    watch(tmp_path, TEXT[:5000], **LIMIT)
    before, calls = contents(tmp_path), iter(range(100))

    def fsync(_):
        if next(calls) >= failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(GeokalmanError, match=r"Cannot write .* No space left"),
    ):
        patch.setattr(os, "fsync", fsync)
        watch(tmp_path, TEXT, **LIMIT)
    assert contents(tmp_path) == before
    watch(tmp_path, **LIMIT)
    assert outputs(tmp_path) == outputs(tmp_path / "whole")


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        ("state.json", lambda text: text[:500], {}, "is damaged"),
        ("state.json", lambda text: text.replace('"rows": ', '"rows": 1'), {}, "checksum"),
        ("state.json", lambda text: text.replace('_version": 2', '_version": 3', 1), {}, "newer format"),
        ("state.json", str, {"max_displacement": None}, "was 0.02 m and is now not given"),
        ("state.json", str, {"max_velocity": 0.03}, "--max-velocity was not given"),
        ("state.json", str, {"noise": None}, "--noise differs"),
        ("state.json", lambda text: None, {}, "there is no state"),
        ("series.csv", lambda text: text[:-50], {}, "is not as"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(tmp_path, name, change, options, message):
    watch(tmp_path, TEXT[:5000], **LIMIT)
    path = tmp_path / "out" / name
    changed = change(path.read_text())
    path.unlink() if changed is None else path.write_text(changed)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        watch(tmp_path, TEXT, **LIMIT | options)
    assert contents(tmp_path) == before


def test_a_state_that_is_in_use_is_refused(tmp_path):
    with locked(tmp_path, ".kept.json.lock"), pytest.raises(GeokalmanError, match=r"using .*kept\.json"):
        watch(tmp_path, TEXT, state=tmp_path / "kept.json")


def test_an_older_state_sets_the_later_rows_aside(tmp_path):
    watch(tmp_path, TEXT[:5000], **LIMIT)
    backup = (tmp_path / "out/state.json").read_bytes()
    watch(tmp_path, TEXT, **LIMIT)
    finished = outputs(tmp_path)
    (tmp_path / "out/state.json").write_bytes(backup)
    assert "is older than series.csv" in str(watch(tmp_path, **LIMIT))
    assert outputs(tmp_path) == finished
    assert finished[0][0].endswith((tmp_path / "out/series.csv.undone-1").read_text())


def test_the_series_can_be_archived_but_not_saved_over(tmp_path):
    first = watch(tmp_path, TEXT[:5000])
    with pytest.raises(InputError, match="a monitor's own folder"):
        first.save(tmp_path / "out")
    (tmp_path / "out/series.csv").rename(tmp_path / "archive.csv")
    watch(tmp_path, TEXT)
    assert len(series(tmp_path)) == 300 - first.summary["epochs"]


def test_a_stored_state_of_version_1_goes_on(tmp_path):
    shutil.copytree(STORED, tmp_path / "out")
    assert json.loads((STORED / "state.json").read_text())["format_version"] == 1
    result = watch(tmp_path, TEXT, learn=20, max_velocity=1e-3, max_silence=1e10, **LIMIT)
    assert alarms(tmp_path) == [("displacement", "raised", 180)]
    assert result.summary["epochs"] == 300
    assert result.summary["input"]["rows_dropped"] == {}
    assert result.table["east_m"][-1] == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("sample", ["v1_learning", "v1_watching", "v1_alarm", "v2"])
def test_a_stored_state_goes_on_with_no_row_lost_or_doubled(tmp_path, sample):
    """Each was stopped within a line of TEXT."""
    shutil.copytree(STORED.with_name(f"monitor_{sample}"), tmp_path / "out")
    assert json.loads((tmp_path / "out/state.json").read_text())["format_version"] == int(sample[1])
    for end in (len(TEXT) * 2 // 3, len(TEXT)):
        result = watch(tmp_path, TEXT[:end], **LIMIT)
    watch(tmp_path / "whole", TEXT, **LIMIT)
    assert changes(tmp_path) == [("displacement", "raised", 180)]
    assert series(tmp_path)["time"].equals(series(tmp_path / "whole")["time"])
    np.testing.assert_allclose(series(tmp_path)["east_m"], series(tmp_path / "whole")["east_m"], atol=5e-4)
    assert (result.summary["status"], result.summary["input"]["rows_dropped"]) == ("alarm", {})
    back = watch(tmp_path, table(positions(600, east=lambda k: 0.05 * (k >= 150) * (k < 300))), **LIMIT)
    assert back.summary["status"] == "watching"


def test_the_command_with_no_settings_and_its_exit_status(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text(table(positions(2000, up=lambda k: 0.05 * (k >= 1900))))

    def status(*flags):
        return CliRunner().invoke(app, ["monitor", "log.csv", *flags]).exit_code

    assert status("--state", "state", "-o", "a") == 0
    assert "No limit is set" in Path("a/report.html").read_text(encoding="utf-8")
    assert Path("a/plot.png").read_bytes().startswith(b"\x89PNG")
    assert status("-o", "b", "--no-report", "--max-displacement", "2cm", "--max-silence", "1h") == 3
    assert status("-o", "b") == 1
    assert status("-o", "c", "--max-velocity", "5") == 2
