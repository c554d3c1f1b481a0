"""Known changes of equipment: each gets an offset, which is taken off the readings and is no movement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats
from geokalman.adjustment.adjusting import adjust
from geokalman.stats.robust import median, robust_std
from geokalman.survey.datum import alignment, datum_candidates
from geokalman.survey.record import Record
from geokalman.survey.scatter import white_noise

_SIDES = (96, 24, 8)  # cycles on each side of a change. The longest that a line fits is taken
_FITS = 1.5  # the scatter about that line, against the noise
_CLEAR_SLOPE = 3.0  # standard deviations


class Change(NamedTuple):
    time: np.datetime64
    event: str  # the user's words
    target: int | None  # None for the instrument, and so for all targets


@dataclass(frozen=True)
class Offset:
    change: Change
    target: int
    cycle: int  # the first after the change
    size: Floats  # of the three readings
    std: Floats


def _jump(values: Floats, seconds: Floats, cycle: int, noise: float) -> tuple[float, float]:
    """The size of a jump that leads to `cycle`, and its standard deviation. The target may be creeping."""
    present = np.flatnonzero(np.isfinite(values))
    before, after = present[present < cycle], present[present >= cycle]
    if not len(before) or not len(after):
        return 0.0, 0.0
    for side in _SIDES:
        used = np.concatenate([before[-side:], after[:side]])
        time = (seconds[used] - seconds[cycle]) / max(np.ptp(seconds[used]), 1e-3)
        design, y = np.stack([used >= cycle, np.ones(len(used)), time], axis=1), values[used] / noise
        fit = adjust(design[:, :2], y, sigma=1.0, method="l1+l2")
        if len(used) > 5:
            sloping = adjust(design, y, sigma=1.0, method="l1+l2")
            fit = sloping if abs(sloping.parameters[2]) > _CLEAR_SLOPE * sloping.parameter_std[2] else fit
        if robust_std(fit.residuals) < _FITS:
            break
    least = np.sqrt(1 / len(before[-side:]) + 1 / len(after[:side]))
    return noise * float(fit.parameters[0]), noise * float(np.fmax(fit.parameter_std[0], least))


def _corrected(record: Record, changed: Sequence[int]) -> Floats:
    """The changes of the readings, less the corrections from the references that were not touched."""
    named = datum_candidates(record)
    others = [i for i in range(len(record.targets)) if i not in changed]
    points = [i for i in named if i not in changed] or (others if named else []) or named
    if not points:
        return record.changes
    values = record.changes[:, points] / record.gain[points]
    offsets = np.nan_to_num(np.stack([alignment(values[..., b]) for b in range(3)], axis=1))
    return np.asarray(record.changes - record.gain * median(values - offsets, axis=1)[:, None])


def first_cycle(record: Record, change: Change) -> int:
    return int(np.searchsorted(record.cycles.cycle_time, change.time))


def remove_offsets(record: Record, changes: Sequence[Change]) -> tuple[Record, list[Offset]]:
    """A change gets no offset for a target that was not measured both before and after it."""
    found, everyone = [], range(len(record.targets))
    for change in sorted(changes, key=lambda each: each.time):
        nearby = [
            each
            for each in changes
            if abs(first_cycle(record, each) - first_cycle(record, change)) < _SIDES[0]
        ]
        corrected = _corrected(
            record, [i for each in nearby for i in ([each.target] if each.target is not None else everyone)]
        )
        readings = record.changes.copy()
        for target in everyone if change.target is None else [change.target]:
            time, seconds = record.cycles.time[:, target], record.cycles.seconds[:, target]
            cycle, seen = (
                int(np.searchsorted(time, change.time)),
                record.seen[:, target],
            )
            if not (seen[:cycle].any() and seen[cycle:].any()):
                continue
            later = [
                each.time for each in changes if each.target == change.target and each.time > time[cycle]
            ]
            end = int(np.searchsorted(time, min(later))) if later else len(time)
            size, std = np.zeros((2, 3))
            for b, precision in enumerate(record.precisions):
                values = corrected[:, target, b]
                noise = precision.settle(white_noise(values, seconds))
                size[b], std[b] = _jump(values[:end], seconds, cycle, noise)
            readings[cycle:, target] -= size
            found.append(Offset(change, target, cycle, size, std))
        record = replace(record, changes=readings)
    return record, found


def offset_std(record: Record, offsets: Sequence[Offset]) -> Floats:
    """(cycles, targets, 3): what the offsets' errors add to the readings after them."""
    variance = np.zeros(record.changes.shape)
    for each in offsets:
        variance[each.cycle :, each.target] += each.std**2
    return np.sqrt(variance)
