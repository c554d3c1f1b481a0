"""`fit`: the parameters that a model leaves open, from the data."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geokalman._typing import Booleans, Floats, Integers
from geokalman.errors import GeokalmanWarning, InputError, NumericalError
from geokalman.estimation.block_means import BlockMeans
from geokalman.estimation.coefficients import coefficient_keys, estimate_coefficients, refuse_confounded
from geokalman.estimation.data import Data, check_model, prepare, warn_of_unused_index
from geokalman.estimation.engine import in_threads, usable_cores
from geokalman.estimation.optimise import Objective, maximise
from geokalman.estimation.parts import Given
from geokalman.estimation.problems import Problems
from geokalman.models.arima import Arima
from geokalman.models.checks import whole_number
from geokalman.models.search import Fittable, Range
from geokalman.models.sums import Terms
from geokalman.models.system import Model

METHODS = ("ml", "block-means")
_EPOCHS_PER_PARAMETER = 3
_EPOCHS_AT_A_TIME = 400_000


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. Each channel of each series has its own parameters.

    Attributes:
        model: the model with all its parameters, ready for `filter` and `smooth`.
        parameters: the fitted ones, keyed as "white_noise.sigma". Each is a number, (channels,) or
            (series, channels), as y has one, two or three axes. The coefficients of forces and the sizes of
            steps are among them, though they stay states of the model.
        parameter_std: their standard errors; infinite where the data leave a parameter open, or put it at zero.
        log_likelihood: per series, as `filter` gives it for the fitted model.
        converged: per series; true if every channel reached a maximum inside the limits of the search.
        rejected: shaped as y; true for the outliers that an `Arima` left out.
    """

    model: Any
    parameters: Mapping[str, Any]
    parameter_std: Mapping[str, Any]
    log_likelihood: Any
    converged: Any
    rejected: Any = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _new_fit, (
            self.model,
            dict(self.parameters),
            dict(self.parameter_std),
            self.log_likelihood,
            self.converged,
            self.rejected,
        )


def _new_fit(model: Any, parameters: dict[str, Any], std: dict[str, Any], *rest: Any) -> Fit:
    return Fit(model, MappingProxyType(parameters), MappingProxyType(std), *rest)


@dataclass(frozen=True)
class Search:
    """How to look for the optimum."""

    method: str = "ml"
    threads: int | None = None
    limits: Mapping[str, Range] = field(
        default_factory=dict
    )  # the caller's own; resting on one is no failure
    guesses: Sequence[Mapping[str, float]] = ()  # known values, to put into the model's own guesses
    starts: int | None = None  # from how many of the best guesses to climb


def fit(
    model: Model,
    y: ArrayLike,
    *,
    t: Any = None,
    dt: Any = None,
    u: ArrayLike | None = None,
    relative_std: ArrayLike | None = None,
    method: str = "ml",
    threads: int | None = None,
) -> Fit:
    """Find the parameters that were left out of a model. Those that were given stay as they are.

    `method` is "ml" (maximum likelihood) or "block-means" (Kuhlmann's weighted adjustment of the variances
    of means). The other arguments are those of `filter`. In a batch, a series that cannot be fitted is
    reported, and gets NaN.
    """
    check_model(model)
    warn_of_unused_index(model, y, t, dt)
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. The methods are {', '.join(map(repr, METHODS))}.")
    if not isinstance(model, Fittable):
        raise InputError(
            "A StateSpace has no parameters to fit. Build the model from terms, such as RandomWalk() + WhiteNoise()."
        )
    threads = None if threads is None else whole_number(threads, "threads", 1)
    from geokalman.estimation.part_fits import fit_in_parts  # it builds on this module

    given, search = Given(y, t, dt, u, relative_std), Search(method, threads)
    return fit_in_parts(model, given, search) or fit_data(model, prepare(*given), search)


def fit_data(model: Fittable, data: Data, search: Search) -> Fit:
    data.refuse_infinite()
    model._check_parameters(data.sampling, complete=False)
    if isinstance(model, Arima):
        from geokalman.estimation.arima.fitting import fit_arima  # it builds on this module

        return fit_arima(model, data, search)
    if search.method == "block-means" and data.sampling.relative_std is not None:
        raise InputError("Block means cannot take relative_std. Use method='ml'.")
    keys = [key for key, value in model._parameters().items() if value is None]
    series, epochs, channels = data.y.shape
    forces = coefficient_keys(model, data.sampling)
    usable = np.flatnonzero(fittable(data, len(keys), len(forces)))
    values, std = np.full((2, series * channels, len(keys) + len(forces)), np.nan)
    own, states = slice(len(keys)), slice(len(keys), None)
    log_likelihood, converged = np.full(series * channels, np.nan), np.zeros(series * channels, dtype=bool)
    threads = search.threads or usable_cores()
    bulk = epochs * (16 if data.sampling.intervals.shape[1] > 64 or data.sampling.controls is not None else 1)
    size = max(1, min(_EPOCHS_AT_A_TIME // bulk, -(-len(usable) // threads) if len(usable) > 8 else 8))
    parts = [usable[at : at + size] for at in range(0, len(usable), size)]

    def work(queue: Iterator[Integers]) -> None:
        for part in queue:
            problems = Problems.of(model, data, part, threads if len(parts) == 1 else 1)
            refuse_confounded(problems, keys, forces)
            values[part, own], std[part, own], log_likelihood[part], converged[part] = _solve(
                problems, keys, search
            )
            if forces:
                values[part, states], std[part, states] = estimate_coefficients(
                    problems, keys, values[part, own], list(forces)
                )

    in_threads(work, parts, threads)
    if data.dimensions < 3 and np.isnan(log_likelihood).any():
        raise NumericalError(
            "The fit failed: the model leaves an observation no variance. Add WhiteNoise() to it."
        )
    return as_fit(model, data, [*keys, *forces], values, std, log_likelihood, converged)


def as_fit(
    model: Fittable,
    data: Data,
    keys: list[str],
    values: Floats,
    std: Floats,
    log_likelihood: Floats,
    converged: Booleans,
) -> Fit:
    """From arrays with one row for each channel of each series."""
    series, _, channels = data.y.shape

    def shaped(columns: Floats) -> dict[str, Any]:
        columns.flags.writeable = False
        arrays = [data.per_series(column.reshape(series, channels)) for column in columns.T]
        return {key: float(a[0]) if data.dimensions == 1 else a for key, a in zip(keys, arrays, strict=True)}

    totals: Any = (
        log_likelihood.reshape(series, channels).sum(axis=1),
        converged.reshape(series, channels).all(axis=1),
    )
    per_series = totals if data.dimensions == 3 else (float(totals[0][0]), bool(totals[1][0]))
    rejected = data.like_y(np.broadcast_to(False, data.y.shape))
    return _new_fit(model._with(shaped(values)), shaped(values), shaped(std), *per_series, rejected)


def fittable(data: Data, parameters: int, unknowns: int = 0) -> Booleans:
    """Which problems have enough to fit. Outside a batch, one that has not is an error."""
    needed, reasons = _EPOCHS_PER_PARAMETER * (parameters + 1) + unknowns if parameters else 0, []
    for series in data.y:
        for channel in series.T:
            observed = channel[~np.isnan(channel)]
            if not len(observed):
                reasons.append("is all missing")
            elif len(observed) < needed:
                reasons.append(
                    f"is too short: the fit needs {needed} observations, and it has {len(observed)}"
                )
            else:
                reasons.append(
                    "is constant, so it shows no noise" if parameters and np.ptp(observed) == 0 else ""
                )
    bad = [index for index, reason in enumerate(reasons) if reason]
    if bad and not data.partial:
        series_index, channel_index = divmod(bad[0], data.y.shape[2])
        name = ["The series", f"Channel {channel_index}", f"Series {series_index}, channel {channel_index},"][
            data.dimensions - 1
        ]
        if data.dimensions < 3 or len(bad) == len(reasons):
            raise InputError(f"{name} {reasons[bad[0]]}. Nothing can be fitted to it.")
        message = (
            f"{len(bad)} of {len(reasons)} channels cannot be fitted, and get NaN. {name} {reasons[bad[0]]}."
        )
        warnings.warn(message, GeokalmanWarning, stacklevel=4)
    return np.array([not reason for reason in reasons])


def _named(keys: list[str], points: Floats) -> dict[str, Floats]:
    return {key: np.exp(points[..., index]) for index, key in enumerate(keys)}


def _objective(problems: Problems, keys: list[str], method: str) -> Objective:
    if method == "ml":

        def diffuse_likelihood(which: Integers, points: Floats) -> Floats:
            totals = problems.totals(which, _named(keys, points), searching=True)
            return totals.log_likelihood - 0.5 * totals.diffuse

        return diffuse_likelihood

    seconds = np.broadcast_to(problems.sampling.seconds, problems.y.shape)
    statistics = list(map(BlockMeans.of, problems.y, seconds))

    def block_likelihood(which: Integers, points: Floats) -> Floats:
        models = [
            problems.model_for(index[None], _named(keys, sets[:, None]))
            for index, sets in zip(which, points, strict=True)
        ]
        return np.array(
            [
                statistics[i].log_likelihood(m)
                for i, m in zip(which, models, strict=True)
                if isinstance(m, Terms)
            ]
        )

    return block_likelihood


def _rated(
    problems: Problems, keys: list[str], guesses: Floats, objective: Objective, method: str
) -> tuple[Floats, Floats]:
    """The guesses and their values. Where every sigma is free, each guess first gets its best common scale."""
    everyone, sigmas = np.arange(len(guesses)), np.array([key.endswith(".sigma") for key in keys])
    if method != "ml" or any(value.any() for key, value in problems.fixed.items() if key.endswith(".sigma")):
        return guesses, objective(everyone, guesses)
    totals = problems.totals(everyone, _named(keys, guesses), searching=True)
    with np.errstate(all="ignore"):
        log_scale = np.nan_to_num(np.log(totals.squares / totals.count), nan=0, posinf=0, neginf=0)
    values = totals.log_likelihood + 0.5 * (totals.squares - totals.diffuse - totals.count * log_scale)
    return guesses + 0.5 * log_scale[..., None] * sigmas, values


def _solve(problems: Problems, keys: list[str], search: Search) -> tuple[Floats, Floats, Floats, Booleans]:
    """Parameters, their standard errors, the log-likelihood and whether it converged, per problem."""
    count = len(problems.y)
    everyone = np.arange(count)
    if not keys:
        nothing = np.zeros((count, 0))
        return (
            nothing,
            nothing,
            problems.totals(everyone, {}).log_likelihood[:, 0],
            np.ones(count, dtype=bool),
        )

    def logarithms(values: Mapping[str, Any]) -> Floats:
        points = np.empty((count, len(keys)))
        for index, key in enumerate(keys):
            points[:, index] = values[key]
        return np.log(points, out=points)

    profile = problems.profile()
    limits = problems.model._ranges(profile) | dict(search.limits)
    low, high = (logarithms({key: limits[key][side] for key in keys}) for side in (0, 1))
    listed = [
        logarithms(own | dict(known))
        for known in search.guesses or [{}]
        for own in problems.model._guesses(profile)
    ]
    guesses = np.clip(np.unique(np.stack(listed, axis=1), axis=1), low[:, None], high[:, None])
    objective = _objective(problems, keys, search.method)
    guesses, values = _rated(problems, keys, guesses, objective, search.method)

    starts = min(search.starts or (1 if len(keys) <= 3 else 3), guesses.shape[1])
    owners = np.repeat(everyone, starts)
    chosen = np.argsort(-np.nan_to_num(values, nan=-np.inf), axis=1)[:, :starts].ravel()
    spacing = min(3e-3, 0.1 / math.sqrt(problems.sampling.epochs))
    optimum = maximise(
        lambda which, points: objective(owners[which], points),
        guesses[owners, chosen],
        low[owners],
        high[owners],
        spacing,
    )
    best = everyone * starts + optimum.value.reshape(count, starts).argmax(axis=1)
    point = optimum.point[best]
    log_likelihood = problems.totals(everyone, _named(keys, point[:, None])).log_likelihood[:, 0]
    held = optimum.held[best][:, [key not in search.limits for key in keys]].any(axis=1)
    fitted = np.where(np.isnan(log_likelihood)[:, None], np.nan, np.exp(point))
    return fitted, fitted * optimum.std[best], log_likelihood, optimum.converged[best] & ~held
