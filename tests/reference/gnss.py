"""Simulated GNSS records with the traits of real ones, and the movements that are added to them."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

import geokalman as gk
from geokalman.formats.series import POSITION, Origin

EPOCHS = 2400
LEVELS = np.array([1.0, 1.2, 2.5])  # east, north and up
MOVEMENTS = {
    "step": lambda u: 1.0 * (u >= 0.55),
    "ramp": lambda u: u,
    "slip": lambda u: 1 / (1 + np.exp((0.4 - u) / 0.01)),
    "late creep": lambda u: np.clip((u - 0.6) / 0.4, 0, 1) ** 1.5,
    "swing": lambda u: np.sin(np.pi * u) ** 3,
    "passing load": lambda u: 1.0 * ((u > 0.3) & (u < 0.48)),
    "two slips": lambda u: 1 / (1 + np.exp((0.3 - u) / 0.005)) + 1 / (1 + np.exp((0.7 - u) / 0.01)),
}


def _decaying(shocks, time):
    return lfilter([1.0], [1.0, -np.exp(-1 / time)], shocks, axis=0)


def _markov(rng, time, epochs=EPOCHS):
    shocks = rng.standard_normal((epochs, 3))
    shocks[1:] *= np.sqrt(-np.expm1(-2 / time))
    return _decaying(shocks, time)


def _flicker(rng):
    """1.5 mm of white noise, and 1.5 mm at each of three time scales."""
    return 0.0015 * (rng.standard_normal((EPOCHS, 3)) + sum(_markov(rng, time) for time in (5, 40, 300)))


def _jumps(rng):
    """Satellites rise and set: the position jumps by up to ten times the change between epochs, and comes back."""
    shocks = (rng.random((EPOCHS, 1)) < 4 / EPOCHS) * rng.uniform(-0.012, 0.012, (EPOCHS, 3))
    return _flicker(rng) + _decaying(shocks, 60)


def _smooth(rng):
    return _decaying(_decaying(_flicker(rng), 10), 10) / 110


def _changing(rng):
    return _flicker(rng) * np.exp(0.5 * _markov(rng, 300)[:, :1])


def _slow(rng):
    return _flicker(rng) + 0.004 * _markov(rng, 3 * EPOCHS)


def _converging(rng):
    return _flicker(rng) + rng.normal(0, 0.15, 3) * np.exp(-np.arange(EPOCHS) / 60)[:, None]


def _rounded(rng):
    step = np.array([0.013, 0.018, 0.1]) / LEVELS
    offset = rng.random(3)
    return step * (np.round(_flicker(rng) / step + offset) - offset)


TRAITS = {
    "ordinary": _flicker,
    "jumps that decay": _jumps,
    "smoothed": _smooth,
    "changing size": _changing,
    "slower than the record": _slow,
    "converging": _converging,
    "rounded": _rounded,
}


def record(trait, seed):
    """A fixed antenna: 40 minutes of fixed RTK at 1 Hz."""
    return gk.Series(
        time=np.datetime64("2024-05-01", "ns") + np.arange(EPOCHS) * np.timedelta64(1, "s"),
        values=LEVELS * TRAITS[trait](np.random.default_rng(seed)),
        channels=POSITION,
        origin=Origin("local", (0.0, 0.0, 0.0)),
        quality=np.full(EPOCHS, gk.Quality.FIXED, dtype=np.int8),
        name="simulated",
    )


def moving(series, movement, times=8.0):
    """With a movement in east of so many times that axis' scatter, and its truth."""
    truth = (
        times * max(series.values[:, 0].std(), 0.002) * MOVEMENTS[movement](np.linspace(0, 1, len(series)))
    )
    return replace(series, values=series.values + np.outer(truth, [1, 0, 0])), truth


def share_in_band(result, truth, axis="east"):
    return np.mean(np.abs(result.table[f"{axis}_m"] - truth) <= 1.96 * result.table[f"{axis}_std_m"])
