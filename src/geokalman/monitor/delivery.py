"""Telling someone: a record goes to a command or a webhook, and waits in the state until it has arrived."""

import http.client
import json
import math
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from geokalman._version import __version__
from geokalman.monitor.alarms import Record
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.watch import Watch, identity

PAUSES = (0.2, 1.0)  # seconds between the tries of one round
RETRY_EVERY = 30.0  # seconds between two rounds on a channel that has failed

Send = Callable[[bytes], str | None]  # returns why it failed


class Courier:
    """Empties the outbox of a watch, in order. `commit` stores the state together with some new records."""

    def __init__(
        self, watch: Watch, settings: MonitorSettings, commit: Callable[[list[Record]], None]
    ) -> None:
        self._watch, self._channels, self._commit = watch, _channels(settings), commit
        self._failed_at: dict[str, float] = {}

    def accept(self, records: Sequence[Record]) -> None:
        """This must come before the commit that stores the records, so that no kill can part the two."""
        for channel in self._channels if records else ():
            self._watch.outbox.setdefault(channel, []).extend(records)

    def deliver(self, stopped: Callable[[], bool]) -> bool:
        """Returns whether a fault was raised or cleared. Those are records too, so a second pass follows."""
        recorded = self._watch.recorded
        for _ in range(2):
            for channel in list(self._watch.outbox):
                if channel not in self._channels:
                    self._miss(channel)
                elif time.monotonic() - self._failed_at.get(channel, -math.inf) >= RETRY_EVERY:
                    self._empty(channel, stopped)
        return self._watch.recorded > recorded

    def _empty(self, channel: str, stopped: Callable[[], bool]) -> None:
        waiting = self._watch.outbox[channel]
        while waiting:
            if stopped():
                return
            if (why := _deliver(self._channels[channel], waiting[0])) is not None:
                self._failed_at[channel] = time.monotonic()
                self._set_fault(channel, why)
                return
            del waiting[0]
            self._commit([])
        del self._watch.outbox[channel]
        self._set_fault(channel, None)

    def _miss(self, channel: str) -> None:
        """Records wait for a channel whose option is gone. Only an acknowledgement gives them up."""
        standing = self._watch.faults.standing.get(f"delivery {channel}")
        if not self._watch.outbox[channel] or (standing and identity(standing) in self._watch.acknowledged):
            del self._watch.outbox[channel]
            self._set_fault(channel, None)
        else:
            self._set_fault(channel, "its option is no longer given")

    def _set_fault(self, channel: str, why: str | None) -> None:
        if records := self._watch.set_fault(
            "delivery", why is not None, time.time(), channel=channel, detail=why
        ):
            self._commit(records)


def _channels(settings: MonitorSettings) -> dict[str, Send]:
    found: dict[str, Send] = {}
    if settings.notify_command:
        found["command"] = partial(_run, settings.command_words, settings.notify_timeout)
    if settings.webhook:
        found["webhook"] = partial(_post, settings.webhook, settings.notify_timeout)
    return found


def _deliver(send: Send, record: Record) -> str | None:
    """Try a few times. Returns why the last try failed, or None once the record has arrived."""
    line = json.dumps(record).encode() + b"\n"
    for pause in PAUSES:
        if send(line) is None:
            return None
        time.sleep(pause)
    return send(line)


def _run(words: Sequence[str], timeout: float, line: bytes) -> str | None:
    """No shell sees the record, so a point's name cannot become a command."""
    try:
        done = subprocess.run(words, input=line, stdout=subprocess.DEVNULL, timeout=timeout, check=False)
    except subprocess.TimeoutExpired:
        return "timed out"
    except OSError as error:
        return error.strerror or type(error).__name__
    return f"exit status {done.returncode}" if done.returncode else None


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """A redirected POST becomes a GET without the record, which would pass for a delivery."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _post(url: str, timeout: float, line: bytes) -> str | None:
    """The reason never holds the address, which often has a secret in it."""
    headers = {"Content-Type": "application/json", "User-Agent": f"geokalman/{__version__}"}
    try:
        with urllib.request.build_opener(_NoRedirect).open(
            urllib.request.Request(url, line, headers), None, timeout
        ):
            return None
    except urllib.error.HTTPError as error:
        error.close()
        return f"HTTP status {error.code}"
    except (OSError, http.client.HTTPException, ValueError) as error:
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        if isinstance(cause, TimeoutError):
            return "timed out"
        return getattr(cause, "strerror", None) or type(cause).__name__
