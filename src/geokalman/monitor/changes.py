"""What the operator's table of events tells a monitor, and the offsets that changes of equipment leave."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.errors import InputError
from geokalman.formats.tables.events import ACKNOWLEDGED, NEW_ZERO, kind_of, read_events
from geokalman.stats.robust import median


class Notice(NamedTuple):
    """A row of the table."""

    time: int
    kind: str
    text: str
    target: str  # "" for all points

    def concerns(self, point: str) -> bool:
        return not self.target or self.target == point


class EventsFile:
    """The table is read again whenever it changes, so a running monitor can be told something."""

    def __init__(self, path: str | PathLike[str] | None, reading: Mapping[str, Any]) -> None:
        self._path, self._reading = None if path is None else Path(path), reading
        self._version: object = "not looked at"
        self.notices: list[Notice] = []  # in order of time
        self.notes: tuple[str, ...] = ()
        self.error: str | None = (
            None  # a mistake in it must not end the watch, so the last good reading stays
        )
        self._read()  # at the start, though, someone is there to mend it

    def refresh(self) -> bool:
        """Returns whether the file has changed, and is true the first time."""
        version = None
        with suppress(OSError):
            status = self._path and self._path.stat()
            version = status and (status.st_mtime_ns, status.st_size)
        if version == self._version:
            return False
        self._version, self.error = version, None
        try:
            self._read()
        except InputError as error:
            self.error = str(error)
        return True

    def _read(self) -> None:
        if self._path is not None:
            events = read_events(self._path, **self._reading)
            times = events.time.astype("datetime64[ns]").view(np.int64).tolist()
            rows = zip(times, events.event.tolist(), events.target.tolist(), strict=True)
            self.notices = [Notice(time, kind_of(text), text, target) for time, text, target in rows]
            self.notes = events.notes


def offset_between(before: Floats, after: Floats) -> Floats:
    """Of each axis, between two sets of epochs. It is zero where either has no value."""
    if not len(before) or not len(after):
        return np.zeros(before.shape[1])
    return np.asarray(np.nan_to_num(median(after) - median(before)))


@dataclass
class Changes:
    """The notices that one point has dealt with. All members are plain JSON."""

    # Each has the notice's `time` and `kind`. If it was applied, it has the `offset` of each axis too, and the
    # time `since` which the rows of series.csv are free of that.
    done: list[dict[str, Any]] = field(default_factory=list)
    refused: list[int] = field(default_factory=list)  # the times of those that could not be applied

    def open(self, notices: Sequence[Notice], point: str) -> list[Notice]:
        done = {(each["time"], each["kind"]) for each in self.done}
        return [
            each
            for each in notices
            if each.kind != ACKNOWLEDGED and each.concerns(point) and (each.time, each.kind) not in done
        ]

    def note(self, notice: Notice, offset: Floats | None = None, since: int | None = None) -> None:
        applied = {} if offset is None else {"offset": offset.tolist(), "since": since or notice.time}
        self.done.append({"time": notice.time, "kind": notice.kind, **applied})

    def refuse(self, notice: Notice) -> None:
        self.note(notice)
        self.refused.append(notice.time)

    def rewind(self, time: int) -> None:
        """An offset that has been found still holds when the clock goes back to before its event."""
        for each in self.done:
            each["holds_from"] = min(each.get("holds_from", each["time"]), time)

    def zero_set_after(self, time: int) -> bool:
        return any(
            each["kind"] == NEW_ZERO and "offset" in each and each["time"] > time for each in self.done
        )

    def offsets(self, time: Integers, axes: int) -> Floats:
        """What the changes have added to the epochs of these times."""
        total = np.zeros((len(time), axes))
        for each in self.done:
            if "offset" in each:
                total[time >= each.get("holds_from", each["time"])] += each["offset"]
        return total

    def corrected(self, time: Integers, written: Floats) -> Floats:
        """Rows of series.csv as they would be if each notice had come in time."""
        values = written.copy()
        for each in self.done:
            if "offset" in each:
                values[(time >= each["time"]) & (time < each["since"])] -= each["offset"]
        return values
