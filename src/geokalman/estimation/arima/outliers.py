"""Additive outliers: observations that all the others contradict."""

import itertools

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.estimation.arima.likelihood import differenced, filled, impulses
from geokalman.estimation.arima.maximising import ArimaOptimum, maximise_arima
from geokalman.estimation.regression import independent_columns
from geokalman.kernels.whitening import whiten_arma
from geokalman.models.arima import Arima
from geokalman.stats.robust import MAD_TO_STD, resolution

_WINDOW = 800  # epochs tested at a time; the cost of one grows with its square
_LARGEST_SHARE = 0.1
_MOST_ROUNDS = 5
_LONGEST_BURST = 6  # epochs between a shift and its undoing
MOVEMENT = 3
"""So many observations at the end of a record can show a shift of the level. Fewer count as outliers."""


def _in_window(model: Arima, coefficients: Floats, mean: float, y: Floats, floor: float) -> Booleans:
    """Take out the worst observation, test the rest without it, and so on.

    Shifts of the level compete with the outliers, so that the epochs beside a real jump are kept.
    """
    orders, missing, epochs = model._orders, np.isnan(y), len(y)
    if (~missing).sum() < orders.lost + 8:
        return np.zeros(epochs, dtype=bool)
    dummies, first = impulses(np.arange(epochs), epochs, orders)
    w = differenced(filled(y), orders) - mean
    white = np.vstack([dummies, w / (np.abs(w).max() or 1.0)])
    whiten_arma(*orders.expanded(coefficients), np.append(first, 0), white)
    effects = np.vstack([white[:-1], np.cumsum(white[-2::-1], axis=0)[::-1]])
    residuals, lengths = white[-1] * np.abs(w).max(), np.einsum("ij,ij->i", effects, effects)
    basis = independent_columns(white[:-1][missing].T)[1].T
    shares = effects @ basis.T
    information = lengths - (shares**2).sum(axis=1)
    scores = effects @ residuals - shares @ (basis @ residuals)
    before = np.cumsum(~missing) - 1
    inside = (before >= MOVEMENT) & (before[-1] + 1 - before >= MOVEMENT)
    possible, signs = np.concatenate([~missing, ~missing & inside]), np.zeros(2 * epochs)
    for _ in range(max(1, int(_LARGEST_SHARE * (~missing).sum()))):
        testable = possible & (signs == 0) & (information > 1e-8 * lengths)
        z = np.where(testable, np.abs(scores) / np.sqrt(np.where(testable, information, 1)), 0)
        usual = z[:epochs][testable[:epochs]]
        if not len(usual):
            break
        # Readings that mostly repeat have a median of zero, which says nothing of their noise.
        typical = max(MAD_TO_STD * np.median(usual), 0.5 * usual.mean(), floor)
        if z[worst := z.argmax()] <= model.outliers * typical:
            break
        signs[worst] = np.sign(scores[worst])
        direction = effects[worst] - (basis @ effects[worst]) @ basis
        direction /= np.linalg.norm(direction)
        share = effects @ direction
        information, scores = information - share**2, scores - share * (direction @ residuals)
        basis = np.vstack([basis, direction])
    found, shifts = signs[:epochs] != 0, signs[epochs:]
    for start, end in itertools.pairwise(np.flatnonzero(shifts)):
        found[start:end] |= end - start <= _LONGEST_BURST and shifts[start] != shifts[end]
    return np.asarray(found & ~missing)


def find_outliers(model: Arima, values: Floats, y: Floats) -> Booleans:
    """In one series, under the parameters `values`. A long series is tested in overlapping windows."""
    orders, found = model._orders, np.zeros(len(y), dtype=bool)
    coefficients = np.array(values[: sum(orders.sizes.values())])
    mean = float(values[-2]) if "arima.mean" in model._values else 0.0
    floor = 0.7 * max(values[-1], resolution(y))
    core = max(_WINDOW, 6 * orders.s)
    if len(y) <= 2 * core:
        core = len(y)
    for start in range(0, len(y), core):
        low, high = max(0, min(start, len(y) - core) - core // 3), start + core + core // 3
        window = _in_window(model, coefficients, mean, y[low:high], floor)
        found[start : start + core] = window[start - low :][:core]
    return found


def maximise_robustly(model: Arima, y: Floats, *, thorough: bool = True) -> tuple[ArimaOptimum, Booleans]:
    """Fit and look for outliers in turn, until they stay the same."""
    rejected = np.zeros(len(y), dtype=bool)
    optimum = maximise_arima(model, y, thorough=thorough)
    for _ in range(_MOST_ROUNDS if model.outliers < np.inf else 0):
        if not np.isfinite(optimum.log_likelihood):
            break
        found = find_outliers(model, optimum.values, y)
        if (found == rejected).all():
            break
        rejected, optimum = found, maximise_arima(model, np.where(found, np.nan, y), thorough=thorough)
    return optimum, rejected
