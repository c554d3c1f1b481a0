"""Maximum likelihood for a `StateSpace` that a function builds from named parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from geokalman._checks import nearest
from geokalman._typing import Floats
from geokalman.errors import InputError
from geokalman.estimation.data import Data
from geokalman.estimation.statespace.likelihood import Likelihood, SeriesFit, series_fit, stacked
from geokalman.models.checks import as_finite, as_floats
from geokalman.models.statespace import StateSpace

_TRIAL_STEPS = 10.0 ** np.arange(-9, 7)  # relative to a parameter's size, to find its scale
_STEPS_IN_A_UNIT = 30.0  # of about one standard error each
_MOST_ROUNDS = 5


@dataclass(frozen=True)
class _Axis:
    """One parameter as a function of a coordinate that has no bounds, and in which 1 is a large step."""

    low: float
    high: float
    centre: float  # the value at the coordinate 0
    scale: float = 1.0  # of a parameter without bounds

    @property
    def unbounded(self) -> bool:
        return math.isinf(self.low) and math.isinf(self.high)

    def values(self, z: Floats) -> Floats:
        if self.unbounded:
            return self.centre + self.scale * np.sinh(z)
        if math.isinf(self.high):
            return self.low + (self.centre - self.low) * np.exp(z)
        if math.isinf(self.low):
            return self.high - (self.high - self.centre) * np.exp(z)
        odds = (self.centre - self.low) / (self.high - self.centre) * np.exp(z)
        return self.low + (self.high - self.low) * odds / (1 + odds)


def _values(axes: list[_Axis], points: Floats) -> Floats:
    return np.stack([axis.values(z) for axis, z in zip(axes, points.T, strict=True)], axis=1)


def _axis(name: str, start: Any, bounds: Any) -> _Axis:
    value = as_finite(start, f"The start of {name}")
    if value.ndim:
        raise InputError(f"The start of {name} must be one number.")
    limits = as_floats(bounds, f"The bounds of {name}")
    if limits.shape != (2,):
        raise InputError(f"The bounds of {name} must be a pair (low, high), with None for no bound.")
    low, high = np.where(np.isnan(limits), [-np.inf, np.inf], limits).tolist()
    if not low < value < high:
        raise InputError(f"The start of {name}, {value:g}, must lie inside its bounds, and not on one.")
    return _Axis(low, high, float(value))


class FunctionFit:
    """The checked function, starts and bounds. Calling it fits one series."""

    def __init__(self, build: Callable[..., Any], start: Any, bounds: Any, threads: int | None) -> None:
        if not isinstance(start, Mapping) or not start:
            raise InputError(
                "To fit a function, give a first value for each of its parameters: start={'q': 1e-6}."
            )
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError("bounds must be a dict such as {'q': (0, None)}.")
        bounds = bounds or {}
        for name in bounds.keys() - start.keys():
            raise InputError(f"{name!r} has bounds but no start. {nearest(str(name), start)}")
        self.keys, self._build, self._threads = list(start), build, threads
        self._axes = [_axis(name, start[name], bounds.get(name, (None, None))) for name in start]
        self.first_model = self._model(np.array([axis.centre for axis in self._axes]))
        if not isinstance(self.first_model, StateSpace) or self.first_model._series() > 1:
            raise InputError("The function must return a StateSpace for one series.")

    def _model(self, values: Floats) -> StateSpace:
        model: StateSpace = self._build(**dict(zip(self.keys, values.tolist(), strict=True)))
        return model

    def _at_values(self, likelihood: Likelihood, sets: Floats) -> Floats:
        """NaN for the sets of values that give no valid model."""
        models, found = {}, np.full(len(sets), np.nan)
        for index, values in enumerate(sets):
            try:
                with np.errstate(all="ignore"):
                    models[index] = self._model(values)
            except (ValueError, ArithmeticError):
                continue
        if models:
            found[list(models)] = likelihood(stacked(list(models.values())), len(models))
        return found

    def _at_points(self, likelihood: Likelihood, axes: list[_Axis], points: Floats) -> Floats:
        return self._at_values(likelihood, _values(axes, points))

    def _scale(self, likelihood: Likelihood, values: Floats, index: int) -> float:
        """From the longest step in one parameter over which the likelihood bends by less than 1."""
        steps = (abs(values[index]) or 1.0) * _TRIAL_STEPS
        sets = np.tile(values, (2 * len(steps), 1))
        sets[:, index] += np.concatenate([steps, -steps])
        ahead, behind = likelihood.in_parts(partial(self._at_values, likelihood), sets).reshape(2, -1)
        gentle = np.abs(ahead + behind - ahead[0] - behind[0]) < 1
        last = len(steps) - 1 if gentle.all() else max(int(gentle.argmin()) - 1, 0)
        return float(_STEPS_IN_A_UNIT * steps[last])

    def __call__(self, model: StateSpace, data: Data) -> SeriesFit:
        likelihood = Likelihood(data, model, self._threads)
        axes, values = list(self._axes), np.array([axis.centre for axis in self._axes])
        unbounded = [index for index, axis in enumerate(axes) if axis.unbounded]
        point = np.zeros(len(axes))
        # A parameter without bounds has no scale but the likelihood's, and that changes on a long way.
        for _ in range(_MOST_ROUNDS):
            for index in unbounded:
                scale = self._scale(likelihood, values, index)
                axes[index], point[index] = replace(axes[index], centre=values[index], scale=scale), 0.0
            optimum = likelihood.maximum(partial(self._at_points, likelihood, axes), point)
            point, values = optimum.point[0].copy(), _values(axes, optimum.point)[0]
            if (np.abs(point[unbounded]) < 0.1).all():
                break
        return series_fit(self._model(values), likelihood, optimum, partial(_values, axes))
