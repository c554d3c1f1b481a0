"""The speed of a target that accelerates at the end of the record, where a smoother's rate lags behind.

The speed is a constant plus a part that grows as 1 / (time left), as that of a failing slope does. With much time
left, that is a steady acceleration.
"""

from dataclasses import dataclass

import numpy as np

from geokalman._typing import Floats

_WINDOWS = (192, 96, 48, 24, 12)  # cycles. The longest that fits is taken
_TIMES_LEFT, _MOST_KINKS = 120, 48
_FITS = 1.6  # the mean square of the residuals, in units of the noise
_BEATS_LINE, _BEATS_KINK = 40.0, 6.0  # χ²
_FASTER = 1.2  # the least factor by which the speed must have grown


@dataclass(frozen=True)
class Acceleration:
    """Over the last cycles that were given."""

    speed: Floats
    speed_std: Floats


def _fit(time: Floats, y: Floats, curves: Floats) -> tuple[Floats, Floats, Floats]:
    """A line plus each of the curves: the χ², the coefficients of time and curve, and their covariance."""
    design = np.stack(np.broadcast_arrays(1.0, time, curves), axis=-1)
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ y
    squares = ((y - np.einsum("cki,ci->ck", design, coefficients)) ** 2).sum(axis=1)
    return squares, coefficients[:, 1:], (inverse @ inverse.swapaxes(1, 2))[:, 1:, 1:]


def find_acceleration(seconds: Floats, distance: Floats, noise: float) -> Acceleration | None:
    """From the distances that a target has gone along its way. None unless its speed is clearly still growing."""
    for count in sorted({min(each, len(seconds)) for each in _WINDOWS if len(seconds) >= _WINDOWS[-1]})[::-1]:
        span = max(seconds[-1] - seconds[-count], 1e-3)
        time, y = (seconds[-count:] - seconds[-1]) / span, (distance[-count:] - distance[-1]) / noise
        left = np.geomspace(0.5 / count, 10, _TIMES_LEFT)[:, None] - time
        squares, coefficients, covariance = _fit(time, y, -np.log(left))
        if squares.min() > _FITS * count:
            continue
        kinks = time[1 : -1 : 1 + count // _MOST_KINKS, None]
        line = ((y - np.polyval(np.polyfit(time, y, 1), time)) ** 2).sum()
        kinked = _fit(time, y, np.maximum(time - kinks, 0))[0].min()
        if line - squares.min() < _BEATS_LINE or kinked - squares.min() < _BEATS_KINK:
            return None
        # The time left is vague, so all its values count by their likelihood.
        weights = np.exp((squares.min() - squares) / 2)
        weights /= weights.sum()
        slopes = np.stack(np.broadcast_arrays(1.0, 1 / left), axis=-1)
        speeds = np.einsum("cki,ci->ck", slopes, coefficients)
        speed = weights @ speeds
        variance = weights @ (
            np.einsum("cki,cij,ckj->ck", slopes, covariance, slopes) + (speeds - speed) ** 2
        )
        if speed[-1] < _FASTER * abs(speed[0]):
            return None
        return Acceleration(speed * noise / span, np.sqrt(variance) * noise / span)
    return None
