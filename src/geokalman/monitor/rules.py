"""When a movement raises attention or an alarm, and when they clear.

The level is the median of the latest window of epochs. A blunder fills less than half of a window.

- Attention: the level is beyond a limit, or the filter's estimate has been so for longer than a blunder lasts.
- Alarm: the level is surely beyond a limit. It is beyond it by a margin, or has been so for long, or got there
  by a step.
- Both clear when the level and the estimate have been well inside every limit for a while, or just inside for much
  longer.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman.monitor import thresholds
from geokalman.monitor.alarms import Latches, Record, record, rounded
from geokalman.monitor.limits import Limit


class Quantity(NamedTuple):
    """The displacement or the velocity of a point. Arrays are (epochs, axes), unless they say otherwise."""

    time: Integers  # (epochs,)
    level: Floats
    noise: Floats  # the standard deviation that the level is held against
    estimate: Floats  # the filter's
    std: Floats  # of that
    radius: Floats  # of the influences
    jumps: Floats  # the innovations that the gate held back, else zero
    complete: Booleans  # (epochs,): every axis has a live value. Other epochs clear nothing
    disputed: Booleans  # (epochs,): the references disagree, which clears nothing either

    def part(self, epochs: Any) -> "Quantity":
        return Quantity._make(array[epochs] for array in self)


def _length(vectors: Floats, axes: Any = slice(None)) -> Floats:
    return np.asarray(np.linalg.norm(vectors[:, axes], axis=1))


def _along(level: Floats, noise: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """The standard deviation and the radius in the direction of the level."""
    direction = np.abs(level) / np.maximum(_length(level), 1e-300)[:, None]
    return _length(direction * noise), (direction * radius).sum(axis=1)


def _alarm_size(limit: float, noise: Any, radius: Any) -> Any:
    """The level that raises an alarm at once."""
    margin = np.minimum(thresholds.MARGIN * noise, thresholds.MOST_MARGIN * limit)
    return np.maximum(limit + margin, noise_size(noise, radius))


def noise_size(noise: Any, radius: Any) -> Any:
    """The level that noise and influences cannot explain."""
    return thresholds.MORE_THAN_NOISE * noise + radius


def forget_limits(latches: Latches) -> None:
    """After a change of limits, the time spent beyond or inside the old ones counts no longer."""
    latches.runs = {
        name: run for name, run in latches.runs.items() if not name.endswith(("beyond", "inside"))
    }


class Judge:
    """Holds some epochs of one point against its limits. Each change comes with the index of its epoch."""

    def __init__(
        self, latches: Latches, target: str, axes: Sequence[str], blunder: int, seen: Quantity
    ) -> None:
        self._latches, self._target, self._axes, self._seen = latches, target, axes, seen
        self._blunder, self._window = blunder, 2 * blunder + 1  # in epochs

    def displacement(self, limits: Sequence[Limit]) -> list[tuple[int, Record]]:
        limits = [limit for limit in limits if any(limit.covers(self._axes))]
        upper, lower = [each for each in limits if not each.warns], [each for each in limits if each.warns]
        changes, alarm = [], np.full(len(self._seen.time), "displacement" in self._latches.standing)
        if upper:
            sure = np.array([self._surely_beyond(limit) for limit in upper])
            describe = partial(self._describe, "displacement", upper, sure)
            changes = self._latches.follow(
                "displacement", np.asarray(sure.any(axis=0)), self._back("upper", upper), describe
            )
        for k, made in changes:
            alarm[k:] = made["event"] == "raised"
        back = self._back("all", limits)
        for name, own in (("warning", lower), ("attention", upper)):
            if own:
                beyond = np.array([self._beyond(limit) for limit in own])
                describe = partial(self._describe, "attention", own, beyond)
                changes += self._latches.follow(name, beyond.any(axis=0) & ~alarm, back, describe)
        return changes

    def velocity(self, size: float) -> list[tuple[int, Record]]:
        """It is averaged until its limit stands clear of the noise, so it needs no margin and no attention."""
        seen, limits = self._seen, [Limit("max_displacement", size)]
        speed = _length(seen.level)
        beyond = (speed > size) & (speed > noise_size(*_along(seen.level, seen.noise, seen.radius)))
        sure = self._latches.epochs_in_a_row("velocity beyond", beyond) > self._blunder
        describe = partial(self._describe, "velocity", limits, sure[None])
        return self._latches.follow("velocity", sure, self._back("velocity", limits), describe)

    def _beyond(self, limit: Limit) -> Booleans:
        seen, axes = self._seen, limit.covers(self._axes)
        estimated = _length(seen.estimate, axes) > limit.size
        for_a_while = self._latches.epochs_in_a_row(f"{limit.name} estimated", estimated) > self._blunder
        return np.asarray((_length(seen.level, axes) > limit.size) | for_a_while)

    def _surely_beyond(self, limit: Limit) -> Booleans:
        seen, axes = self._seen, limit.covers(self._axes)
        level = _length(seen.level, axes)
        noise, radius = _along(seen.level[:, axes], seen.noise[:, axes], seen.radius[:, axes])
        beyond = level > limit.size
        by_a_margin = level > _alarm_size(limit.size, noise, radius)
        for_long = (
            self._latches.epochs_in_a_row(f"{limit.name} beyond", beyond) > thresholds.LONG * self._window
        )
        more_than_noise = level > noise_size(noise, radius)
        by_a_step = beyond & self._just_stepped(limit) & (level > radius)
        return np.asarray(by_a_margin | (for_long & more_than_noise) | by_a_step)

    def _just_stepped(self, limit: Limit) -> Booleans:
        """Within the window, the epochs jumped by more than the limit and stayed. Slow noise does not do that."""
        jumped = (_length(self._seen.jumps, limit.covers(self._axes)) > limit.size) & ~self._seen.disputed
        stayed = self._latches.epochs_in_a_row(f"{limit.name} jumped", jumped) >= max(self._blunder, 1)
        self._latches.runs.setdefault(f"{limit.name} since step", self._window)
        since = self._latches.epochs_in_a_row(f"{limit.name} since step", ~stayed)
        return (since > 0) & (since < self._window)

    def _back(self, name: str, limits: Sequence[Limit]) -> Booleans:
        seen, share = self._seen, np.zeros(len(self._seen.time))
        for limit in limits:
            for values in (seen.level, seen.estimate):
                share = np.maximum(share, _length(values, limit.covers(self._axes)) / limit.size)
        share = np.where(seen.disputed, np.inf, share)[seen.complete]
        well_inside = self._latches.epochs_in_a_row(
            f"{name} back well inside", share < thresholds.WELL_INSIDE
        )
        inside = self._latches.epochs_in_a_row(f"{name} back inside", share < 1)
        a_while = max(thresholds.CALM * self._window, thresholds.CALM_EPOCHS)
        back = np.zeros(len(seen.time), dtype=bool)
        back[seen.complete] = (well_inside >= a_while) | (inside >= thresholds.LONG_INSIDE * self._window)
        return back

    def _describe(self, kind: str, limits: Sequence[Limit], passed: Booleans, k: int, raised: bool) -> Record:
        """The record names the limit that is passed by most, or that is nearest."""
        seen = self._seen

        def length(values: Floats, limit: Limit) -> float:
            return float(np.linalg.norm(values[k, limit.covers(self._axes)]))

        candidates = [limit for limit, each in zip(limits, passed, strict=True) if each[k] or not raised]
        limit = max(candidates, key=lambda each: length(seen.level, each) / each.size)
        values = seen.estimate if raised and length(seen.level, limit) <= limit.size else seen.level
        axes = {
            name: {
                "value": rounded(values[k, i]),
                "std": rounded(seen.std[k, i]),
                "radius": rounded(seen.radius[k, i]),
            }
            for i, name in enumerate(self._axes)
        }
        made = record(
            int(seen.time[k]), self._target, kind, raised, length(values, limit), limit.size, axes=axes
        )
        if limit.part != "whole":
            made["part"] = limit.part
        if limit.warns:
            made["warning"] = True
        if seen.disputed[k]:
            made["disputed"] = True
        return made
