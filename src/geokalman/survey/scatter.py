"""Robust measures of scatter, for series with gaps, blunders, steps and trends."""

from typing import Any

import numpy as np

from geokalman._typing import Floats

FEWEST_TO_FIT = 12
"""With fewer values than this, noise is not estimated."""

_HALF_A_DAY = 43200.0


def median(values: Floats, axis: int = 0) -> Any:
    """The median of what is not NaN, and NaN without a warning where all is."""
    ordered = np.sort(values, axis=axis)
    count = (~np.isnan(values)).sum(axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, axis) for at in (np.maximum(count - 1, 0) // 2, count // 2))
    return ((low + high) / 2).squeeze(axis)


def robust_std(values: Floats) -> float:
    """The RMS about the median, without the tails. Unlike the MAD, it survives coarsely rounded values."""
    values = values[~np.isnan(values)]
    if not len(values):
        return float("nan")
    sizes = np.abs(values - np.median(values))
    std = float(np.quantile(sizes, 0.75)) / 1.15
    for _ in range(3):
        std = float(np.sqrt(np.mean(sizes[sizes <= 3.3 * std] ** 2))) / 0.994
    return std


def white_noise(values: Floats, seconds: Floats, spread: Floats | None = None) -> float:
    """The noise from cycle to cycle, seen against the line between each value's neighbours; NaN for too few.

    `spread` is a known factor on each value's noise.
    """
    present = ~np.isnan(values)
    y, t, s = values[present], seconds[present], np.ones(present.sum()) if spread is None else spread[present]
    if len(y) < FEWEST_TO_FIT:
        return float("nan")
    late = (t[1:-1] - t[:-2] + 1e-9) / (t[2:] - t[:-2] + 2e-9)
    off = y[1:-1] - (1 - late) * y[:-2] - late * y[2:]
    off /= np.sqrt(s[1:-1] ** 2 + ((1 - late) * s[:-2]) ** 2 + (late * s[2:]) ** 2)
    # A blunder spoils three of those, but only two plain differences.
    return min(robust_std(np.diff(y) / np.hypot(s[1:], s[:-1])), 1.1 * robust_std(off))


def wander(values: Floats, seconds: Floats) -> float:
    """What a series does over hours beyond its white noise; zero if there are too few values."""
    return float(np.sqrt(np.fmax(daily_noise(values, seconds) ** 2 - white_noise(values, seconds) ** 2, 0)))


def daily_noise(values: Floats, seconds: Floats) -> float:
    """The noise over lags of up to half a day, so that it includes what the weather does."""
    values, seconds = values[~np.isnan(values)], seconds[~np.isnan(values)]
    if len(values) < FEWEST_TO_FIT:
        return float("nan")
    longest = int(np.clip(_HALF_A_DAY / max(np.median(np.diff(seconds)), 1.0), 1, len(values) // 8))
    spreads = []
    for lag in {1, max(longest // 2, 1), longest}:
        change, span = values[lag:] - values[:-lag], seconds[lag:] - seconds[:-lag]
        rate = np.median(change / np.maximum(span, 1e-3))
        spreads.append(robust_std(change - rate * span))
    return float(max(spreads) / 2**0.5)
