"""The second question, and the one test of movement: is there a change that the noise cannot explain?

The shape that fits best is taken out, the noise is fitted to what is left, and the shape's size is held against that
noise. Where it stands out, it stays out and the next one is tried.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from geokalman._typing import Booleans, Floats
from geokalman.analysis import thresholds
from geokalman.analysis.blocks import Blocks
from geokalman.analysis.noise import Noise, fit_noise
from geokalman.analysis.shapes import Candidates, Shape
from geokalman.analysis.solution import Limits
from geokalman.analysis.steps import ChannelSeries, Scan, critical_value, peaks
from geokalman.estimation.data import sample
from geokalman.models.terms import Constant
from geokalman.stats.robust import is_heavy_tailed, robust_std

_MOST_SHAPES = 12
_NEAR = 15  # epochs
_MOST_SLIPS = 8
_JUMPS_TRIED = 4
FAMILIES = 3  # drifts, steps and the other shapes share the significance equally
_PLACES = {
    "ramp": 1,
    "step": 40,
    "slip": 60,
    "load": 600,
}  # as many independent tests as the search for such a shape is worth
_OTHER_PLACES = 8
_FEWEST_INDEPENDENT = 24  # blocks, however correlated their noise is

Cause = Literal["convergence", "new fix"]


def chance(ratio: float, freedom: float, places: float) -> float:
    """That noise gives, in one of so many places, a size of this many standard deviations."""
    tail = ndtr(-abs(ratio)) if math.isinf(freedom) else stdtr(freedom, -abs(ratio))
    return min(1.0, 2 * places * float(tail))


def needed_ratio(significance: float, freedom: float, places: float) -> float:
    tail = significance / (2 * places)
    return float(-(ndtri(tail) if math.isinf(freedom) else stdtrit(freedom, tail)))


@dataclass(frozen=True)
class Tested:
    shape: Shape
    size: float
    std: float
    chance: float
    abrupt: bool = False  # it jumps from one epoch to the next
    cause: Cause | None = None  # of the solution, which can explain it as well as a movement can


@dataclass(frozen=True)
class Movement:
    """Its epochs are those that were used, counted without the others."""

    blocks: Blocks
    noise: Noise
    found: Sequence[Tested]  # what noise cannot explain, with the sizes of their joint fit
    rival: Tested | None  # the best shape that noise can explain
    excursion: Tested | None  # the largest that noise cannot explain and no shape holds
    cycle: Floats | None  # one that dominates the record, at each epoch
    caused: Floats  # what the shapes of known cause add
    velocity: tuple[float, float]  # of a steady drift, with its standard deviation
    smallest_step: float
    smallest_drift: float

    @property
    def chance(self) -> float:
        """That noise alone gives the clearest change which no fault of the solution explains."""
        if self.cycle is not None:  # coloured noise has no spectral line
            return 0.0
        tested = [*self.found, self.rival, self.excursion]
        return min((each.chance for each in tested if each and not each.cause), default=1.0)


class _Search:
    """A series without NaN, and the shapes that have been taken out of it."""

    def __init__(
        self, y: Floats, blocks: Blocks, limits: Limits, given: Noise | None, significance: float
    ) -> None:
        self.y, self.blocks, self.limits, self.given = y - np.median(y), blocks, limits, given
        self.significance, self.candidates = significance, Candidates(blocks)
        self.found: list[Tested] = []
        self.settled = limits.settled
        self.columns = np.ones((1, len(y)))
        sampling = sample(1, len(y), 1, t=blocks.seconds)
        self.sampling = replace(sampling, relative_std=blocks.relative_std[None, :, None])

    def accept(self, tested: Sequence[Tested]) -> None:
        self.found += tested
        for each in tested:
            if each.shape.kind == "decay":
                self.settled = max(self.settled, each.shape.stop * self.blocks.duration)
        self.columns = np.vstack([self.columns, *(each.shape.at(self.blocks) for each in tested)])

    def residuals(self, *more: Shape) -> Floats:
        columns = np.vstack([self.columns, *(shape.at(self.blocks) for shape in more)])
        return np.asarray(self.y - self.blocks.fit(columns, self.y) @ columns)

    def noise_without(self, *more: Shape) -> Noise:
        parameters = len(self.columns) + 2 * len(more)
        return self.given or fit_noise(self.residuals(*more), self.blocks, self.limits, parameters)

    def estimators(self, rows: Floats) -> tuple[Floats, Floats]:
        """For shapes given by blocks: the weights that estimate each size beside the accepted shapes, and its norm."""
        return _estimators(rows, self.blocks.means(self.columns), np.sqrt(self.blocks.totals))

    def best_of(self, rows: Floats, kinds: Sequence[str] | np.ndarray, favoured: Booleans) -> int | None:
        """The shape that leaves least. One that was sought in many places must do better than a simple one."""
        means = self.blocks.means(self.residuals())
        weights, norms = self.estimators(rows)
        if not np.isfinite(norms).any():
            return None
        total = self.blocks.totals @ means**2
        left = np.maximum(total - (weights @ means) ** 2 * np.where(np.isinf(norms), 0, norms), 1e-12 * total)
        places = np.select(
            [np.asarray(kinds) == kind for kind in _PLACES], list(_PLACES.values()), _OTHER_PLACES
        )
        best = int(np.argmin(left))
        misfit = means - (weights[best] @ means) * weights[best] * norms[best] / self.blocks.totals
        correlation = max(misfit[1:] @ misfit[:-1] / (misfit @ misfit or 1.0), 0.0)
        independent = max(
            len(means) * (1 - correlation) / (1 + correlation), min(_FEWEST_INDEPENDENT, len(means))
        )
        penalty = 2 * np.log(np.where(favoured, 1, places)) / independent
        return int(np.argmin(np.where(np.isinf(norms), np.inf, np.log(left + 1e-300) + penalty)))

    def measure(self, shape: Shape, noise: Noise) -> tuple[float, float]:
        """A shape's size, and its standard deviation with the unseen noise."""
        weights, norms = self.estimators(self.blocks.means(shape.at(self.blocks))[None])
        if np.isinf(norms[0]):
            return 0.0, math.inf
        variance = weights[0] @ noise.covariance(self.blocks) @ weights[0]
        size = weights[0] @ self.blocks.means(self.residuals())
        new_part = (
            min(float(np.ptp(weights[0] * norms[0] / self.blocks.totals)), 1.0)
            if len(self.columns) > 1
            else 1.0
        )
        return float(size), math.sqrt(max(variance, 0.0) + (noise.unseen / new_part) ** 2)

    def scan(self, noise: Noise, *without: Shape) -> Scan:
        model, edge = (
            Constant() + noise.for_filter(self.blocks.duration),
            min(thresholds.CONFIRMING, len(self.y) // 5),
        )
        return Scan(model, ChannelSeries(self.residuals(*without), self.sampling), max(edge, 1))

    def next_shape(self) -> tuple[Tested | None, Noise]:
        candidates, count = self.candidates, len(self.y)
        first = self.best_of(candidates.values, candidates.kinds, np.zeros(len(candidates.kinds), dtype=bool))
        if first is None:
            return None, self.noise_without()
        shape = candidates[first]
        noise = self.noise_without(shape)
        # The blocks date a jump only roughly. The scan gives its epoch, and says whether it is abrupt.
        scan = self.scan(noise)
        jumps = peaks(scan.jumps, critical_value(self.significance / count))[:_JUMPS_TRIED].tolist()
        abrupt = [Shape("step", epoch) for epoch in jumps]
        abrupt += [Shape("load", *pair) for pair in combinations(sorted(jumps), 2)]
        abrupt = [each for each in abrupt if self._holds_its_jumps(each, scan)]
        tested = self._test(shape, noise, False)
        for kind in ("step", "load"):
            if shapes := [each for each in abrupt if each.kind == kind]:
                best = self._best(shapes, len(shapes))
                its_noise = self.noise_without(best)
                jump = self._test(best, its_noise, True)
                fits_better = self._best([best, tested.shape], 1 + tested.abrupt) == best
                passes, other_passes = (each.chance <= self.significance for each in (jump, tested))
                if passes > other_passes or (passes == other_passes and fits_better):
                    tested, noise = jump, its_noise
        if noise.gaussian and tested.chance > self.significance and jumps:
            return self._exact_step(jumps[0], scan, noise) or tested, noise
        return tested, noise

    def _best(self, shapes: Sequence[Shape], dated: int) -> Shape:
        """The first few are `dated` by a jump, and were not sought."""
        rows = self.blocks.means(np.array([each.at(self.blocks) for each in shapes]))
        return shapes[self.best_of(rows, [each.kind for each in shapes], np.arange(len(shapes)) < dated) or 0]

    def _holds_its_jumps(self, shape: Shape, scan: Scan) -> bool:
        """Whether the level stays about where the jumps put it. In real noise most jumps decay."""
        size = self.blocks.fit(np.vstack([self.columns, shape.at(self.blocks)]), self.y)[-1]
        jumps = [sign * scan.size(epoch)[0] for sign, epoch in zip((1, -1), shape.edges, strict=False)]
        return all(0.5 * size**2 < jump * size < 2 * size**2 for jump in jumps)

    def _test(self, shape: Shape, noise: Noise, abrupt: bool) -> Tested:
        size, std = self.measure(shape, noise if noise.gaussian else replace(noise, coloured=()))
        if not noise.gaussian:
            std *= self._weakness(shape)
        ratio = size / std
        if noise.gaussian:
            places = FAMILIES * min(
                _PLACES.get(shape.kind, _OTHER_PLACES), len(self.y) ** len(shape.edges or (1,))
            )
        else:  # the tails, which were measured on whole records, have the search in them
            places = FAMILIES
            share = np.mean(shape.at(self.blocks))
            if abrupt and 0.1 < share < 0.9:
                ratio *= thresholds.ABRUPT_GAIN
            elif min(share, 1 - share) < 0.04:
                ratio *= needed_ratio(self.significance, noise.freedom, places) * std / self._gross(noise)
        return Tested(
            shape, size, std, chance(ratio, noise.freedom, places), abrupt, self._cause(shape, size)
        )

    def _weakness(self, shape: Shape) -> float:
        """The file's sigma where the shape is decided, over its usual one. Slow noise grows with it."""
        weights = self.estimators(self.blocks.means(shape.at(self.blocks))[None])[0][0]
        if shape.edges:  # a jump while the solution is weak can stay in it
            at_edges = max(
                self.blocks.relative_std[max(k - _NEAR, 0) : k + _NEAR].mean() for k in shape.edges
            )
        else:
            at_edges = 1.0
        sigmas = self.blocks.means(self.blocks.relative_std)
        sides = [np.average(sigmas, weights=np.maximum(sign * weights, 1e-300)) for sign in (1, -1)]
        return float(max(*sides, at_edges, 1.0))

    def _gross(self, noise: Noise) -> float:
        return thresholds.GROSS * math.hypot(noise.std, noise.floor)

    def _exact_step(self, epoch: int, scan: Scan, noise: Noise) -> Tested | None:
        """In Gaussian noise a jump is evidence by itself, however little of the record it moves."""
        shape, (size, std) = Shape("step", epoch), scan.size(epoch)
        rest = Scan(
            Constant() + noise.for_filter(self.blocks.duration), replace(scan.series, steps={epoch: size})
        )
        if is_heavy_tailed(rest.errors):
            return None
        std = math.hypot(std, noise.unseen)
        found = chance(size / std, noise.freedom, FAMILIES * len(self.y))
        return (
            Tested(shape, size, std, found, True, self._cause(shape, size))
            if found <= self.significance
            else None
        )

    def _cause(self, shape: Shape, size: float) -> Cause | None:
        limits, seconds = self.limits, self.blocks.seconds
        if limits.slow_noise is None:
            return None
        if shape.edges:
            middle = float(np.mean(seconds[list(shape.edges)]))
        else:
            middle = seconds[0] + (shape.start + shape.stop) / 2 * self.blocks.duration
        early = shape.kind == "decay" or middle < self.settled
        if early and abs(size) < thresholds.CONVERGING_SIZE:
            return "convergence"
        if not shape.edges or abs(size) > max(thresholds.WRONG_FIX, limits.stated_std or 0.0):
            return None
        new_fixes = set(np.searchsorted(seconds, limits.new_fixes).tolist())
        if shape.kind == "load":
            new_fixes.update(np.searchsorted(seconds, limits.after_outages).tolist())
        return "new fix" if shape.edges[0] in new_fixes else None

    def gross_steps(self, jumps: Mapping[int, float]) -> list[Tested]:
        """The jumps that are far beyond all noise. Each would hide the others in the search."""
        seconds, floor = self.blocks.seconds, self.limits.least
        jumps = {epoch: min(size, _level_change(self.y, epoch), key=abs) for epoch, size in jumps.items()}
        while jumps:
            pieces = zip(np.split(self.y, sorted(jumps)), np.split(seconds, sorted(jumps)), strict=True)
            left = np.concatenate([_detrended(*piece) for piece in pieces])
            std = self.given.std if self.given else math.hypot(robust_std(left), floor)
            gross = {epoch: size for epoch, size in jumps.items() if abs(size) > thresholds.GROSS * std}
            if len(gross) == len(jumps):
                break
            jumps = gross
        return [self._gross_shape(Shape("step", epoch), size, std, True) for epoch, size in jumps.items()]

    def gross_slips(self) -> list[Tested]:
        """The same for several sudden movements that take some epochs. They are sought together, beside a drift."""
        blocks, candidates, residuals = self.blocks, self.candidates, self.residuals()
        means, root = blocks.means(residuals), np.sqrt(blocks.totals)
        within = robust_std(residuals - np.interp(blocks.shares, blocks.middles, means))
        least = self.given.std if self.given else math.hypot(within, self.limits.least)
        if np.ptp(means) < thresholds.GROSS * least:
            return []
        sudden, known = (
            np.flatnonzero(candidates.sudden),
            np.vstack([blocks.means(self.columns), blocks.middles]),
        )

        def best_beside(others: list[int]) -> int:
            weights, norms = _estimators(
                candidates.values[sudden], np.vstack([known, candidates.values[others]]), root
            )
            return int(sudden[np.argmax((weights @ means) ** 2 * np.where(np.isinf(norms), 0, norms))])

        chosen: list[int] = []
        found: list[Tested] = []
        for _ in range(min(_MOST_SLIPS, len(blocks) // 6)):
            chosen.append(best_beside(chosen))
            for place in range(len(chosen) - 1):  # the earlier ones were placed without the new one
                chosen[place] = best_beside(chosen[:place] + chosen[place + 1 :])
            design = np.vstack([candidates.values[chosen], known])
            sizes = np.linalg.lstsq((design * root).T, means * root)[0]
            std = math.hypot(least, robust_std(means - sizes @ design))
            if len(chosen) > 1 and min(*np.abs(sizes[: len(chosen)]), np.ptp(means)) > thresholds.GROSS * std:
                found = [
                    self._gross_shape(candidates[i], size, std)
                    for i, size in zip(chosen, sizes, strict=False)
                ]
        return found

    def _gross_shape(self, shape: Shape, size: float, std: float, abrupt: bool = False) -> Tested:
        return Tested(shape, size, std, self._gross_chance(size / std), abrupt, self._cause(shape, size))

    def _gross_chance(self, ratio: float) -> float:
        """Real noise passes GROSS in about one axis of a thousand."""
        return chance(ratio, thresholds.TAILS, 1e-3 / chance(thresholds.GROSS, thresholds.TAILS, 1))

    def retested(self, index: int, noise: Noise) -> Tested:
        """A gross shape by the ordinary test, now that the noise is known. In white noise that is far sharper."""
        tested, columns = self.found[index], self.columns
        self.columns = np.delete(columns, len(columns) - len(self.found) + index, axis=0)
        again = self._test(tested.shape, noise, tested.abrupt)
        self.columns = columns
        return replace(tested, chance=min(tested.chance, again.chance))

    def excursion(self, noise: Noise, shaking: Booleans) -> Tested | None:
        """The mean of a few epochs, or one epoch of shaking, that is furthest from the shapes."""
        residuals, count, tested = self.residuals(), len(self.y), []
        standardised = (residuals - np.median(residuals)) / np.maximum(self.blocks.relative_std, 1)
        sums = np.concatenate([[0.0], np.cumsum(standardised)])
        lengths = [3 * 2**k for k in range(int(math.log2(max(count / 36, 1))) + 1)]
        for length in (1, *lengths) if count >= thresholds.FEWEST_EPOCHS else (1,):
            means = (sums[length:] - sums[:-length]) / length if length > 1 else standardised * shaking
            start = int(np.abs(means).argmax())
            std = math.sqrt(noise.variance_of_mean(length, self.blocks.interval) + noise.floor**2)
            if (
                noise.gaussian
                and not noise.coloured
                and not is_heavy_tailed(
                    np.delete(standardised, slice(max(start - length, 0), start + 2 * length))
                )
            ):
                found = chance(means[start] / math.hypot(std, noise.unseen), noise.freedom, 100 * count)
            else:
                found = self._gross_chance(means[start] / math.hypot(std, noise.std / 2))
            shape = Shape("load", start, min(start + length, count - 1))
            tested.append(Tested(shape, means[start], std, found, cause=self._cause(shape, means[start])))
        best = min(tested, key=lambda each: each.chance)
        return best if best.chance <= self.significance else None


def _estimators(rows: Floats, known: Floats, root: Floats) -> tuple[Floats, Floats]:
    vectors, lengths, _ = np.linalg.svd((known * root).T, full_matrices=False)
    basis, rows = vectors[:, lengths > 1e-9 * lengths[0]], rows * root
    new = rows - (rows @ basis) @ basis.T
    norms = np.einsum("ij,ij->i", new, new)
    norms = np.where(norms > 1e-3 * np.einsum("ij,ij->i", rows, rows), norms, np.inf)
    return new * root / norms[:, None], norms


def _level_change(y: Floats, epoch: int) -> float:
    side = thresholds.CONFIRMING
    return float(np.median(y[epoch : epoch + side]) - np.median(y[max(epoch - side, 0) : epoch]))


def _detrended(y: Floats, seconds: Floats) -> Floats:
    if len(y) < 4 * thresholds.CONFIRMING:
        return np.asarray(y - y.mean())
    return np.asarray(y - np.polynomial.Polynomial.fit(seconds, y, 1)(seconds))


def find_movement(
    y: Floats,
    blocks: Blocks,
    *,
    jumps: Mapping[int, float],
    shaking: Booleans,
    cycle: Floats | None,
    explained: Floats | None,
    limits: Limits,
    given: Noise | None,
    significance: float,
) -> Movement:
    """Test one axis, at its own share of the significance. `y` holds the epochs that are used, and no others.

    `jumps` are rough sizes by epoch. `explained` are shapes, (terms, epochs), whose cause is known.
    """
    search = _Search(y, blocks, limits, given, significance)
    known = [each for each in (explained, cycle) if each is not None]
    search.columns = np.vstack([search.columns, *known])
    first = len(search.columns)
    search.accept(search.gross_steps(jumps))
    search.accept(search.gross_slips())
    gross = len(search.found)
    rival, noise = search.next_shape()
    most = len(search.found) + min(_MOST_SHAPES, len(y) // 2)
    while rival is not None and rival.chance <= significance:
        search.accept([rival])
        rival, noise = search.next_shape() if len(search.found) < most else (None, noise)
    for index in sorted(range(gross), key=lambda i: search.found[i].chance)[:_JUMPS_TRIED]:
        search.found[index] = search.retested(index, noise)
    excursion = search.excursion(noise, shaking)
    # On an axis that has moved, a likely shape improves the path, though it proves nothing by itself.
    moved = not noise.gaussian and any(not each.cause for each in search.found)
    while moved and rival is not None and rival.chance < thresholds.LIKELY and len(search.found) < most:
        search.accept([replace(rival, abrupt=False, cause=None, chance=1.0)])
        rival = search.next_shape()[0]
    factors = blocks.fit(search.columns, search.y)
    sizes = factors[first:]
    caused = np.zeros(len(y)) if explained is None else factors[1 : 1 + len(explained)] @ explained
    found = [replace(each, size=float(size)) for each, size in zip(search.found, sizes, strict=True)]

    search.columns = search.columns[[True] * first + [*(each.abrupt for each in found)]]
    drift, drift_std = search.measure(Shape("ramp"), noise)
    search.columns = search.columns[:first]
    tested = noise if noise.gaussian else replace(noise, coloured=())
    step_std = search.measure(Shape("step", len(y) // 2), tested)[1]
    if noise.gaussian:
        step = needed_ratio(significance, noise.freedom, FAMILIES * min(_PLACES["step"], len(y))) * step_std
        exact = math.hypot(search.scan(noise).usual_std, noise.floor) if noise.coloured else math.inf
        step = min(step, needed_ratio(significance, noise.freedom, FAMILIES * len(y)) * exact)
    else:
        step = needed_ratio(significance, noise.freedom, FAMILIES) * step_std / thresholds.ABRUPT_GAIN
    velocity = drift / blocks.duration, drift_std / blocks.duration
    smallest_drift = (
        needed_ratio(significance, noise.freedom, FAMILIES) * search.measure(Shape("ramp"), tested)[1]
    )
    return Movement(blocks, noise, found, rival, excursion, cycle, caused, velocity, step, smallest_drift)
