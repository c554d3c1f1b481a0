"""Fitting checked data: the starting values, the objective and its maximum, for many series at once."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman.errors import InputError, NumericalError
from geokalman.estimation.arima.fitting import fit_arima
from geokalman.estimation.block_means import BlockMeans
from geokalman.estimation.coefficients import coefficient_keys, estimate_coefficients, refuse_confounded
from geokalman.estimation.data import Data
from geokalman.estimation.execution.engine import in_threads, usable_cores
from geokalman.estimation.fits import Fit, Search, as_fit, fittable
from geokalman.estimation.problems import Problems
from geokalman.models.arima import Arima
from geokalman.models.search import Fittable, Profile
from geokalman.models.sums import Terms
from geokalman.stats.maximising import Objective, Optimum, maximise

_EPOCHS_AT_A_TIME = 400_000
_BROAD_PEAK = 0.2  # the standard error of a logarithm past which the likelihood may have other peaks
_RATES = 16  # values of alpha to try, from one over the record's length to a few per step
_SHARES = np.array([0.02, 0.05, 0.12, 0.3, 0.7])  # values of sigma to try, relative to the data's scatter
_OTHER_PEAKS = 3


def fit_data(model: Fittable, data: Data, search: Search) -> Fit:
    data.refuse_infinite()
    model._check_parameters(data.sampling, complete=False)
    if isinstance(model, Arima):
        return fit_arima(model, data, search)
    if search.method == "block-means" and data.sampling.relative_std is not None:
        raise InputError("Block means cannot take relative_std. Use method='ml'.")
    keys = [key for key, value in model._parameters().items() if value is None]
    series, epochs, channels = data.y.shape
    forces = coefficient_keys(model, data.sampling)
    usable = np.flatnonzero(fittable(data, len(keys), len(forces)))
    values, std = np.full((2, series * channels, len(keys) + len(forces)), np.nan)
    covariance = np.zeros((*values.shape, values.shape[1]))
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
            solved = _solve(problems, keys, search)
            values[part, own], std[part, own], covariance[part, own, own] = solved[:3]
            log_likelihood[part], converged[part] = solved[3:]
            if forces:
                values[part, states], std[part, states], covariance[part] = estimate_coefficients(
                    problems, keys, values[part, own], covariance[part, own, own], list(forces)
                )

    in_threads(work, parts, threads)
    if data.dimensions < 3 and np.isnan(log_likelihood).any():
        raise NumericalError(
            "The fit failed: the model leaves an observation no variance. Add WhiteNoise() to it."
        )
    return as_fit(model, data, [*keys, *forces], values, std, covariance, log_likelihood, converged)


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
    problems: Problems, which: Integers, keys: list[str], guesses: Floats, objective: Objective, method: str
) -> tuple[Floats, Floats]:
    """The guesses and their values. Where every sigma is free, each guess first gets its best common scale."""
    sigmas = np.array([key.endswith(".sigma") for key in keys])
    if method != "ml" or any(value.any() for key, value in problems.fixed.items() if key.endswith(".sigma")):
        return guesses, objective(which, guesses)
    totals = problems.totals(which, _named(keys, guesses), searching=True)
    with np.errstate(all="ignore"):
        log_scale = np.nan_to_num(np.log(totals.squares / totals.count), nan=0, posinf=0, neginf=0)
    values = totals.log_likelihood + 0.5 * (totals.squares - totals.diffuse - totals.count * log_scale)
    return guesses + 0.5 * log_scale[..., None] * sigmas, values


def _along_the_rate(bases: Floats, profile: Profile, which: Integers, keys: list[str], key: str) -> Floats:
    """Points around a few bases, with other values for one Gauss-Markov term: (problems, rates, points, keys)."""
    points = np.tile(bases[:, None, :, None], (1, _RATES, 1, len(_SHARES), 1))
    rates = np.geomspace(0.5 / profile.duration[which], 3 / profile.lags[0, which], _RATES, axis=1)
    points[..., keys.index(key)] = np.log(rates)[:, :, None, None]
    if (sigma := key.replace(".alpha", ".sigma")) in keys:
        scatter = np.sqrt(profile.changes[0, 0, which] / 2)
        points[..., keys.index(sigma)] = np.log(scatter[:, None] * _SHARES)[:, None, None]
    return points.reshape(len(which), _RATES, -1, len(keys))


def _peaks(points: Floats, values: Floats) -> Floats:
    """Of the best point at each rate, those that beat their neighbours come first, and then the highest."""
    values = np.nan_to_num(values, nan=-np.inf)
    best = np.take_along_axis(points, values.argmax(axis=2)[..., None, None], axis=2)[:, :, 0]
    ridge = values.max(axis=2)
    beside = np.pad(ridge, [(0, 0), (1, 1)], constant_values=-np.inf)
    on_a_slope = (ridge < beside[:, :-2]) | (ridge < beside[:, 2:])
    order = np.lexsort((-ridge, on_a_slope), axis=1)
    return np.take_along_axis(best, order[:, :_OTHER_PEAKS, None], axis=1)


def _solve(
    problems: Problems, keys: list[str], search: Search
) -> tuple[Floats, Floats, Floats, Floats, Booleans]:
    """Parameters, their standard errors and covariance, the log-likelihood and whether it converged, per problem."""
    count = len(problems.y)
    everyone = np.arange(count)
    if not keys:
        nothing, log_likelihood = np.zeros((count, 0)), problems.totals(everyone, {}).log_likelihood[:, 0]
        return nothing, nothing, np.zeros((count, 0, 0)), log_likelihood, np.ones(count, dtype=bool)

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
    guesses, values = _rated(problems, everyone, keys, guesses, objective, search.method)
    spacing = min(3e-3, 0.1 / math.sqrt(problems.sampling.epochs))

    def best_from(which: Integers, starts: Floats) -> Optimum:
        """The highest optimum of each problem, from starts of the shape (problems, starts, keys)."""
        owners = np.repeat(which, starts.shape[1])
        found = maximise(
            lambda active, points: objective(owners[active], points),
            starts.reshape(-1, len(keys)),
            low[owners],
            high[owners],
            spacing,
        )
        firsts = np.arange(len(which)) * starts.shape[1]
        return found.pick(firsts + found.value.reshape(len(which), -1).argmax(axis=1))

    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), axis=1)
    starts = guesses[everyone[:, None], order[:, : search.starts or (1 if len(keys) <= 3 else 3)]]
    optimum = best_from(everyone, starts)

    # A weak Gauss-Markov term fits chance wiggles of the noise at several time scales: look along all of them.
    rates = [key for key in keys if key.endswith(".alpha")] if search.starts is None else []
    for key in rates:
        telling = [
            name == key or name.startswith("white_noise") for name in keys
        ]  # it may have taken that over
        weak = np.flatnonzero(
            (optimum.std[:, telling] > _BROAD_PEAK).any(axis=1) & np.isfinite(optimum.value)
        )
        if len(weak):
            bases = np.stack([optimum.point[weak], starts[weak, 0]], axis=1)
            points = _along_the_rate(bases, profile, weak, keys, key)
            tried = np.clip(points.reshape(len(weak), -1, len(keys)), low[weak, None], high[weak, None])
            tried, values = _rated(problems, weak, keys, tried, objective, search.method)
            peaks = _peaks(tried.reshape(points.shape), values.reshape(points.shape[:-1]))
            optimum = optimum.improved(weak, best_from(weak, peaks))

    log_likelihood = problems.totals(everyone, _named(keys, optimum.point[:, None])).log_likelihood[:, 0]
    held = optimum.held[:, [key not in search.limits for key in keys]].any(axis=1)
    fitted = np.where(np.isnan(log_likelihood)[:, None], np.nan, np.exp(optimum.point))
    covariance = optimum.covariance * fitted[:, :, None] * fitted[:, None, :]
    return fitted, fitted * optimum.std, covariance, log_likelihood, optimum.converged & ~held
