"""The likelihood of one series under many variants of a `StateSpace`, side by side in the lanes, and its maximum."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.errors import InputError
from geokalman.estimation.centring import centred
from geokalman.estimation.data import Data
from geokalman.estimation.execution.engine import Request, Run
from geokalman.kernels.fields import Outputs
from geokalman.kernels.layout import LANES
from geokalman.models.statespace import StateSpace
from geokalman.stats.maximising import Optimum, maximise

_ENTRIES_AT_A_TIME = 2_000_000
_REACH = 25.0  # of each coordinate of a search; a factor of 7e10
_STEP = 1e-6  # of the search's coordinates, for the derivatives of the parameters
_NOTICEABLE = 0.01  # of a standard error


@dataclass(frozen=True)
class SeriesFit:
    """What either way of fitting finds for one series."""

    model: StateSpace
    values: Floats
    std: Floats
    covariance: Floats
    log_likelihood: float
    converged: bool


def stacked(models: Sequence[StateSpace]) -> StateSpace:
    """Models of one series each, as one model with an axis of series."""
    first, arrays = models[0], {}
    differ = "The model must have the same shapes and the same diffuse states for all parameters."
    if any(model._given.keys() != first._given.keys() or model.diffuse != first.diffuse for model in models):
        raise InputError(differ)
    for name, array in first._given.items():
        own = array.shape[-1:] if name == "initial_state" else array.shape[-2:]
        try:
            values = np.array([model._given[name].reshape(-1, *own) for model in models])
        except ValueError:
            raise InputError(differ) from None
        values.flags.writeable = False
        arrays[name] = values[:, 0] if name.startswith("initial") else values
    return first._with(arrays)


class Likelihood:
    """The filter's log-likelihood, for data of one series."""

    def __init__(self, data: Data, model: StateSpace, threads: int | None) -> None:
        """Only variants that predict as many observations as this `model` compare with it."""
        self.data, self._threads = data, threads
        self._count = self._evaluate(model, 1)[1][0]
        entries = sum(array.size for array in model._arrays.values())
        entries += 0 if model.control is None else data.sampling.epochs * model.transition.shape[-1]
        self._size = LANES * max(1, _ENTRIES_AT_A_TIME // (LANES * entries))

    def _evaluate(self, models: StateSpace, count: int) -> tuple[Floats, Floats]:
        y = np.broadcast_to(self.data.y, (count, *self.data.y.shape[1:]))
        system = centred(models._system(replace(self.data.sampling, series=count))).system
        request = Request(threads=self._threads, repeated=True, always_lanes=True)
        totals = Run(system, y, Outputs(), request).each_series()
        return totals.log_likelihood.sum(axis=1), totals.count.sum(axis=1)

    def __call__(self, models: StateSpace, count: int = 1) -> Floats:
        """For a model with an axis of so many series. NaN where the filter fails."""
        with np.errstate(all="ignore"):
            values, counts = self._evaluate(models, count)
        return np.where(counts == self._count, values, np.nan)

    def in_parts(self, evaluate: Callable[[Floats], Floats], points: Floats) -> Floats:
        """Take so few points at a time that their models fit in memory."""
        parts = range(0, len(points), self._size)
        return np.concatenate([evaluate(points[at : at + self._size]) for at in parts])

    def maximum(self, evaluate: Callable[[Floats], Floats], start: Floats) -> Optimum:
        """`evaluate` takes (points, coordinates)."""

        def objective(which: Integers, points: Floats) -> Floats:
            return self.in_parts(evaluate, points[0])[None] if len(which) else points[..., 0]

        spacing = min(3e-3, 0.1 / math.sqrt(self.data.y.size))
        limits = np.full((1, len(start)), _REACH)
        return maximise(objective, start[None], -limits, limits, spacing)


def series_fit(
    model: StateSpace, likelihood: Likelihood, optimum: Optimum, parameters: Callable[[Floats], Floats]
) -> SeriesFit:
    """Carry the uncertainty over from the search's coordinates to the parameters, a function of those."""
    point = optimum.point[0]
    steps = _STEP * np.eye(len(point))
    jacobian = (parameters(point + steps) - parameters(point - steps)).T / (2 * _STEP)
    covariance = jacobian @ optimum.covariance[0] @ jacobian.T
    std = np.sqrt(np.diagonal(covariance))
    from_open_ones = np.abs(jacobian[:, np.isinf(optimum.std[0])]).sum(axis=1)
    std = np.where((from_open_ones > _NOTICEABLE * std) | (std == 0), np.inf, std)
    converged = bool(optimum.converged[0] and not optimum.held.any())
    return SeriesFit(
        model, parameters(point[None])[0], std, covariance, float(likelihood(model)[0]), converged
    )
