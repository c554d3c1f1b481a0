"""The records of alarms.jsonl, and the latches that keep what has been raised until it is cleared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from geokalman._typing import Booleans, Integers
from geokalman.monitor.epochs import SECOND, Epochs, stamp

Record: TypeAlias = dict[str, Any]

ALARM_VERSION = 1
ALARM_KINDS = ("displacement", "velocity", "silence")
_UNITS = {"displacement": "m", "attention": "m", "velocity": "m/s", "silence": "s"}


class Event(NamedTuple):
    number: int  # of the row that brought it
    record: Record


def rounded(value: float) -> float | None:
    """Seven digits, which do not depend on the last bits of the arithmetic."""
    return float(f"{value:.7g}") if np.isfinite(value) else None


def record(
    time: int, target: str, kind: str, raised: bool, value: float, limit: float | None, **more: Any
) -> Record:
    """A line of alarms.jsonl, but for its message, which `report.monitor_sentences` adds."""
    return {
        "format_version": ALARM_VERSION,
        "time": stamp(time),
        "target": target or None,
        "kind": kind,
        "event": "raised" if raised else "cleared",
        "value": rounded(value),
        "limit": limit,
        "unit": _UNITS.get(kind),
        **more,
    }


def fault(time: int, target: str, raised: bool, reason: str, **more: Any) -> Record:
    return record(time, target, "fault", raised, np.nan, None, reason=reason, **more)


def level_of(record: Record) -> str:
    """`alarm`, or the kind of a record that is no alarm."""
    return "alarm" if record["kind"] in ALARM_KINDS else str(record["kind"])


@dataclass
class Latches:
    """What stands, and for how long each condition has held. All members are plain JSON."""

    standing: dict[str, Record] = field(
        default_factory=dict
    )  # the record that raised it, by the latch's name
    runs: dict[str, int] = field(default_factory=dict)

    def epochs_in_a_row(self, name: str, true: Booleans) -> Integers:
        """For how many epochs a condition has held at each epoch, counting on from the last call."""
        places = np.arange(len(true))
        lengths = places - np.maximum.accumulate(np.where(true, -1 - self.runs.get(name, 0), places))
        if len(true):
            self.runs[name] = int(lengths[-1])
        return np.asarray(lengths)

    def follow(
        self, name: str, raises: Booleans, clears: Booleans, describe: Callable[[int, bool], Record]
    ) -> list[tuple[int, Record]]:
        """The epochs at which a latch changes, each with its record. Raising outranks clearing."""
        places, k = {True: np.flatnonzero(raises), False: np.flatnonzero(clears & ~raises)}, -1
        changes: list[tuple[int, Record]] = []
        while True:
            raised = name not in self.standing
            following = int(np.searchsorted(places[raised], k, "right"))
            if following == len(places[raised]):
                return changes
            k = int(places[raised][following])
            changes += [(k, made) for made in self.switch(name, raised, describe(k, raised))]

    def switch(self, name: str, on: bool, made: Record) -> list[Record]:
        """Set a latch. Returns the record if that is a change."""
        if on == (name in self.standing):
            return []
        if on:
            self.standing[name] = made
        else:
            del self.standing[name]
        return [made]


@dataclass
class Silence:
    """The alarm on a gap in one point's own times. All members are plain JSON."""

    standing: dict[str, Any] | None = None
    heard: int | None = None  # the time of its last usable epoch

    def watch(
        self, target: str, limit: float, epochs: Epochs, heard: Booleans, news: Booleans
    ) -> Iterator[Event]:
        """`epochs` are the rows of all points. Those that are `news` move the file's time on."""
        rows = np.flatnonzero(heard | news)
        if self.heard is None:
            if not heard.any():
                return
            rows = rows[rows >= heard.argmax()]
            self.heard = int(epochs.time[rows[0]])
        if not len(rows):
            return
        time, own = epochs.time[rows], heard[rows]
        last = np.maximum.accumulate(np.append(self.heard, np.where(own, time, self.heard)))
        silent = (time - last[:-1]) / SECOND
        late = silent > limit
        owns = np.flatnonzero(own)
        ends = np.searchsorted(owns, np.append(0, np.flatnonzero(late)))  # the epochs that can end a silence
        for k in np.union1d(np.flatnonzero(late), owns[ends[ends < len(owns)]]).tolist():
            for raised in (True, False):
                if (late[k] and self.standing is None) if raised else (own[k] and self.standing is not None):
                    since = stamp(int(last[k]))
                    made = record(
                        int(time[k]),
                        target,
                        "silence",
                        raised,
                        float(silent[k]),
                        limit,
                        basis="data",
                        since=since,
                    )
                    self.standing = made if raised else None
                    yield Event(int(epochs.number[rows[k]]), made)
        self.heard = int(last[-1])
