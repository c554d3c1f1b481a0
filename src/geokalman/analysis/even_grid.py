"""A record on an even grid, as ARIMA needs it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from geokalman._typing import Floats, Times
from geokalman._units import DAY
from geokalman.analysis.verdict import Finding
from geokalman.errors import InputError

MOST_STEPS = 2000
"""Of a forecast whose step is chosen."""

_MOST_CELLS = 4000
_MOST_IN_A_DAY = 96  # where a daily cycle matters; the work grows with the square of the season
_FILLED = 0.3  # the least share of cells with an observation
_ON_TIME = 0.2  # of a step
_ROUND_STEPS = np.concatenate([
    [0.01, 0.02, 0.05, 0.1, 0.2, 0.5],
    np.outer([1, 60], [1, 2, 3, 5, 10, 15, 20, 30]).ravel(),
    3600 * np.array([1, 2, 3, 4, 6, 8, 12]),
    DAY * np.array([1, 2, 7, 14, 30.4375, 91.3125, 365.25]),
])  # fmt: skip


def after(time: Any, seconds: Any) -> Times:
    return np.asarray(time + np.rint(seconds * 1e6).astype("timedelta64[us]"), dtype="datetime64[ns]")


def usual_step(seconds: Floats) -> float:
    """The median step, or the round one that it jitters about."""
    steps = np.diff(seconds)
    median = float(np.median(steps))
    nearest = float(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / median)).argmin()])
    exact = np.mean(np.abs(steps - median) < 1e-6 * median) > 0.9
    return nearest if abs(nearest / median - 1) < 0.05 and not exact else median


def round_step(usual: float, least: float) -> float:
    """A step of at least this length; a round multiple of the usual one where that is near."""
    if least <= usual * (1 + 1e-9):
        return usual
    longer = _ROUND_STEPS[least * (1 - 1e-9) <= _ROUND_STEPS]
    if not len(longer):
        return least
    multiples = longer[(np.abs(longer / usual - np.rint(longer / usual)) < 1e-6) & (longer < 2.1 * least)]
    return float(multiples[0] if len(multiples) else longer[0])


@dataclass(frozen=True)
class EvenSeries:
    time: Times
    values: Floats  # (cells, channels): the median of each cell, or NaN
    step: float
    findings: tuple[Finding, ...]


def _cells(seconds: Floats, step: float) -> tuple[Floats, Floats]:
    """Each epoch's cell, and its distance from the cell's middle, in steps."""
    turns = (seconds - seconds[-1]) / step
    mean = np.exp(2j * np.pi * turns).mean()
    # Epochs that keep to a rhythm sit in the middle of their cells. Otherwise the last cell is a full one.
    phase = np.angle(mean) / (2 * np.pi) if abs(mean) > 0.5 else (np.median(np.diff(turns)) - 1) / 2 % 1 - 1
    cells = np.rint(turns - phase)
    return cells - cells[0], turns - phase - cells


def _chosen_step(seconds: Floats, ahead: float) -> float:
    usual = usual_step(seconds)
    cyclic = seconds[-1] >= 3 * DAY and ahead >= 3600
    step = round_step(usual, max(ahead / MOST_STEPS, cyclic * DAY / _MOST_IN_A_DAY))
    if np.mean(np.abs(_cells(seconds, step)[1]) < _ON_TIME) < 0.9 and step == usual:
        step = round_step(step / 1e3, step)
    while True:
        cells = _cells(seconds, step)[0]
        recent = np.unique(cells[cells > cells[-1] - _MOST_CELLS])
        if len(recent) >= _FILLED * (recent[-1] - recent[0] + 1):
            return step
        step = round_step(usual, 1.2 * step)


def on_grid(time: Times, values: Floats, ahead: float, step: float | None) -> EvenSeries:
    """The latest cells of the record, at the given step or at one that suits the record and the forecast."""
    seconds = (time - time[0]) / np.timedelta64(1, "s")
    chosen, step = step is None, step or _chosen_step(seconds, ahead)
    cells, off = _cells(seconds, step)
    count = int(min(cells[-1] + 1, max(_MOST_CELLS, 4 * math.ceil(ahead / step))))
    start, kept = cells[-1] + 1 - count, cells > cells[-1] - count
    index = (cells[kept] - start).astype(np.int64)
    if not chosen and len(np.unique(index)) < 0.1 * (index[-1] - index[0]):
        raise InputError(
            f"At a step of {step:g} s, most epochs would be missing: the record's usual step is "
            f"{usual_step(seconds):g} s. Give a longer --step."
        )
    medians = np.full((count, values.shape[1]), np.nan)
    for channel, column in enumerate(values[kept].T):
        own, present = index[~np.isnan(column)], column[~np.isnan(column)]
        ordered = present[np.lexsort((present, own))]
        filled, first, sizes = np.unique(own, return_index=True, return_counts=True)
        medians[filled, channel] = (ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2]) / 2
    findings = []
    if np.mean(np.abs(off) < _ON_TIME) < 0.9 or np.mean(np.diff(cells) == 0) > 0.1:
        if np.mean(np.abs(_cells(seconds, usual_step(seconds))[1]) < _ON_TIME) < 0.9:
            findings.append(Finding("uneven_epochs"))
        findings.append(Finding("medians", step_s=step))
    if start > 0:
        findings.append(Finding("end_used", duration_s=count * step))
    last = after(time[-1], -off[-1] * step)
    if (
        np.abs(off).max() * step > 1e-6
    ):  # the middle of a cell is then no epoch's time, and may as well be round
        unit: Any = "s" if step >= 60 else "ms" if step >= 0.1 else "us"
        last = (last + np.timedelta64(1, unit).astype("timedelta64[ns]") // 2).astype(f"datetime64[{unit}]")
    middles = after(last, np.arange(1 - count, 1) * step)
    return EvenSeries(middles[index[0] :], medians[index[0] :], step, tuple(findings))
