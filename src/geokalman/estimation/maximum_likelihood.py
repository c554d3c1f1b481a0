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
from geokalman.models.search import Fittable
from geokalman.models.sums import Terms
from geokalman.stats.maximising import Objective, maximise

_EPOCHS_AT_A_TIME = 400_000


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
