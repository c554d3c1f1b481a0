"""`fit` on a batch in parts. The parameters are small, and come back as ordinary arrays."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from geokalman.errors import GeokalmanWarning, InputError
from geokalman.estimation.data import prepare
from geokalman.estimation.execution.engine import in_threads, usable_cores
from geokalman.estimation.execution.part_passes import delayed_parts
from geokalman.estimation.execution.parts import (
    Given,
    Part,
    Ragged,
    array_parts,
    is_dask,
    is_large,
    is_ragged,
    ragged_parts,
)
from geokalman.estimation.fits import Fit, Search, new_fit
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.models.arima import Arima
from geokalman.models.search import Fittable


def fit_in_parts(model: Fittable, given: Given, search: Search) -> Fit | None:
    """None if the input is an ordinary array."""
    ragged, lazy = is_ragged(given), is_dask(given.y) and given.y.ndim == 3
    if not (ragged or lazy or (is_large(given.y) and given.y.ndim == 3)):
        return None
    if isinstance(model, Arima) and model.order is None:
        raise InputError(
            "A batch that is ragged or on disk needs the ARIMA order. Let fit choose it on one series, and give it."
        )
    parts = ragged_parts(model, given) if ragged else array_parts(model, given)
    threads = search.threads or (1 if lazy else usable_cores())
    if lazy:
        import dask

        fits = dask.compute(*delayed_parts(_fit, parts, replace(search, threads=threads)))
    else:
        side_by_side = min(threads, len(parts)) if ragged else 1
        each, found = replace(search, threads=threads // side_by_side), {}

        def work(queue: Iterator[Part]) -> None:
            for part in queue:
                found[part.rows.start] = _fit(part, each, *part.given)

        in_threads(work, parts, side_by_side)
        fits = [found[part.rows.start] for part in parts]
    if any(list(fit.parameters) != list(fits[0].parameters) for fit in fits):
        raise InputError("The series get different parameters. Give u the same columns for all.")
    log_likelihood = np.concatenate([fit.log_likelihood for fit in fits])
    _report_unfitted(log_likelihood, parts[0], search)

    def joined(name: str) -> dict[str, Any]:
        arrays = {
            key: np.concatenate([getattr(fit, name)[key] for fit in fits]) for key in fits[0].parameters
        }
        for array in arrays.values():
            array.flags.writeable = False
        return arrays

    if ragged:
        rejected: Any = Ragged(
            _mask(np.shape(p.given.y), [f.rejected]) for p, f in zip(parts, fits, strict=True)
        )
    else:
        row = given.y.size // len(given.y)
        rejected = _mask(
            given.y.shape, [p.rows.start * row + f.rejected for p, f in zip(parts, fits, strict=True)]
        )
    converged, values = np.concatenate([fit.converged for fit in fits]), joined("parameters")
    covariance = np.concatenate([fit.parameter_covariance for fit in fits])
    covariance.flags.writeable = False
    std = joined("parameter_std")
    return new_fit(model._with(values), values, std, log_likelihood, converged, rejected, covariance)


def _fit(part: Part, search: Search, *given: Any) -> Fit:
    """The part as a batch. Its `rejected` holds flat indices, which take no room."""
    assert isinstance(part.model, Fittable)
    with part.named():
        data = replace(part, given=Given(*given)).data()
        data.refuse_infinite()
        fit = fit_data(part.model, replace(data, dimensions=3), search)
    return replace(fit, rejected=np.flatnonzero(fit.rejected))


def _mask(shape: tuple[int, ...], indices: list[Any]) -> Any:
    if not any(map(len, indices)):
        return np.broadcast_to(False, shape)
    mask = np.zeros(shape, dtype=bool)
    mask.flat[np.concatenate(indices)] = True
    return mask


def _report_unfitted(log_likelihood: Any, first: Part, search: Search) -> None:
    unfitted = np.flatnonzero(np.isnan(log_likelihood))
    if len(unfitted) == len(log_likelihood):
        assert isinstance(first.model, Fittable)
        with first.named():  # on its own, the part raises the reason
            fit_data(first.model, prepare(*first.given), search)
    if len(unfitted):
        listed = ", ".join(map(str, unfitted[:10])) + (", ..." if len(unfitted) > 10 else "")
        warnings.warn(
            f"{len(unfitted)} of {len(log_likelihood)} series ({listed}) have a channel that cannot be fitted, and "
            "gets NaN: it is too short, constant or all missing, or the model leaves it no variance.",
            GeokalmanWarning,
            stacklevel=4,
        )
