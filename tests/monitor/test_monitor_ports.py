"""A receiver's port: a server on the loopback interface, and pseudo-terminals."""

import os
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import geokalman as gk
from geokalman.errors import InputError
from geokalman.monitor import ports
from geokalman.workflows import monitor as workflow
from tests.reference.growing import HEADER, NOISE, changes, positions, records, rows, series

LINES = rows(positions(200, east=lambda k: 0.05 * (k >= 150)))
FIRST, SECOND = (HEADER + "".join(LINES[:100])).encode(), "".join(LINES[100:]).encode()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(ports, "RECONNECT_EVERY", 0.05)
    monkeypatch.setattr(workflow, "PATIENCE", 0.02)


@contextmanager
def running(source, folder):
    """Yields a function that waits for a condition."""
    stop, options = (
        threading.Event(),
        {"noise": NOISE, "learn": 40, "report": False, "max_displacement": 0.02},
    )

    def until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline and not run.done()
            time.sleep(0.01)

    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(gk.run_monitor, source, output=folder / "out", stop=stop, **options)
        try:
            yield until
        finally:
            stop.set()
            run.result()


def logged(folder):
    return (folder / "out/input.log").read_bytes() if (folder / "out/input.log").exists() else b""


def has(folder, text):
    return (folder / "out/alarms.jsonl").exists() and text in (folder / "out/alarms.jsonl").read_text()


def test_tcp_is_logged_first_and_connects_again_without_the_half_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        with running(f"tcp://127.0.0.1:{server.getsockname()[1]}", tmp_path) as until:
            with server.accept()[0] as connection:
                connection.sendall(FIRST + LINES[100][:30].encode())
            with server.accept()[0] as connection:
                connection.sendall(SECOND)
                until(lambda: has(tmp_path, "displacement"))
    assert logged(tmp_path) == FIRST + SECOND
    assert (changes(tmp_path), len(series(tmp_path))) == ([("displacement", "raised", 180)], 200)


def test_a_port_that_does_not_answer_is_a_fault_until_it_does(tmp_path, monkeypatch):
    monkeypatch.setattr(workflow, "NO_CONNECTION", 0.1)
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        with running(f"tcp://127.0.0.1:{server.getsockname()[1]}", tmp_path) as until:
            until(lambda: has(tmp_path, "raised"))
            server.listen()
            until(lambda: has(tmp_path, "cleared"))
    assert [each["reason"] for each in records(tmp_path)] == ["no_connection"] * 2


@pytest.mark.skipif(sys.platform == "win32", reason="it needs pseudo-terminals")
def test_a_serial_port_that_is_unplugged_and_plugged_in_again(tmp_path, monkeypatch):
    serial, opened, link = pytest.importorskip("serial"), [], tmp_path / "receiver"
    really_open = serial.Serial.open  # it discards what came before, so the test must wait for it
    monkeypatch.setattr(serial.Serial, "open", lambda port: opened.append(really_open(port)))
    with running(f"serial://{link}?baud=9600", tmp_path) as until:
        for count, data in enumerate((FIRST, SECOND)):
            sender, device = os.openpty()
            link.symlink_to(os.ttyname(device))
            until(lambda: len(opened) > count)  # noqa: B023
            with open(sender, "wb", closefd=False) as stream:
                stream.write(data)
            until(lambda: logged(tmp_path).endswith(data))  # noqa: B023
            link.unlink()
            os.close(sender)
            os.close(device)
        until(lambda: has(tmp_path, "displacement"))
    assert logged(tmp_path) == FIRST + SECOND


@pytest.mark.parametrize(
    "source", ["tcp://127.0.0.1", "tcp://127.0.0.1:x", "serial://", "serial://x?baud=fast"]
)
def test_a_wrong_address_is_refused(tmp_path, source):
    with pytest.raises(InputError, match=r"is no \w+ port"):
        gk.run_monitor(source, output=tmp_path)
