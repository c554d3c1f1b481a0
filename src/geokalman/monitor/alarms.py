"""When an alarm is raised and when it is cleared, and the record of each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman._units import Z95
from geokalman.monitor.epochs import SECOND, Epochs, stamp

ALARM_VERSION = 1
SIGNIFICANT = 4.0  # standard deviations: the test is made at every epoch, for years
_NOTICEABLE = 1.5
_JUMP = 0.75  # of the limit
_JUMP_COUNTS_FOR = 4  # times the longest blunder
_UNITS = {"displacement": "m", "velocity": "m/s", "silence": "s"}


class Event(NamedTuple):
    number: int  # of the row that brought it
    record: dict[str, Any]


def rounded(value: float) -> float | None:
    """Seven digits, which do not depend on the last bits of the arithmetic."""
    return float(f"{value:.7g}") if np.isfinite(value) else None


def record(
    time: int, target: str, kind: str, raised: bool, value: float, limit: float, **more: Any
) -> dict[str, Any]:
    """A line of alarms.jsonl, but for its message, which `report.monitor` adds."""
    return {
        "format_version": ALARM_VERSION,
        "time": stamp(time),
        "target": target or None,
        "kind": kind,
        "event": "raised" if raised else "cleared",
        "value": rounded(value),
        "limit": limit,
        "unit": _UNITS[kind],
        **more,
    }


def run_lengths(true: Booleans, before: int) -> Integers:
    """How many in a row have been true at each place, after `before` that were."""
    places = np.arange(len(true))
    return np.asarray(places - np.maximum.accumulate(np.where(true, -1 - before, places)))


class Quantity(NamedTuple):
    """A displacement or a velocity. Arrays are (epochs, axes)."""

    value: Floats
    std: Floats
    radius: Floats
    observed: Booleans
    rejected: Booleans
    jumps: Floats  # the innovations that the gate held back, else zero
    disputed: Booleans  # (epochs,): the references disagree, which clears no alarm

    def part(self, epochs: Any) -> "Quantity":
        return Quantity._make(array[epochs] for array in self)


@dataclass
class Latch:
    """The alarm on one quantity of one point. All members are plain JSON."""

    standing: dict[str, Any] | None = None  # the record that raised it
    suspect: int = 0  # epochs in a row
    calm: int = 0
    least_std: list[float] | None = None
    since_jump: list[int] | None = None  # epochs, for each axis upward and then downward
    held: list[int] | None = None  # epochs in a row that lay beyond the limit from the track, for each axis

    def _abrupt(self, jumps: Floats, value: Floats, patience: int) -> Booleans:
        """Where a value has just been reached by a jump. Slow noise makes none, so the usual band will do."""
        span, jumped = _JUMP_COUNTS_FOR * (patience + 1), np.hstack([jumps > 0, jumps < 0])
        earlier = self.since_jump or [span] * jumped.shape[1]
        since = np.column_stack([run_lengths(~each, n) for each, n in zip(jumped.T, earlier, strict=True)])
        self.since_jump = np.minimum(since[-1], span).tolist()
        return np.asarray(np.where(value > 0, *np.hsplit(since < span, 2)))

    def _stepped(self, jumps: Floats, limit: float, patience: int) -> Booleans:
        """Where the epochs before have jumped by more than the limit, for longer than any blunder."""
        earlier = self.held or [0] * jumps.shape[1]
        held = np.column_stack(
            [run_lengths(np.abs(each) > limit, n) for each, n in zip(jumps.T, earlier, strict=True)]
        )
        self.held = held[-1].tolist()
        return np.asarray(np.vstack([earlier, held[:-1]]) >= max(patience, 1))

    def watch(
        self, kind: str, limit: float, patience: int, epochs: Epochs, axes: Sequence[str], quantity: Quantity
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """The changes, each with its row. Either takes more than `patience` epochs in a row.

        Epochs that the gate held back count towards an alarm, so that a step does not wait twice.
        """
        rows = np.flatnonzero(quantity.observed.any(axis=1))
        if not len(rows):
            return
        value, std, radius, observed, rejected, jumps, disputed = quantity.part(rows)
        size, used = np.abs(value), observed & ~rejected
        abrupt = self._abrupt(np.where(np.abs(jumps) > _JUMP * limit, jumps, 0.0), value, patience)
        stepped = self._stepped(jumps, limit, patience) & ~disputed[:, None]
        margin = SIGNIFICANT * std  # a gradual movement may be slow noise
        margin[abrupt] = Z95 * std[abrupt]
        margin[stepped] = 0.0  # a step is known far better than the position, whose band holds the slow noise
        significant = used & (size > margin + radius)
        beyond = np.linalg.norm(np.where(significant, value, 0.0), axis=1) > limit
        suspect = run_lengths(beyond | rejected.any(axis=1), self.suspect)

        # A band that widens in a gap is no reason to clear, so this goes by the narrowest so far.
        least = np.fmin.accumulate(np.vstack([self.least_std or np.full(len(axes), 1e300), std]))[1:]
        noticed = np.linalg.norm(np.where(size > _NOTICEABLE * least, value, 0.0), axis=1)
        room = np.clip(SIGNIFICANT * least.max(axis=1), 0.2 * limit, 0.5 * limit)
        whole = np.flatnonzero(used.all(axis=1))
        calm = run_lengths(((noticed < limit - room) & ~disputed)[whole], self.calm)

        changes = np.flatnonzero(beyond & (suspect > patience)), whole[calm > patience]
        self.suspect, self.least_std = int(suspect[-1]), least[-1].tolist()
        self.calm, k = int(calm[-1]) if len(calm) else self.calm, -1
        while True:
            raised = self.standing is None
            places = changes[0 if raised else 1]
            if (following := int(np.searchsorted(places, k, "right"))) == len(places):
                return
            k = int(places[following])
            parts = {
                name: {
                    "value": rounded(value[k, i]),
                    "std": rounded(std[k, i]),
                    "radius": rounded(radius[k, i]),
                }
                for i, name in enumerate(axes)
            }
            time, target = int(epochs.time[rows[k]]), str(epochs.target[0])
            made = record(time, target, kind, raised, float(np.linalg.norm(value[k])), limit, axes=parts)
            if disputed[k]:
                made["disputed"] = True
            self.standing = made if raised else None
            yield int(rows[k]), made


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
