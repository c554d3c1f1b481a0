"""A cycle that dominates a record, such as a structure's daily one. A fit would take it for coloured noise."""

import math
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats
from geokalman.errors import InputError
from geokalman.estimation.block_means import on_grid

_FEWEST_PERIODS, _FEWEST_EPOCHS = 5, 48
_SHORTEST_PERIOD = 6  # epochs
_DOMINANT = 0.5  # of the variance about a straight line; coloured noise spreads over many frequencies
_PADDING = 16
_HARMONICS = 3


class Cycle(NamedTuple):
    period: float
    amplitude: float
    values: Floats  # at every epoch, with its overtones


def dominant_cycle(y: Floats, seconds: Floats) -> Cycle | None:
    from scipy.fft import next_fast_len, rfft

    present = ~np.isnan(y)
    if present.sum() < _FEWEST_EPOCHS:
        return None
    line = np.polynomial.Polynomial.fit(seconds[present], y[present], 1)
    residuals = y - line(seconds)
    try:
        grid, step = on_grid(residuals, seconds)
    except InputError:
        return None
    grid, total = np.nan_to_num(grid), float(np.nansum(residuals**2))

    def strongest(size: int) -> tuple[float, float]:
        """The share of the variance in the strongest line, and its period."""
        lowest = math.ceil(_FEWEST_PERIODS * size / len(grid))
        power = np.abs(rfft(grid, size)[lowest : size // _SHORTEST_PERIOD + 1]) ** 2
        return 2 * power.max() / present.sum() / total, step * size / (lowest + int(power.argmax()))

    # The coarse spectrum can miss a line by a fifth, and is enough to pass over most records.
    if not total or strongest(next_fast_len(2 * len(grid)))[0] < 0.7 * _DOMINANT:
        return None
    share, period = strongest(next_fast_len(_PADDING * len(grid)))
    if share < _DOMINANT:
        return None
    orders = np.arange(1, 1 + min(_HARMONICS, int(period / step / 3)))
    angles = 2 * np.pi / period * np.outer(seconds, orders)
    design = np.hstack([np.cos(angles), np.sin(angles)])
    coefficients = np.linalg.lstsq(design[present], residuals[present])[0]
    return Cycle(period, math.hypot(coefficients[0], coefficients[len(orders)]), design @ coefficients)
