"""Which rows are new, by their times. A wrong date must never lock the rows after it out."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geokalman._typing import Booleans, Integers
from geokalman.monitor.epochs import SECOND, groups

HELD_ROWS = 3  # after a leap, so many rows wait for one that may take it back. An alarm needs a fourth anyway
_LEAP = 20  # times the steps before it
_USUAL_STEPS = 11
_OTHER_DATE = 12 * 3600 * SECOND
_MOST_GAPS = 5
_MOST_SHOTS = 2000  # that share one time


def leaps(time: Integers) -> tuple[int, Booleans]:
    """How many rows can be judged now, and which are far ahead of the rows before and after them."""
    wrong = np.zeros(len(time), dtype=bool)
    if len(time) <= _USUAL_STEPS:
        return len(time), wrong
    steps = np.diff(time / SECOND)
    sizes = np.append(np.full(_USUAL_STEPS, np.median(np.abs(steps[:_USUAL_STEPS]))), np.abs(steps[:-1]))
    usual = sliding_window_view(sizes, _USUAL_STEPS).max(axis=1)
    for k in (np.flatnonzero(steps > np.maximum(60, _LEAP * usual)) + 1).tolist():
        after = time[k + 1 : k + 1 + HELD_ROWS]
        back = (after >= time[k - 1]) & (after - time[k - 1] < (time[k] - time[k - 1]) // 2)
        if back.any():
            wrong[k : k + 1 + int(back.argmax())] = True
        elif len(after) < HELD_ROWS:
            return k, wrong
    return len(time), wrong


class Order(NamedTuple):
    later: Booleans  # the rows to take
    rewinds: Booleans  # of those, the ones with which time goes back
    known: Booleans  # the rows within times that were read before


@dataclass
class Timeline:
    """The times that one point has covered. All members are plain JSON."""

    first: int
    latest: int
    step: int = 0  # before the latest row
    gaps: list[list[int]] = field(default_factory=list)  # the longest leaps to another date: from, to
    strays: int = 0  # rows in a row that are earlier than the latest, at times not covered

    def take(self, time: Integers) -> Order:
        steps, count = np.diff(time, prepend=self.latest), len(time)
        if ((steps > 0) & (steps < _OTHER_DATE)).all():
            self.latest, self.step, self.strays = int(time[-1]), int(steps[-1]), 0
            return Order(np.ones(count, dtype=bool), *np.zeros((2, count), dtype=bool))
        return Order(*np.array([self._take_one(each) for each in time.tolist()]).T)

    def _take_one(self, time: int) -> tuple[bool, bool, bool]:
        if time > self.latest:
            if time - self.latest >= max(_OTHER_DATE, _LEAP * self.step):
                self.gaps = sorted([*self.gaps, [self.latest, time]], key=lambda gap: gap[0] - gap[1])
                del self.gaps[_MOST_GAPS:]
            self.latest, self.step, self.strays = time, time - self.latest, 0
            return True, False, False
        gap = next((gap for gap in self.gaps if gap[0] < time < gap[1]), None)
        if gap is None and time > self.first - _OTHER_DATE:
            self.strays = 0
            return False, False, True
        self.strays += 1
        goes_on_from_before_the_leap = gap is not None and time - gap[0] < _OTHER_DATE
        if not goes_on_from_before_the_leap and self.strays <= HELD_ROWS:
            return False, False, False
        self.gaps = [each for each in self.gaps if each[1] < time]
        self.first, self.latest, self.strays = min(self.first, time), time, 0
        return True, True, False


@dataclass
class RowOrder:
    """The timelines of an input: one for each point, or one for all shots."""

    timelines: dict[str, Timeline] = field(default_factory=dict)
    latest_shots: list[str] = field(default_factory=list)  # those that share the latest time
    replaying: bool = False  # the input has begun again, and has brought no new row yet
    after_lost_file: bool = False  # and the end of the file before it could not be found
    hole: bool = False  # and the new file does not join on. Whoever reports that takes it back

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "RowOrder":
        order = cls(**stored)
        order.timelines = {name: Timeline(**each) for name, each in stored["timelines"].items()}
        return order

    def take(self, rows: dict[str, Any], shots: bool) -> tuple[Order, Booleans]:
        """Also returns which rows are a loss. Those that were only sent again are none."""
        time = rows["time"]
        order, doubled = Order(*np.zeros((3, len(time)), dtype=bool)), np.zeros(len(time), dtype=bool)
        if not len(time):
            return order, doubled
        if self.after_lost_file and self.timelines:
            last = max(each.latest for each in self.timelines.values())
            step = max(each.step for each in self.timelines.values())
            self.hole, self.after_lost_file = bool(time[0] - last > 1.5 * step), False
        for name, own in groups(np.full(len(time), "") if shots else rows["target"]).items():
            timeline = self.timelines.setdefault(name, Timeline(int(time[own[0]]), int(time[own[0]]) - 1))
            latest = timeline.latest
            doubled[own] = np.diff(time[own], prepend=latest) == 0
            for whole, part in zip(order, timeline.take(time[own]), strict=True):
                whole[own] = part
            if shots:
                self._admit_shots_of_one_time(rows, order.later, latest)
        resent = order.known & (doubled | (self.replaying & (np.cumsum(order.later) == 0)))
        self.replaying = self.replaying and not order.later.any()
        return order, ~order.later & ~resent

    def _admit_shots_of_one_time(self, rows: dict[str, Any], later: Booleans, latest: int) -> None:
        """Shots may share a time, so a repeated one is told by its readings."""
        columns = (rows[name].tolist() for name in ("time", "target", "direction", "zenith", "distance"))
        for k, (time, *shot) in enumerate(zip(*columns, strict=True)):
            if later[k]:
                latest, self.latest_shots = time, []
            if time == latest and repr(shot) not in self.latest_shots:
                self.latest_shots, later[k] = [*self.latest_shots[-_MOST_SHOTS:], repr(shot)], True
