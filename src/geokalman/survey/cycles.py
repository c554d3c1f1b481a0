"""From shots to cycles: which shots belong together, their two-face means, and shots that hit the wrong prism."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Booleans, Floats, Integers, Times
from geokalman.errors import InputError
from geokalman.formats.shots import Shots
from geokalman.stats.robust import median
from geokalman.survey.geometry import DIRECTION, DISTANCE, coordinates, difference, in_face_one, wrap

_MOST_REPEATS = 2  # of one shot in one cycle
_MOST_SETS = 8  # a burst that has more is a robot which never rests


@dataclass(frozen=True)
class Pointings:
    """Shots in order of time, with their readings in face I."""

    target: Integers
    time: Times
    readings: Floats
    second_face: Booleans

    @classmethod
    def of(cls, shots: Shots, targets: Sequence[str]) -> "Pointings":
        """All shots must be to one of the targets."""
        order = np.argsort(targets)
        index = order[np.searchsorted(np.array(targets)[order], shots.target)]
        return cls(index, shots.time.astype("datetime64[ns]"), *in_face_one(shots))

    @property
    def aim(self) -> Integers:
        """One number for each pair of target and face."""
        return 2 * self.target + self.second_face

    @property
    def gaps(self) -> Floats:
        """Seconds since the shot before."""
        return np.diff(self.time, prepend=self.time[:1]) / np.timedelta64(1, "s")


@dataclass(frozen=True)
class Programme:
    """What the robot does in a cycle."""

    pause: float  # a longer gap, in seconds, ends a cycle
    usual: Sequence[int]  # the shots in a cycle, by aim
    rests: bool = False  # it pauses between its cycles


@dataclass(frozen=True)
class Cycles:
    """The mean readings of each target in each cycle. Arrays begin (cycles, targets)."""

    time: Times  # the mean time of the target's shots; that of the cycle if it has none
    cycle_time: Times
    readings: Floats  # NaN where there is none
    spread: Floats  # the factor on the standard deviation of a mean of fewer shots than usual
    shots: Integers

    @cached_property
    def seconds(self) -> Floats:
        return (self.time - self.time.min()) / np.timedelta64(1, "s")  # type: ignore[no-any-return]

    @cached_property
    def middle(self) -> Floats:
        """Each cycle's time, in the same seconds."""
        return np.asarray((self.cycle_time - self.time.min()) / np.timedelta64(1, "s"))


def target_names(shots: Shots) -> list[str]:
    """In the order of their first shots."""
    return list(dict.fromkeys(shots.target.tolist()))


def timed(shots: Shots) -> Shots:
    """The shots in order of time."""
    if not len(shots):
        raise InputError("There are no shots.")
    if np.isnat(shots.time).any():
        raise InputError(
            f"{shots.name or 'The input'} has no times, so it cannot show a movement. Record the time with each "
            "shot (GSI word 19), or name a table's time column with --columns."
        )
    return shots.select(np.argsort(shots.time, kind="stable"))


def learn_programme(pointings: Pointings, targets: int) -> Programme:
    gaps, aim = pointings.gaps, pointings.aim
    order = np.argsort(pointings.target, kind="stable")
    revisits = np.diff(np.cumsum(gaps)[order])[np.diff(pointings.target[order]) == 0]
    revisits = np.sort(revisits[revisits > 0])
    period = float(gaps.sum())
    if len(revisits):  # the interval in which most of the time passes, outages apart
        revisits = revisits[: int(np.ceil(0.96 * len(revisits)))]
        period = revisits[np.searchsorted(np.cumsum(revisits), revisits.sum() / 2)]
    short = np.quantile(gaps[1:], 0.4, method="lower") if len(gaps) > 1 else 0.0
    pause = max(period / 4, 3 * short) if len(revisits) else max(period, 60.0)

    def counts(starts: Booleans) -> list[int]:
        groups, sizes = np.unique(np.cumsum(starts) * 2 * targets + aim, return_counts=True)
        by_aim = (sizes[groups % (2 * targets) == each] for each in range(2 * targets))
        return [int(np.median(each)) if len(each) else 0 for each in by_aim]

    if targets == 1:
        return Programme(float(pause), np.minimum(np.bincount(aim, minlength=2), 1).tolist())
    usual = counts(gaps > pause)
    if max(usual) > _MOST_SETS or not (gaps > pause).any() or _runs_on(gaps, pause, period):
        usual = counts((gaps > pause) | (np.diff(pointings.target, prepend=-1) != 0))
        return Programme(float(pause), usual)
    return Programme(float(pause), usual, rests=True)


def _runs_on(gaps: Floats, pause: float, period: float) -> bool:
    """Whether the usual burst of shots between two pauses lasts longer than a cycle."""
    return bool(np.median(np.bincount(np.cumsum(gaps > pause), np.where(gaps > pause, 0, gaps))) > period)


class Numbering(NamedTuple):
    cycle: Integers  # of each shot
    full: bool  # the last cycle has all its usual shots
    late: Booleans  # a repeated shot that came when its cycle was already full


def number_cycles(pointings: Pointings, programme: Programme) -> Numbering:
    """Each shot's cycle. No shot's number depends on a later shot.

    A cycle ends with a pause, or with a shot too many that is no repeat. A repeat follows its first shot at once,
    or at any time before the pause if the robot rests between its cycles. Many repeats are the next cycle.
    """
    usual, numbers, late = list(programme.usual), [], []
    cycle, total, previous = -1, sum(usual), -1
    most_at_once = max(3, total) if len(usual) > 2 else 0  # to a lone target, each shot is the next cycle's
    most_later = total // 3 if programme.rests else 0
    left, waiting, repeats = usual, 0, 0
    for aim, paused in zip(pointings.aim.tolist(), (pointings.gaps > programme.pause).tolist(), strict=True):
        extra = not waiting or left[aim] <= (0 if usual[aim] else -1)
        room = most_at_once if aim == previous else most_later
        repeated = repeats < room and left[aim] > -_MOST_REPEATS
        if cycle < 0 or paused or (extra and not repeated):
            cycle, left, waiting, repeats, extra = cycle + 1, usual.copy(), total, 0, False
        numbers.append(cycle)
        late.append(extra and not waiting)
        repeats += extra
        waiting -= left[aim] > 0
        left[aim] -= 1
        previous = aim
    return Numbering(np.array(numbers, dtype=np.int64), not waiting, np.array(late, dtype=bool))


def count_cycles(shots: Shots) -> int:
    """How many cycles the shots hold, the last of which may be incomplete."""
    targets = target_names(shots)
    pointings = Pointings.of(timed(shots), targets)
    return int(number_cycles(pointings, learn_programme(pointings, len(targets))).cycle[-1]) + 1


def _cell_means(cell: Integers, readings: Floats, cells: int) -> tuple[Floats, Floats]:
    """The mean readings in each cell, and how many went into them."""
    means, counts = np.empty((2, cells, 3))
    for column in range(3):
        present = ~np.isnan(readings[:, column])
        where, values = cell[present], readings[present, column]
        anchor = np.full(cells, np.nan)
        anchor[where] = values
        changes = wrap(values - anchor[where]) if column == DIRECTION else values - anchor[where]
        counts[:, column] = np.bincount(where, minlength=cells)
        means[:, column] = anchor + np.bincount(where, changes, cells) / np.maximum(counts[:, column], 1)
    return means, counts


def face_errors(pointings: Pointings, cycle: Integers, targets: int) -> Floats:
    """Per target, half of face I minus face II: the collimation and index errors. Zero without two faces."""
    cycles = int(cycle[-1]) + 1
    means, _ = _cell_means(cycle * 2 * targets + pointings.aim, pointings.readings, cycles * 2 * targets)
    faces = means.reshape(cycles, targets, 2, 3)
    errors = median(difference(faces[:, :, 0], faces[:, :, 1])) / 2
    errors = np.nan_to_num(np.where(np.isnan(errors), median(errors), errors))
    errors[:, DISTANCE] = 0.0
    return errors  # type: ignore[no-any-return]


def reduce_cycles(pointings: Pointings, cycle: Integers, programme: Programme, errors: Floats) -> Cycles:
    """A target that was shot in one face only is corrected by its face errors, and so stays comparable."""
    cycles, targets = int(cycle[-1]) + 1, len(errors)
    cell, cells = cycle * targets + pointings.target, cycles * targets
    sign = np.where(pointings.second_face, 1.0, -1.0)[:, None]
    means, counts = _cell_means(cell, pointings.readings + sign * errors[pointings.target], cells)
    usual = np.reshape(programme.usual, (targets, 2)).sum(axis=1)[:, None]
    spread = np.sqrt(np.maximum(usual / np.maximum(counts.reshape(cycles, targets, 3), 1), 1))
    starts = pointings.time[np.searchsorted(cycle, np.arange(cycles))]
    offsets = (pointings.time - starts[cycle]).astype(np.float64)
    shots = np.bincount(cell, minlength=cells).reshape(cycles, targets)
    sums = np.bincount(cell, offsets, cells).reshape(cycles, targets)
    middle = sums.sum(axis=1) / shots.sum(axis=1)
    own = np.where(shots > 0, sums / np.maximum(shots, 1), middle[:, None])

    def later(nanoseconds: Floats) -> Any:
        return np.round(nanoseconds / 1e3).astype("timedelta64[us]")

    readings = means.reshape(cycles, targets, 3)
    return Cycles(starts[:, None] + later(own), starts + later(middle), readings, spread, shots)


def zero_readings(readings: Floats) -> Floats:
    """Per target, the median of its first five readings of each kind; (targets, 3)."""
    present = ~np.isnan(readings)
    early = np.where(np.cumsum(present, axis=0) <= 5, readings, np.nan)
    first = np.take_along_axis(readings, present.argmax(axis=0)[None], axis=0)[0]
    return first + median(difference(early, first))  # type: ignore[no-any-return]


def _reach(positions: Floats) -> Any:
    """Two shots that lie closer than this hit the same prism."""
    return 0.01 + 5e-5 * np.linalg.norm(positions, axis=-1)


def twins(cycles: Cycles) -> list[tuple[int, int]]:
    """The pairs of targets that are in the same place in most cycles."""
    positions = coordinates(cycles.readings)
    some = positions[:: 1 + len(positions) // 200]
    found = []
    for i, j in combinations(range(positions.shape[1]), 2):
        apart = np.linalg.norm(some[:, i] - some[:, j], axis=1) / _reach(some[:, i])
        if (apart < 1).sum() > (apart >= 1).sum():
            found.append((i, j))
    return found


def wrong_prisms(pointings: Pointings, cycle: Integers, cycles: Cycles) -> Integers:
    """For each shot, the other target that it hit, or -1."""
    positions, hit = coordinates(cycles.readings), np.full(len(cycle), -1)
    homes, same = median(positions), twins(cycles)
    shot = coordinates(pointings.readings)
    strayed = np.linalg.norm(shot - homes[pointings.target], axis=1)
    suspects = np.flatnonzero(strayed > 3 * _reach(shot))
    shot, strayed, aimed = shot[suspects], strayed[suspects], pointings.target[suspects]
    for other in range(positions.shape[1]) if len(suspects) else ():
        seen: Any = ~np.isnan(positions[:, other]).any(axis=1)
        there = positions[np.maximum.accumulate(seen * np.arange(len(seen)))[cycle[suspects]], other]
        itself = [other, *(i + j - other for i, j in same if other in (i, j))]
        hit[
            suspects[
                (np.linalg.norm(shot - there, axis=1) < _reach(shot))
                & (np.linalg.norm(there - homes[other], axis=1) < strayed / 2)
                & ~np.isin(aimed, itself)
            ]
        ] = other
    return hit
