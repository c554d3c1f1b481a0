"""A simulation of Kuhlmann's crank experiment: an antenna is raised in small steps, under coloured noise."""

import numpy as np

from geokalman._typing import Floats
from geokalman.estimation.simulation import simulate
from geokalman.formats.series import POSITION, Origin, Series
from geokalman.models.terms import GaussMarkov, WhiteNoise

_RATE, _MINUTES = 5, 70
RISE, _EVERY = 0.0032, 120  # metres and seconds
_WHITE, _COLOURED, _ALPHA = 0.0043, 0.0125, 0.005  # the paper's height noise
_HORIZONTAL = 0.5  # of that


def crank_experiment(seed: int) -> tuple[Series, Floats]:
    """The simulated series and its truth."""
    epochs, share = _RATE * 60 * _MINUTES, np.array([_HORIZONTAL, _HORIZONTAL, 1])
    noise = GaussMarkov(_COLOURED * share, _ALPHA) + WhiteNoise(_WHITE * share)
    truth = np.outer(RISE * (np.arange(epochs) // (_RATE * _EVERY)), [0, 0, 1])
    series = Series(
        time=np.datetime64("2003-01-01T10:00", "ns")
        + np.arange(epochs) * np.timedelta64(1000 // _RATE, "ms"),
        values=truth + simulate(noise, epochs, dt=1 / _RATE, seed=seed).observations,
        channels=POSITION,
        origin=Origin("local", (0.0, 0.0, 0.0)),
        name="Simulated crank experiment",
        format="simulated",
    )
    return series, truth
