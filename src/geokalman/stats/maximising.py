"""Newton's method for many small maximisation problems at once.

Every point of a finite-difference stencil or of a line search is a SIMD lane, so a Hessian costs about as
much as one value would alone. SciPy's optimisers ask for one point at a time, and cannot use that.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from geokalman._typing import Booleans, Floats, Integers

Objective = Callable[[Integers, Floats], Floats]
"""(which problems, their points as (problems, points, parameters)) -> log-likelihoods as (problems, points)."""

_STRETCHES = np.array([0.01, 0.08, 0.3, 0.6, 1.0, 1.5, 2.5, 4.0])
_PROBES = np.array([1.0, 2.0, 3.5, 5.0, 7.0, 10.0, -1.5, -4.0])
_LONGEST_STEP = 1.5
FLAT = 0.02  # a curvature below this leaves a parameter undetermined by a factor of 1000
_NEGLIGIBLE_GAIN = 1e-5
_TOLERABLE_GAIN = 1e-2  # where rounding stops the search, it has converged if no more than this is left
_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class Optimum:
    point: Floats  # (problems, parameters)
    value: Floats
    std: Floats  # from the curvature; infinite where that is flat or the point is on a limit
    converged: Booleans
    held: Booleans  # per parameter: a limit keeps it from a clearly better value
    curvature: Floats  # the negative Hessian, (problems, parameters, parameters)
    free: Booleans  # per parameter: it is not on a limit

    @property
    def covariance(self) -> Floats:
        """The inverse of the curvature, without the directions that are flat or on a limit."""
        both_free = self.free[:, :, None] & self.free[:, None, :]
        bends, axes = np.linalg.eigh(np.where(both_free, self.curvature, 0.0))
        variances = np.where(bends < FLAT, 0.0, 1 / np.maximum(bends, FLAT))
        return np.asarray((axes * variances[:, None, :]) @ axes.mT)

    def pick(self, which: Integers) -> "Optimum":
        return Optimum(**{name: array[which] for name, array in vars(self).items()})

    def improved(self, which: Integers, others: "Optimum") -> "Optimum":
        """With the optima of another search, for these problems, where they are clearly higher."""
        better = others.value > self.value[which] + _TOLERABLE_GAIN / 10
        arrays = {name: array.copy() for name, array in vars(self).items()}
        for name, array in arrays.items():
            array[which[better]] = getattr(others, name)[better]
        return Optimum(**arrays)


@cache
def stencil(size: int) -> Floats:
    axes = list(np.eye(size))
    offsets = np.array(axes + [axes[i] + axes[j] for i, j in itertools.combinations(range(size), 2)])
    return np.concatenate([np.zeros((1, size)), offsets, -offsets])


def derivatives(values: Floats, size: int, spacing: float) -> tuple[Floats, Floats]:
    """The gradient and the negative Hessian, by central differences."""
    ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    bends = -(ahead + behind) / spacing**2
    i, j = np.triu_indices(size, 1)
    curvature = bends[:, :size, None] * np.eye(size)
    curvature[:, i, j] = curvature[:, j, i] = (bends[:, size:] - bends[:, i] - bends[:, j]) / 2
    return (ahead - behind)[:, :size] / (2 * spacing), curvature


def curvature_at(objective: Callable[[Floats], Floats], point: Floats, spacing: float) -> Floats:
    """The negative Hessian of one problem, whose objective takes (points, parameters)."""
    values = objective(point + spacing * stencil(len(point)))
    curvature: Floats = derivatives(values[None], len(point), spacing)[1][0]
    return curvature


def _newton_step(gradient: Floats, curvature: Floats, free: Booleans) -> tuple[Floats, Floats, Floats]:
    """The step over the free parameters, the gain that it promises, and the standard deviations."""
    reduced = np.where(free[:, :, None] & free[:, None, :], curvature, np.eye(free.shape[1]))
    bends, axes = np.linalg.eigh(reduced)
    slopes = np.einsum("pi,pij->pj", gradient * free, axes)
    along = np.clip(slopes / np.maximum(np.abs(bends), 1e-3), -_LONGEST_STEP, _LONGEST_STEP)
    flat, shares = (bends < FLAT)[:, None, :], axes**2
    variances = np.where(flat, 0, shares / np.maximum(bends, FLAT)[:, None, :]).sum(axis=2)
    std = np.where(free & ((shares * flat).sum(axis=2) < 0.01), np.sqrt(variances), np.inf)
    return np.einsum("pij,pj->pi", axes, along), (slopes * along).sum(axis=1) / 2, std


def maximise(objective: Objective, start: Floats, low: Floats, high: Floats, spacing: float) -> Optimum:
    """Maximise from each start. The parameters must be scaled so that 1 is a large step, as logarithms are."""
    point = np.clip(start, low, high)
    count, size = point.shape
    value, std = np.full(count, -np.inf), np.full(point.shape, np.inf)
    converged, held = np.zeros(count, dtype=bool), np.zeros(point.shape, dtype=bool)
    last_curvature, free = np.zeros((count, size, size)), np.zeros(point.shape, dtype=bool)

    def move(which: Integers, steps: Floats, least_gain: float) -> Booleans:
        """Take the best of several steps, where it gains enough."""
        if not len(which):
            return np.zeros(0, dtype=bool)
        points = np.clip(point[which, None] + steps, low[which, None], high[which, None])
        values = np.nan_to_num(objective(which, points), nan=-np.inf)
        best = np.arange(len(which)), values.argmax(axis=1)
        better: Booleans = values[best] > value[which] + least_gain
        point[which[better]], value[which[better]] = points[best][better], values[best][better]
        return better

    active = np.arange(count)
    for _ in range(_MOST_ITERATIONS):
        values = objective(active, point[active, None] + spacing * stencil(size))
        usable = np.isfinite(values).all(axis=1)
        active, values = active[usable], values[usable]
        value[active] = values[:, 0]
        gradient, curvature = derivatives(values, size, spacing)
        here = point[active]
        blocked = ((here <= low[active]) & (gradient < 0)) | ((here >= high[active]) & (gradient > 0))
        held[active] = blocked & (np.abs(gradient) > _TOLERABLE_GAIN)
        last_curvature[active], free[active] = curvature, ~blocked
        step, gain, std[active] = _newton_step(gradient, curvature, ~blocked)

        going = gain > _NEGLIGIBLE_GAIN
        going[going] = move(active[going], step[going, None] * _STRETCHES[:, None], 0.1 * _NEGLIGIBLE_GAIN)
        # A variance near zero lies on a plateau of its logarithm, with no slope to show an optimum further up.
        flat = ~going[:, None] & (np.diagonal(curvature, axis1=1, axis2=2) < 0.5) & ~held[active]
        for axis in np.flatnonzero(flat.any(axis=0)):
            probed = flat[:, axis] & ~going
            going[probed] = move(active[probed], np.outer(_PROBES, np.eye(size)[axis])[None], 1e-3)
        converged[active] = ~going & (gain < _TOLERABLE_GAIN)
        last = ~going & (gain <= _NEGLIGIBLE_GAIN) & (np.abs(step).max(axis=1) < 0.02)
        point[active[last]] = np.clip(here[last] + step[last], low[active[last]], high[active[last]])
        active = active[going]
        if not len(active):
            break
    return Optimum(point, value, std, converged, held, last_curvature, free)
