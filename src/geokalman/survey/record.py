"""A site's record: its shots, checked and reduced to cycles."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.errors import InputError
from geokalman.formats.shots import Shots
from geokalman.stats.robust import MAD_TO_STD, median, robust_std
from geokalman.survey import cycles as cycling
from geokalman.survey.atmosphere import weather_factor
from geokalman.survey.cycles import Cycles, Pointings, Programme
from geokalman.survey.geometry import DISTANCE, ZENITH, cycle_changes, gains
from geokalman.survey.scatter import FEWEST_TO_FIT, daily_noise

_USUAL_STD = (4.85e-6, 4.85e-6, 1e-3)  # 1" and 1 mm, for a record that is too short to show its noise
_ENOUGH_TARGETS = 5
_LEAST_STD = (1e-7, 1e-7, 1e-5)
_COARSEST_DIGIT = (2e-5, 2e-5, 1e-3)


@dataclass(frozen=True)
class Precision:
    """What is known beforehand about the standard deviation of one kind of reading."""

    usual: float
    least: float  # rounding alone gives this
    fixed: bool = False

    def settle(self, estimate: float) -> float:
        return self.usual if self.fixed or np.isnan(estimate) else max(estimate, self.least)


@dataclass(frozen=True)
class Record:
    targets: Sequence[str]
    references: Sequence[int]  # as named by the user
    programme: Programme
    face_errors: Floats
    atmosphere: bool  # whether the distances were corrected for the weather
    cycles: Cycles
    zero: Floats  # (targets, 3): approximate first readings
    changes: Floats  # (cycles, targets, 3): the readings minus those
    gain: Floats  # (targets, 3): how each reading follows its correction
    level_zenith: bool  # whether all zenith angles drift alike, whatever their distance
    precisions: Sequence[Precision]
    wrong_prisms: Counter[tuple[str, str]]  # by (aimed at, hit)
    twins: Sequence[tuple[str, str]]
    unusable: Sequence[str]  # targets that never had all three readings

    @cached_property
    def seen(self) -> Booleans:
        """(cycles, targets): all three readings were measured."""
        return np.asarray(np.isfinite(self.changes).all(axis=2))


def check_references(references: Sequence[str], targets: Sequence[str]) -> None:
    for name in references:
        if name not in targets:
            raise InputError(
                f"There is no target {name!r} to take as a reference. "
                f"The targets are: {', '.join(dict.fromkeys(targets))}."
            )


def make_record(
    shots: Shots,
    references: Sequence[str],
    *,
    atmosphere: bool | None = None,
    angle_std: float | None = None,
    distance_std: float | None = None,
) -> Record:
    shots = cycling.timed(shots)
    every = cycling.target_names(shots)
    check_references(references, every)
    whole = np.isfinite(shots.direction) & np.isfinite(shots.zenith) & (shots.distance > 0)
    measured = set(shots.target[whole].tolist())
    targets, unusable = (
        [name for name in every if name in measured],
        [name for name in every if name not in measured],
    )
    if not targets:
        raise InputError(
            "No shot has a direction, a zenith angle and a distance, so there are no coordinates."
        )
    for name in set(references) & set(unusable):
        raise InputError(f"The reference {name!r} has no shot with both angles and a distance. Name another.")
    shots = shots.select(np.isin(shots.target, targets)) if unusable else shots
    chosen = [targets.index(name) for name in dict.fromkeys(references)]

    pointings = Pointings.of(shots, targets)
    programme = cycling.learn_programme(pointings, len(targets))
    cycle = cycling.number_cycles(pointings, programme).cycle
    errors = cycling.face_errors(pointings, cycle, len(targets))
    cycles = cycling.reduce_cycles(pointings, cycle, programme, errors)
    precisions = precisions_of(pointings, (angle_std, angle_std, distance_std))

    hit = cycling.wrong_prisms(pointings, cycle, cycles)
    if (hit >= 0).any():
        pointings = replace(pointings, readings=np.where(hit[:, None] >= 0, np.nan, pointings.readings))
        cycles = cycling.reduce_cycles(pointings, cycle, programme, errors)

    if atmosphere and weather_factor(shots) is None:
        raise InputError("--atmosphere needs the temperature and the pressure, and the input lacks them.")
    if atmosphere is not False and weather_factor(shots) is not None:
        corrected = cycling.reduce_cycles(with_weather(pointings, shots), cycle, programme, errors)
        atmosphere = atmosphere or _steadier(corrected, cycles, chosen or range(len(targets)))
        cycles = corrected if atmosphere else cycles

    zero = cycling.zero_readings(cycles.readings)
    changes, gain = cycle_changes(cycles.readings, zero), gains(zero)
    if level := _drift_alike(changes[..., ZENITH], gain[:, ZENITH]):
        gain[:, ZENITH] = gain[:, ZENITH].mean()
    if 1 < len(changes) < FEWEST_TO_FIT and len(targets) >= _ENOUGH_TARGETS:
        precisions = [
            _between_targets(each, changes[..., b], gain[:, b]) for b, each in enumerate(precisions)
        ]
    pairs = zip(pointings.target[hit >= 0], hit[hit >= 0], strict=True)
    return Record(
        targets=targets,
        references=chosen,
        programme=programme,
        face_errors=errors,
        atmosphere=bool(atmosphere),
        cycles=cycles,
        zero=zero,
        changes=changes,
        gain=gain,
        level_zenith=level,
        precisions=precisions,
        wrong_prisms=Counter((targets[aimed], targets[other]) for aimed, other in pairs),
        twins=[(targets[i], targets[j]) for i, j in cycling.twins(cycles)],
        unusable=unusable,
    )


def with_weather(pointings: Pointings, shots: Shots) -> Pointings:
    """Correct the distances. One that has no weather is dropped, since it would not be comparable."""
    factor, readings = weather_factor(shots), pointings.readings.copy()
    readings[:, DISTANCE] *= np.nan if factor is None else factor
    return replace(pointings, readings=readings)


def _between_targets(precision: Precision, changes: Floats, gain: Floats) -> Precision:
    """A few cycles cannot show one target's noise, but many targets can show that it is above the usual."""
    swings = np.diff(changes, axis=0)
    scatter = (
        MAD_TO_STD * median(np.abs(swings - gain * median(swings / gain, axis=1)[:, None]).ravel()) / 2**0.5
    )
    return (
        precision if precision.fixed else replace(precision, usual=float(np.fmax(precision.usual, scatter)))
    )


def _drift_alike(zeniths: Floats, gain: Floats) -> bool:
    """Refraction grows with the distance, and a drift of the vertical index does not. Which fits the targets?"""
    if len(zeniths) < 2 * FEWEST_TO_FIT or len(gain) < 2:
        return False
    lag = min(len(zeniths) // 8, 11)
    swings = (zeniths[lag:] - zeniths[:-lag])[:: 1 + len(zeniths) // 2000]
    swings = swings - median(swings)
    order = np.argsort(np.abs(gain))
    count, ratios = min(len(order) // 2, 6), []
    for near, far in product(order[:count], order[-count:]):  # a target that swings spoils only its own pairs
        alike, bent = (
            robust_std(swings[:, near] - share * swings[:, far], efficient=True) / np.hypot(1, share)
            for share in (1.0, gain[near] / gain[far])
        )
        ratios.append(alike / bent if bent > 0 else np.nan)
    return bool(median(np.array(ratios)) < 0.98 - 1 / np.sqrt(len(swings)))


def _steadier(corrected: Cycles, raw: Cycles, targets: Sequence[int]) -> bool:
    """A file seldom says whether its distances are corrected. If they are, correcting again adds scatter."""
    counts = [np.isfinite(each.readings[..., DISTANCE]).sum() for each in (corrected, raw)]
    after, before = (
        np.nansum([daily_noise(each.readings[:, i, DISTANCE], seconds[:, i]) for i in targets])
        for each, seconds in ((corrected, raw.seconds), (raw, raw.seconds))
    )
    return bool(counts[0] >= 0.9 * counts[1] and after < 0.95 * before)


def precisions_of(pointings: Pointings, given: Sequence[float | None]) -> list[Precision]:
    precisions = []
    for column, std in enumerate(given):
        steps = np.diff(np.unique(pointings.readings[:20000, column]))
        digit = np.min(steps[steps > 1e-10], initial=np.inf)
        rounding = digit / 12**0.5 if digit < 1.01 * _COARSEST_DIGIT[column] else 0.0
        precisions.append(
            Precision(std or _USUAL_STD[column], max(rounding, _LEAST_STD[column]), std is not None)
        )
    return precisions
