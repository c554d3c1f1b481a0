"""`forecast`: the observations to come."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geokalman._checks import whole_number
from geokalman._typing import Floats
from geokalman.errors import InputError
from geokalman.estimation.arima.fitting import without_outliers
from geokalman.estimation.data import Data, as_datetimes, check_model, prepare, sample, warn_of_unused_index
from geokalman.estimation.execution.engine import Request
from geokalman.estimation.options import Gate, as_rules
from geokalman.estimation.passes import Passed, Wanted, run_pass
from geokalman.models.arima import Arima
from geokalman.models.checks import as_finite
from geokalman.models.system import Model, by_block

_SERIES_AT_A_TIME = 16


@dataclass(frozen=True, eq=False)
class Forecast:
    """Future observations, shaped as y with the steps in place of the epochs.

    Attributes:
        mean: NaN where the data do not determine it.
        std: it includes the measurement noise, and is infinite where the mean is NaN.
    """

    mean: Floats
    std: Floats


def forecast(
    model: Model,
    y: ArrayLike,
    steps: int,
    *,
    t: Any = None,
    dt: Any = None,
    u: ArrayLike | None = None,
    gate: float | Gate | None = None,
    threads: int | None = None,
) -> Forecast:
    """Predict the next `steps` observations.

    Args:
        steps: how many epochs.
        t: it may hold the future epochs after the past ones. Otherwise they follow at its median step.
        u: it must cover the past and the future, and so must a `StateSpace` that varies in time.
        model, y, dt, gate, threads: as in `filter`.

    Returns:
        A `Forecast`, in the unit of y.

    Raises:
        GeokalmanError: if the model is incomplete or does not fit the shape of the data, or a value is infinite.

    Example:
        >>> import geokalman as gk
        >>> model = gk.RandomWalk(0.001) + gk.WhiteNoise(0.003)
        >>> y = gk.simulate(model, 5000, seed=0).observations
        >>> print(f"{1000 * gk.forecast(model, y, 100).std[-1]:.1f} mm")
        10.6 mm
    """
    check_model(model)
    warn_of_unused_index(model, y, t, dt)
    steps = whole_number(steps, "steps", 1)
    past = prepare(y)
    series, epochs, channels = past.y.shape
    if u is not None and epochs in (shape := as_finite(u, "u").shape)[:2] and epochs + steps not in shape[:2]:
        raise InputError(
            f"u ends with y, but the forecast needs the forces of the future too: give {epochs + steps} rows."
        )
    if t is not None:
        t = _with_future(t, past, steps)
    sampling = sample(series, epochs + steps, channels, t=t, dt=dt, u=u)
    if isinstance(model, Arima):
        past = without_outliers(model, past)
    padded = np.concatenate([past.y, np.full((series, steps, channels), np.nan)], axis=1)
    data = replace(past, y=padded, sampling=sampling)
    threads = None if threads is None else whole_number(threads, "threads", 1)
    return predict(model, data, steps, Request(rules=as_rules(gate, None), threads=threads))


def predict(model: Model, data: Data, steps: int, request: Request | None = None) -> Forecast:
    """For data whose last epochs, all missing, are the future."""
    passed = run_pass(model, data, request or Request(), Wanted())
    std = np.array(np.broadcast_to(passed.arrays["innovation_std"], data.y.shape)[:, -steps:])
    mean = np.where(np.isfinite(std), _future_means(model, data, passed, steps), np.nan)
    mean.flags.writeable = std.flags.writeable = False
    return Forecast(data.like_y(mean), data.like_y(std))


def _with_future(t: Any, past: Data, steps: int) -> Any:
    times, (series, epochs, channels) = as_datetimes(t), past.y.shape
    if times.shape[-1:] == (epochs + steps,):
        return times
    sample(series, epochs, channels, t=times)
    if times.dtype.kind in "mM":
        times = times.astype(f"{times.dtype.kind}8[ns]")
    differences = np.diff(times if times.dtype.kind in "mM" else times.astype(np.float64))
    step = np.median(differences, axis=-1, keepdims=True) if epochs > 1 else np.zeros(1)
    if not step.all():
        raise InputError(
            f"t shows no usual step. Add the future epochs to it, so that it has {epochs + steps}."
        )
    return np.concatenate([times, times[..., -1:] + step * np.arange(1, steps + 1)], axis=-1)


def _future_means(model: Model, data: Data, passed: Passed, steps: int) -> Floats:
    """A x, for the last epochs."""
    series, _, channels = data.y.shape
    means, states = np.empty((series, steps, channels)), passed.arrays["state"][:, -steps:]
    bulky = model._is_bulky(data.sampling)
    size = _SERIES_AT_A_TIME if bulky else series
    for rows in (slice(at, at + size) for at in range(0, series, size)):
        system = model._system(data.sampling.only(rows)) if bulky else passed.system
        x = by_block(states[rows], system.blocks, system.interleaved_states)
        by_block(means[rows], system.blocks, system.interleaved_channels)[...] = (
            system.design[:, :, -steps:] @ x
        )
    return means
