"""Spells of shaking or fast movement in an otherwise calm record.

One level of process noise cannot serve both. Left alone, an earthquake would be rejected as a cloud of
outliers. A spell is followed if it is large and coherent from epoch to epoch, which bad noise is not.
"""

import numpy as np

from geokalman._typing import Floats
from geokalman.stats.robust import MAD_TO_STD, robust_std

_WINDOW = 21
_RESTLESS, _CALM = (
    3.0,
    1.5,
)  # the scatter of the innovations, relative to the record's, that opens and ends one
_LARGE = 8.0  # the range of a spell, in standard deviations of the noise
_COHERENT = 0.5
_LARGEST_SHARE = 0.25


def find_transients(y: Floats, standardised: Floats, noise_std: float) -> dict[int, float]:
    """The variance of the movement into each epoch of a spell, from a filter's standardised innovations."""
    from scipy.ndimage import median_filter, uniform_filter1d

    epochs = np.flatnonzero(np.isfinite(standardised))
    if len(epochs) < 10 * _WINDOW:
        return {}
    z = standardised[epochs]
    scatter = MAD_TO_STD * median_filter(np.abs(z), _WINDOW, mode="reflect") / max(robust_std(z), 0.3)
    edges = np.flatnonzero(np.diff(scatter > _CALM, prepend=False, append=False)).reshape(-1, 2)
    variances: dict[int, float] = {}
    for start, stop in edges[np.maximum.reduceat(scatter, edges[:, 0]) > _RESTLESS] if len(edges) else ():
        spell = epochs[max(start - _WINDOW // 2, 0) : stop + _WINDOW // 2]
        values = y[spell] - y[spell].mean()
        if np.ptp(values) > _LARGE * noise_std and values[1:] @ values[:-1] > _COHERENT * (values @ values):
            changes = uniform_filter1d(np.diff(values) ** 2, _WINDOW // 2, mode="nearest")
            variances |= zip(spell[1:].tolist(), np.maximum(changes, 0).tolist(), strict=True)
    return variances if len(variances) < _LARGEST_SHARE * len(epochs) else {}
