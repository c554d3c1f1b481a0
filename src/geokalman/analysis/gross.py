"""Movements that are far beyond all noise. They are taken out first, since each would hide the others."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats
from geokalman.analysis import thresholds
from geokalman.analysis.shape_fit import ShapeFit
from geokalman.analysis.shapes import Candidates, Shape
from geokalman.stats.chances import chance
from geokalman.stats.robust import robust_std

_MOST_SLIPS = 8


class Gross(NamedTuple):
    shape: Shape
    size: float
    noise_std: float


def gross_chance(ratio: float) -> float:
    """That real noise gives a size of this many times its whole standard deviation."""
    places = thresholds.GROSS_CHANCE / chance(thresholds.GROSS, 1, thresholds.TAILS)
    return chance(ratio, places, thresholds.TAILS)


def _level_change(y: Floats, epoch: int) -> float:
    side = thresholds.CONFIRMING
    return float(np.median(y[epoch : epoch + side]) - np.median(y[max(epoch - side, 0) : epoch]))


def _detrended(y: Floats, seconds: Floats) -> Floats:
    if len(y) < thresholds.FEWEST_EPOCHS:
        return np.asarray(y - y.mean())
    centred = seconds - seconds.mean()
    return np.asarray(y - y.mean() - centred * (centred @ y) / (centred @ centred))


def gross_steps(fit: ShapeFit, jumps: Mapping[int, float], floor: float, given: float | None) -> list[Gross]:
    """The jumps that stand far out of the noise between them. `given` is that noise, if it is known."""
    y, seconds = fit.y, fit.blocks.seconds
    jumps = {epoch: min(size, _level_change(y, epoch), key=abs) for epoch, size in jumps.items()}
    while jumps:
        pieces = zip(np.split(y, sorted(jumps)), np.split(seconds, sorted(jumps)), strict=True)
        std = given or math.hypot(robust_std(np.concatenate([_detrended(*piece) for piece in pieces])), floor)
        gross = {epoch: size for epoch, size in jumps.items() if abs(size) > thresholds.GROSS * std}
        if len(gross) == len(jumps):
            return [Gross(Shape("step", epoch), size, std) for epoch, size in gross.items()]
        jumps = gross
    return []


def joint_slips(
    fit: ShapeFit, candidates: Candidates, floor: float, given: float | None
) -> tuple[list[Gross], list[Gross]]:
    """Several sudden movements, sought together and beside a drift: the gross ones, and those that are only clear."""
    blocks, means = fit.blocks, fit.residual_means
    within = robust_std(fit.residuals - np.interp(blocks.shares, blocks.middles, means))
    least = given or math.hypot(within, floor)
    if np.ptp(means) < thresholds.GROSS * least:
        return [], []
    sudden, root = np.flatnonzero(candidates.sudden), np.sqrt(blocks.totals)

    def best_beside(others: list[int]) -> int:
        parts = fit.new_parts(candidates.values[sudden], blocks.middles, candidates.values[others])
        return int(sudden[fit.gains(*parts).argmax()])

    chosen, gross, clear = list[int](), list[Gross](), list[Gross]()
    for _ in range(min(_MOST_SLIPS, len(blocks) // 6)):
        chosen.append(best_beside(chosen))
        for place in range(len(chosen) - 1):  # the earlier ones were placed without the new one
            chosen[place] = best_beside(chosen[:place] + chosen[place + 1 :])
        design = np.vstack([candidates.values[chosen], fit.column_means, blocks.middles])
        factors = np.linalg.lstsq((design * root).T, means * root)[0]
        sizes, std = factors[: len(chosen)], math.hypot(least, robust_std(means - factors @ design))
        ratio = min(np.abs(sizes).min(), np.ptp(means)) / std
        if len(chosen) > 1 and ratio > thresholds.CLEAR:
            clear = [Gross(candidates[index], size, std) for index, size in zip(chosen, sizes, strict=True)]
            gross = clear if ratio > thresholds.GROSS else gross
    return gross, clear
