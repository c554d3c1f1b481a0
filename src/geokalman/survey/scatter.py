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


def white_noise(values: Floats) -> float:
    """The standard deviation of the noise from cycle to cycle, or NaN if there are too few values."""
    values = values[~np.isnan(values)]
    if len(values) < FEWEST_TO_FIT:
        return float("nan")
    return min(robust_std(np.diff(values)) / 2**0.5, 1.1 * robust_std(np.diff(values, 2)) / 6**0.5)


def daily_noise(values: Floats, seconds: Floats) -> float:
    """The same over lags of up to half a day, so that it includes what the weather does."""
    values, seconds = values[~np.isnan(values)], seconds[~np.isnan(values)]
    if len(values) < FEWEST_TO_FIT:
        return float("nan")
    longest = int(np.clip(_HALF_A_DAY / max(np.median(np.diff(seconds)), 1.0), 1, len(values) // 8))
    spreads = []
    for lag in {1, max(longest // 2, 1), longest}:
        change, span = values[lag:] - values[:-lag], seconds[lag:] - seconds[:-lag]
        rate = np.median(change) / max(np.median(span), 1.0)
        spreads.append(robust_std(change - rate * span))
    return float(max(spreads) / 2**0.5)
