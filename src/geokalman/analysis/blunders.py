"""A first look at a series, before there is a model: its gross blunders and its obvious jumps.

A wrong ambiguity fix leaves the track from one epoch to the next, and returns as abruptly. A real movement
stays, or comes and goes gradually. Both would spoil a fit, so they are found from the differences alone.
"""

from dataclasses import dataclass

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.stats.robust import MAD_TO_STD, robust_std

_ABRUPT = 8.0  # a change this many times the usual one
_SIDE = 15  # epochs that tell what is usual on one side of a change
_FEWEST_AT_END = 3  # a new level must have held so many epochs to count as a movement


@dataclass(frozen=True)
class FirstLook:
    blunders: Booleans
    jumps: dict[int, float]  # the size, by the first epoch after it


def _scattered(values: Floats, distance: float) -> bool:
    """Whether values that lie so far off the track are as far from each other, as no movement would leave them."""
    return len(values) > 1 and bool(np.median(np.abs(np.diff(values))) > 0.5 * distance)


def first_look(y: Floats, seconds: Floats, relative_std: Floats | None, longest: float) -> FirstLook:
    """Look at a series without gaps. An excursion that lasts up to `longest` seconds can be a blunder."""
    intervals = np.diff(seconds)
    rates, count = np.diff(y) / intervals, len(y)
    usual_interval = float(np.median(intervals))
    widening = np.sqrt(np.maximum(intervals / usual_interval, 1))
    if relative_std is not None:
        widening = widening * np.maximum(np.maximum(relative_std[1:], relative_std[:-1]), 1)
    floor = robust_std((rates - np.median(rates)) * intervals / widening)

    def innovation(k: int, side: slice) -> tuple[float, float, float]:
        """The change into epoch k beyond the drift on one side, the limit for it, and that drift."""
        if len(rates[side]) < _SIDE // 3:
            side = slice(None)
        drift = float(np.median(rates[side]))
        usual = MAD_TO_STD * float(np.median(np.abs(rates[side] - drift) * intervals[side] / widening[side]))
        spread = max(usual, floor)
        allowance = spread * max(widening[k - 1], intervals[k - 1] / usual_interval / np.sqrt(_SIDE))
        return float(y[k] - y[k - 1] - drift * intervals[k - 1]), _ABRUPT * allowance, drift

    def before(k: int) -> tuple[float, float, float]:
        return innovation(k, slice(max(k - 1 - _SIDE, 0), k - 1))

    def after(k: int) -> tuple[float, float, float]:
        return innovation(k, slice(k, k + _SIDE))

    blunders, jumps, resume = np.zeros(count, dtype=bool), {}, 0
    suspects = 1 + np.flatnonzero(
        np.abs(rates - np.median(rates)) * intervals > 0.5 * _ABRUPT * floor * widening
    )
    if len(suspects) > count // 3:  # the series moves fast, so look at the changes of its speed
        suspects = 1 + np.flatnonzero(
            np.abs(np.diff(rates, prepend=rates[0])) * intervals > 0.5 * _ABRUPT * floor
        )
    # A record can open inside a burst. One that holds a level looks like a step, so it must be over sooner.
    early = seconds - seconds[0] < longest
    for k in suspects[early[suspects - 1] & (suspects < count // 4)].tolist():
        (change, limit, _), level = after(k), np.median(y[: max(3 * k, int(early.sum()), _SIDE)])
        away = float(np.median(np.abs(y[:k] - level)))
        brief = seconds[k - 1] - seconds[0] < longest / 3 or _scattered(y[:k], away)
        if brief and abs(change) > limit and away > max(limit, 3 * abs(y[k] - level)):
            blunders[:k], resume = True, k + 1
    for k in suspects.tolist():
        if k < resume:
            continue
        change, limit, drift = before(k)
        if abs(change) <= limit:
            continue
        ends = suspects[(suspects > k) & (seconds[suspects - 1] - seconds[k] < longest)]
        for end in ends.tolist():
            back, back_limit, _ = after(end)
            away = np.abs(y[k:end] - y[k - 1] - drift * (seconds[k:end] - seconds[k - 1]))
            missed = min(
                abs(y[end] - y[k - 1] - rate * (seconds[end] - seconds[k - 1])) for rate in (0, drift)
            )
            tolerance = max(0.3 * float(np.median(away)), 0.5 * limit)
            stays = (
                np.abs(np.diff(y[end : end + _SIDE // 2 + 1]))
                < max(tolerance, back_limit) + abs(drift) * usual_interval
            )
            if abs(back) > back_limit and missed < tolerance and (stays.all() or end - k < _SIDE // 3):
                blunders[k:end], resume = True, end + 1
                break
        else:
            settles = abs(after(k)[0]) > after(k)[1]
            distance = float(np.median(np.abs(y[k:] - y[k - 1])))
            scattered = distance > limit and _scattered(y[k:], distance)
            if count - k < _FEWEST_AT_END or (scattered and seconds[-1] - seconds[k] < longest):
                blunders[k:], resume = True, count
            elif settles:
                jumps[k] = change
    return FirstLook(blunders, {k: size for k, size in jumps.items() if not blunders[k - 1]})
