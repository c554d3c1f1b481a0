"""A receiver's TCP or serial port. Its lines go to a log on disk first, and the monitor follows that log."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import TypeAlias
from urllib.parse import parse_qsl, urlsplit

from geokalman._files import _writing
from geokalman.errors import GeokalmanError, InputError

RECONNECT_EVERY = 1.0  # seconds
_CONNECT_SECONDS, _READ_SECONDS = 5.0, 0.2
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}  # a dead line shows within a minute
_READ_BYTES = 1 << 16
_DEFAULT_BAUD = 115200

# While it is open, a connection gives a function that returns what comes within a moment, or raises OSError.
Connect: TypeAlias = Callable[[], AbstractContextManager[Callable[[], bytes]]]


def port_of(source: object) -> Connect | None:
    """How to connect to `tcp://host:port` or `serial://device?baud=9600`. None for any other source."""
    if not isinstance(source, str):
        return None
    if source.startswith("tcp://"):
        try:
            address = urlsplit(source)
            if address.hostname and address.port and address.hostname.encode("idna"):
                return partial(_tcp, address.hostname, address.port)
        except ValueError:
            pass
        raise InputError(f"{source} is no TCP port. Write it as tcp://receiver:9001.")
    if not source.startswith("serial://"):
        return None
    device, _, query = source.removeprefix("serial://").partition("?")
    given = dict(parse_qsl(query, keep_blank_values=True))
    baud = given.pop("baud", str(_DEFAULT_BAUD))
    if not device or given or not baud.isdecimal() or not int(baud):
        raise InputError(
            f"{source} is no serial port. Write serial:///dev/ttyUSB0?baud=9600 or serial://COM3."
        )
    try:
        import serial  # noqa: F401
    except ImportError:
        raise InputError('A serial port needs pyserial: pip install "geokalman[serial]".') from None
    return partial(_serial, device, int(baud))


@contextmanager
def _tcp(host: str, port: int) -> Iterator[Callable[[], bytes]]:
    def read() -> bytes:
        try:
            data = connection.recv(_READ_BYTES)
        except TimeoutError as error:
            if error.errno is None:  # nothing came. With a number, the line itself has timed out
                return b""
            raise
        if not data:
            raise ConnectionError("closed by the other side")
        return data

    with socket.create_connection((host, port), _CONNECT_SECONDS) as connection:
        connection.settimeout(_READ_SECONDS)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        yield read


@contextmanager
def _serial(device: str, baud: int) -> Iterator[Callable[[], bytes]]:
    import serial

    with serial.Serial(device, baud, timeout=_READ_SECONDS, exclusive=True) as port:
        yield lambda: bytes(port.read(port.in_waiting or 1))


class PortLogger:
    """Appends whole lines to the log from a thread, so that nothing the monitor does can make it lose any."""

    def __init__(self, connect: Connect, log: Path) -> None:
        self._connect, self._log, self._stop = connect, log, threading.Event()
        self._thread = threading.Thread(target=self._keep_logging, daemon=True)
        self.trouble: tuple[float, str] | None = (time.monotonic(), "no answer")  # since when, and why

    def __enter__(self) -> "PortLogger":
        with _writing(self._log), self._log.open("ab+") as file:  # a power cut can leave half a line
            start = file.seek(max(file.seek(0, os.SEEK_END) - _READ_BYTES, 0))
            file.truncate(start + _end_of_lines(file.read()))
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(2 * _CONNECT_SECONDS)

    def _keep_logging(self) -> None:
        while not self._stop.is_set():
            try:
                with self._connect() as read:
                    self._log_lines(read)
            except (OSError, ValueError, GeokalmanError) as error:
                since = self.trouble[0] if self.trouble else time.monotonic()
                self.trouble = since, getattr(error, "strerror", None) or str(error)
                self._stop.wait(RECONNECT_EVERY)

    def _log_lines(self, read: Callable[[], bytes]) -> None:
        """The half line that a broken connection leaves is dropped: joined to the next, it could pass for data."""
        rest = b""
        while not self._stop.is_set():
            data = rest + read()
            end = _end_of_lines(data)
            if end:
                self._append(data[:end])
            rest, self.trouble = data[end:][-_READ_BYTES:], None

    def _append(self, lines: bytes) -> None:
        """The log is opened each time, so it can be rotated."""
        with _writing(self._log), self._log.open("ab", buffering=0) as file:
            size = file.tell()
            if file.write(lines) != len(lines):
                file.truncate(size)
                raise OSError("the disk is full")
            os.fsync(file.fileno())


def _end_of_lines(data: bytes) -> int:
    return max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
