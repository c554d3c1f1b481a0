"""Displacements cycle by cycle, against a baseline that is fixed once. Nothing here looks ahead.

    baseline = make_baseline(first_shots, references)      # plain JSON types
    count = complete_shots(baseline, waiting)              # `waiting` begins with a cycle's first shot
    done = displacements(baseline, waiting.select(slice(count)))

The results do not depend on how the shots are cut into such chunks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats, Times
from geokalman.errors import InputError
from geokalman.formats.shots import Shots
from geokalman.stats.robust import median
from geokalman.survey import cycles as cycling
from geokalman.survey import geometry
from geokalman.survey.cycles import Pointings, Programme
from geokalman.survey.datum import applied_gains, find_datum, lone_reference_std, solve_cycles
from geokalman.survey.live_station import LiveStation, learn_station
from geokalman.survey.record import make_record, with_weather
from geokalman.survey.scatter import white_noise
from geokalman.survey.station import find_station

BASELINE_VERSION = 1


@dataclass(frozen=True)
class LiveCycles:
    """Arrays begin (cycles, targets), with the targets in the baseline's order."""

    targets: Sequence[str]
    time: Times  # of the target's own shots; the cycle's if it has none
    cycle_time: Times  # (cycles,)
    displacement: Floats  # east, north, up; NaN if a reading is missing, or no reference gave its correction
    std: (
        Floats  # of this cycle's noise and its corrections; the error of the zero is a constant, and left out
    )
    corrections: Floats  # (cycles, 3): orientation in radians, coefficient of refraction, scale
    rejected_reference: Booleans  # a reference that the others outvoted
    disputed: Booleans  # (cycles,): two references disagree, so their mean is used with a wide `std`
    unknown_targets: Sequence[str]  # their shots were passed over


def make_baseline(shots: Shots, references: Sequence[str] = (), **options: Any) -> dict[str, Any]:
    """Fix the zero readings, the references and the precisions. The options are those of `make_record`.

    Precisions are estimated from 12 cycles on, and 24 or more are better. A target's zero is its median
    position over these cycles. "references" are those that hold the datum, without the "moved_references".
    """
    _, record = find_station(make_record(shots, references, **options))
    datum = find_datum(record)
    datum_points, count = list(datum.datum_points), len(record.changes)
    corrections = [block.solved.value for block in datum.blocks] or [np.zeros(count)] * 3
    gain = applied_gains(record, datum_points, corrections)
    corrected = record.changes - np.where(gain == 0, 0.0, gain * np.stack(corrections, axis=1)[:, None])
    zero, std = record.zero + np.nan_to_num(median(corrected)), np.empty_like(record.zero)
    for b, precision in enumerate(record.precisions):
        series = zip(
            corrected[..., b].T, record.cycles.seconds.T, record.cycles.spread[..., b].T, strict=True
        )
        total = np.array([white_noise(*each) for each in series])
        shared = np.zeros(len(total))
        if datum_points:
            block = datum.blocks[b]
            reference_std = block.std
            if len(datum_points) == 1:
                reference_std = np.array([lone_reference_std(record, datum_points[0], block, b)])
            shared = gain[:, b] ** 2 / ((gain[datum_points, b] / reference_std) ** 2).sum()
        own = np.sqrt(np.maximum(total**2 - shared, total**2 / 4))
        # A few cycles give a rough figure, so no target is taken to be much better than the usual one.
        own = np.maximum(own, median(np.delete(own, datum_points) if len(datum_points) < len(own) else own))
        std[:, b] = [precision.settle(each) for each in own]
        if datum_points:
            zero[datum_points, b], std[datum_points, b] = (
                record.zero[datum_points, b] + block.zero,
                reference_std,
            )
    station = (
        {"station": learn_station(record, datum_points, np.stack(corrections, axis=1))}
        if datum_points
        else {}
    )
    return station | {
        "version": BASELINE_VERSION,
        "cycles": count,
        "targets": list(record.targets),
        "references": [record.targets[i] for i in datum_points],
        "moved_references": [record.targets[i] for i in datum.moved],
        "pause_s": record.programme.pause,
        "usual_shots": list(record.programme.usual),
        "rests": record.programme.rests,
        "atmosphere": record.atmosphere,
        "face_errors": record.face_errors.tolist(),
        "zero": zero.tolist(),
        "gain": gain.tolist(),
        "std": std.tolist(),
    }


def _programme(baseline: Mapping[str, Any]) -> Programme:
    if baseline.get("version") != BASELINE_VERSION:
        raise InputError(
            "The site's baseline was written by another version of geokalman. Start a new state."
        )
    return Programme(baseline["pause_s"], baseline["usual_shots"], baseline.get("rests", False))


def complete_shots(baseline: Mapping[str, Any], shots: Shots, now: np.datetime64 | None = None) -> int:
    """How many of these shots, which are in order of time, form complete cycles.

    The last cycle is complete once it has all its usual shots, or if the robot has paused until `now`.
    """
    programme, known = _programme(baseline), np.flatnonzero(np.isin(shots.target, baseline["targets"]))
    if not len(known):
        return len(shots)
    cycle, full, _ = cycling.number_cycles(Pointings.of(shots.select(known), baseline["targets"]), programme)
    latest = shots.time[-1] if now is None else max(now, shots.time[-1])
    if full or (latest - shots.time[known[-1]]) / np.timedelta64(1, "s") > programme.pause:
        return len(shots)
    return int(known[np.searchsorted(cycle, cycle[-1])])


def last_cycle_start(baseline: Mapping[str, Any], shots: Shots) -> int:
    """The first shot of the last cycle. All shots must be to the baseline's targets."""
    cycle = cycling.number_cycles(Pointings.of(shots, baseline["targets"]), _programme(baseline)).cycle
    return int(np.searchsorted(cycle, cycle[-1])) if len(cycle) else 0


def displacements(
    baseline: Mapping[str, Any], shots: Shots, memory: dict[str, Any] | None = None, done: int = 0
) -> LiveCycles:
    """Each target's displacement in some complete cycles.

    A reference is measured against the other references, without those that were outvoted. A repeated shot
    that comes when its cycle is already full is passed over.

    With a `memory`, which is updated in place, the station's own movement is followed and taken off. The first
    `done` shots were in an earlier call, and only tell where the next cycle begins.
    """
    programme, targets = _programme(baseline), baseline["targets"]
    known = np.isin(shots.target, targets)
    unknown, shots = cycling.target_names(shots.select(~known)), shots.select(known)
    numbering = cycling.number_cycles(Pointings.of(shots, targets), programme)
    fresh = ~numbering.late & (np.arange(len(shots)) >= done)
    shots, cycle = shots.select(fresh), np.unique(numbering.cycle[fresh], return_inverse=True)[1]
    if not len(shots):
        time, none = np.empty((0, len(targets)), "datetime64[ns]"), np.empty((0, len(targets), 3))
        flags = np.zeros(time.shape, dtype=bool)
        return LiveCycles(targets, time, time[:, 0], none, none, none[:, 0], flags, flags[:, 0], unknown)
    zero, gain, std, errors = (np.array(baseline[key]) for key in ("zero", "gain", "std", "face_errors"))
    datum_points = [targets.index(name) for name in baseline["references"]]
    pointings = Pointings.of(shots, targets)
    pointings = with_weather(pointings, shots) if baseline["atmosphere"] else pointings
    cycles = cycling.reduce_cycles(pointings, cycle, programme, errors)

    changes, variances = geometry.cycle_changes(cycles.readings, zero), (std * cycles.spread) ** 2
    of_station = np.zeros(changes.shape)
    if memory is not None:
        seconds = cycles.cycle_time.astype("datetime64[s]").astype(float)
        effects, of_station = LiveStation.of(baseline).follow(changes, seconds, memory)
        changes = changes - effects
    corrections = np.zeros((len(changes), 3))
    rejected, disputed = np.zeros(changes.shape[:2], dtype=bool), np.zeros(len(changes), dtype=bool)
    for b in range(3) if datum_points else ():
        values, noise = (
            changes[:, datum_points, b] / gain[datum_points, b],
            variances[:, datum_points, b] / gain[datum_points, b] ** 2,
        )
        solved = solve_cycles(values, noise)
        value, variance = (
            np.repeat(each[:, None], len(targets), axis=1) for each in (solved.value, solved.variance)
        )
        agreed = np.where(solved.used, values, np.nan)
        for column, target in enumerate(datum_points if len(datum_points) > 1 else ()):
            others = solve_cycles(np.delete(agreed, column, axis=1), np.delete(noise, column, axis=1))
            value[:, target], variance[:, target] = others.value, others.variance
        changes[..., b] -= np.where(gain[:, b] == 0, 0.0, gain[:, b] * value)
        variances[..., b] += np.where(gain[:, b] == 0, 0.0, gain[:, b] ** 2 * variance)
        corrections[:, b] = solved.value
        rejected[:, datum_points] |= ~solved.used & ~np.isnan(values)
        disputed |= solved.disputed
    changes[np.isnan(changes).any(axis=2)] = np.nan
    moved = geometry.displacement(zero, changes)
    moved_std = geometry.displacement_std(zero + changes, np.sqrt(variances + of_station))
    return LiveCycles(
        targets, cycles.time, cycles.cycle_time, moved, moved_std, corrections, rejected, disputed, unknown
    )
