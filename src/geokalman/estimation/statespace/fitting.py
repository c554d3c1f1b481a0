"""`fit` for a `StateSpace`: one series after the other, from any kind of batch."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman.errors import GeokalmanWarning, InputError, NumericalError
from geokalman.estimation.data import Data, prepare
from geokalman.estimation.execution.parts import (
    Given,
    Ragged,
    array_parts,
    is_dask,
    is_large,
    is_ragged,
    model_rows,
    ragged_parts,
)
from geokalman.estimation.fits import EPOCHS_PER_PARAMETER, Fit, new_fit, with_standard_errors
from geokalman.estimation.statespace.em import ExpectationMaximisation
from geokalman.estimation.statespace.function import FunctionFit
from geokalman.estimation.statespace.likelihood import SeriesFit, stacked
from geokalman.models.statespace import StateSpace
from geokalman.models.system import Model

_NO_LIKELIHOOD = "has no likelihood at the start: an observation has no variance, or a value overflows"


def fit_state_space(way: FunctionFit | ExpectationMaximisation, model: StateSpace, given: Given) -> Fit:
    """`model` is where the search starts."""
    ragged = is_ragged(given)
    in_parts = ragged or ((is_dask(given.y) or is_large(given.y)) and given.y.ndim == 3)
    if in_parts:
        batch, each_series = True, _in_parts(model, given, ragged)
        blank = [np.broadcast_to(False, np.shape(y)) for y in (given.y if ragged else [given.y])]
        rejected = Ragged(blank) if ragged else blank[0]
    else:
        data = prepare(*given)
        batch, each_series = data.dimensions == 3, _each_series(model, data)
        rejected = data.like_y(np.broadcast_to(False, data.y.shape))

    fits, problems = [], {}
    for index, (own, series) in enumerate(each_series):
        problem = _why_not(series.y[0], len(way.keys), own.transition.shape[-1])
        found = None if problem else way(own, series)
        if found is None or np.isnan(found.log_likelihood):
            problems[index], found = problem or _NO_LIKELIHOOD, _unfitted(own, len(way.keys))
        fits.append(found)
    _report(problems, len(fits), batch)

    def collected(name: str) -> Any:
        array = np.array([getattr(fit, name) for fit in fits])
        array.flags.writeable = False
        return array

    def shaped(array: Floats) -> Any:
        return array if batch else array[0].item()

    values, std = (
        dict(zip(way.keys, map(shaped, collected(name).T), strict=True)) for name in ("values", "std")
    )
    covariance = with_standard_errors(collected("covariance"), collected("std"))
    return new_fit(
        stacked([fit.model for fit in fits]) if batch else fits[0].model,
        values,
        std,
        shaped(collected("log_likelihood")),
        shaped(collected("converged")),
        rejected,
        covariance if batch else covariance[0],
    )


def _in_parts(model: StateSpace, given: Given, ragged: bool) -> Iterator[tuple[StateSpace, Data]]:
    for part in ragged_parts(model, given) if ragged else array_parts(model, given):
        with part.named():
            yield from _each_series(part.model, part.data())


def _each_series(model: Model, data: Data) -> Iterator[tuple[StateSpace, Data]]:
    """Each as a batch of one, whose failure is left to the caller."""
    assert isinstance(model, StateSpace)
    data.refuse_infinite()
    model._check_against(data.sampling)
    for index in range(len(data.y)):
        rows = slice(index, index + 1)
        own = model_rows(model, rows)
        assert isinstance(own, StateSpace)
        yield own, Data(data.y[rows], data.sampling.of_series(rows), 3, partial=True)


def _why_not(y: Floats, parameters: int, states: int) -> str:
    """The reason why a series cannot be fitted, if there is one."""
    count, needed = int((~np.isnan(y)).sum()), EPOCHS_PER_PARAMETER * (parameters + 1) + states
    if count < needed:
        return f"is too short: the fit needs {needed} observations, and it has {count}"
    if not (np.fmax.reduce(y) > np.fmin.reduce(y)).any():
        return "is constant, so it shows no noise"
    return ""


def _unfitted(model: StateSpace, size: int) -> SeriesFit:
    """With a model on which the filter fails, so that this series gets NaN from it too."""
    noises = {name: getattr(model, name) for name in ("process_noise", "measurement_noise")}
    broken = model._with({name: np.where(np.eye(a.shape[-1]) > 0, np.nan, a) for name, a in noises.items()})
    nothing = np.full(size, np.nan)
    return SeriesFit(broken, nothing, nothing, np.zeros((size, size)), np.nan, False)


def _report(problems: dict[int, str], count: int, batch: bool) -> None:
    if not problems:
        return
    index, problem = next(iter(problems.items()))
    name = f"Series {index}" if batch else "The series"
    if len(problems) == count:
        raise (NumericalError if problem == _NO_LIKELIHOOD else InputError)(f"{name} {problem}.")
    message = f"{len(problems)} of {count} series cannot be fitted, and get NaN. {name} {problem}."
    warnings.warn(message, GeokalmanWarning, stacklevel=4)
