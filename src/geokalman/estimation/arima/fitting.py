"""`fit` for an ARIMA model: each channel of each series on its own, under one order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.errors import InputError, NumericalError
from geokalman.estimation.arima.choice import FEWEST_EPOCHS, choose
from geokalman.estimation.arima.outliers import find_outliers, maximise_robustly
from geokalman.estimation.data import Data
from geokalman.estimation.execution.engine import Request, Run, in_threads, usable_cores
from geokalman.estimation.fits import Fit, Search, as_fit, fittable
from geokalman.kernels.fields import Outputs
from geokalman.models.arima import Arima, check_even
from geokalman.models.system import Sampling


def _own(model: Arima, data: Data, problem: int) -> Arima:
    """The model with one problem's given parameters."""
    shape = (data.sampling.series, data.sampling.channels)
    given = {key: value for key, value in model._values.items() if value is not None}
    return model._with(
        {key: float(np.broadcast_to(value, shape).flat[problem]) for key, value in given.items()}
    )


def _problems(data: Data) -> Floats:
    return data.y.transpose(0, 2, 1).reshape(-1, data.sampling.epochs)


def _as_y(masks: Booleans, data: Data) -> Booleans:
    return masks.reshape(len(data.y), -1, data.sampling.epochs).transpose(0, 2, 1)


def fit_arima(model: Arima, data: Data, search: Search) -> Fit:
    if search.method != "ml":
        raise InputError("ARIMA is fitted by maximum likelihood only: use method='ml'.")
    check_even(data.sampling)
    season = (model._orders.s if model.order else model.seasonal) or 0
    if 2 * season > data.sampling.epochs:
        raise InputError(
            f"The season of {season} epochs is longer than half of the record, which has {data.sampling.epochs}. "
            "Give a longer record or a shorter season, which counts in epochs, or use Harmonic for the cycle."
        )
    y = _problems(data)
    if model.order is None:
        usable = np.flatnonzero(fittable(data, 3, FEWEST_EPOCHS - 12 + season))
        model = choose(model, y[usable], float(data.sampling.intervals.mean()))
        keys = list(model._values)
    else:
        keys = [key for key, value in model._values.items() if value is None]
        usable = np.flatnonzero(fittable(data, max(len(keys), 1), model._orders.lost))
    chosen = [list(model._values).index(key) for key in keys]
    values, std = np.full((2, len(y), len(keys)), np.nan)
    log_likelihood, converged = np.full(len(y), np.nan), np.zeros(len(y), dtype=bool)
    rejected, covariance = np.zeros(y.shape, dtype=bool), np.zeros((len(y), len(keys), len(keys)))

    def work(queue: Iterator[int]) -> None:
        for index in queue:
            own = _own(model, data, index)
            optimum, rejected[index] = maximise_robustly(own, y[index])
            if np.isfinite(optimum.log_likelihood):
                values[index], std[index] = optimum.values[chosen], optimum.std[chosen]
                covariance[index] = optimum.covariance[chosen][:, chosen]
                log_likelihood[index], converged[index] = optimum.log_likelihood, optimum.converged
                kept = np.where(rejected[index], np.nan, y[index])
                if np.isnan(kept[np.isnan(kept).argmin() :][: model._orders.lost]).any():
                    fitted = own._with(dict(zip(own._values, optimum.values, strict=True)))
                    log_likelihood[index] = _filtered_likelihood(fitted, kept)

    # Threads pay only where the kernel, which releases the GIL, takes most of the time.
    heavy = data.sampling.epochs * model._orders.memory > 5000
    in_threads(work, usable.tolist(), (search.threads or usable_cores()) if heavy else 1)
    if data.dimensions < 3 and np.isnan(log_likelihood).any():
        raise NumericalError("The fit failed: differencing leaves the series no noise. Choose a lower order.")
    fitted = as_fit(model, data, keys, values, std, covariance, log_likelihood, converged)
    return replace(fitted, rejected=data.like_y(_as_y(rejected, data)))


def _filtered_likelihood(model: Arima, y: Floats) -> float:
    """With gaps in the start, the filter's likelihood differs from the diffuse one by a constant."""
    system = model._system(Sampling(1, len(y), 1))
    return float(Run(system, y[None, :, None], Outputs(), Request()).each_series().log_likelihood[0, 0])


def without_outliers(model: Arima, data: Data) -> Data:
    """The data with NaN for the outliers under a complete model."""
    model = model._completed()
    model._check_parameters(data.sampling)
    if model.order is None or model.outliers == np.inf:
        return data
    data.refuse_infinite()
    y = _problems(data)
    rejected = np.zeros(y.shape, dtype=bool)
    for index, series in enumerate(y):
        values = np.array(list(_own(model, data, index)._values.values()))
        if np.isfinite(values).all() and not np.isnan(series).all():
            rejected[index] = find_outliers(model, values, series)
    return replace(data, y=np.where(_as_y(rejected, data), np.nan, data.y))
