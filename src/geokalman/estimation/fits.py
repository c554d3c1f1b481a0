"""What every way of fitting shares: its settings, its checks and its result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.errors import GeokalmanWarning, InputError
from geokalman.estimation.data import Data
from geokalman.models.search import Fittable, Range

EPOCHS_PER_PARAMETER = 3


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. Each channel of each series has its own parameters; with a `StateSpace`, each series.

    Attributes:
        model: the model with all its parameters, ready for `filter` and `smooth`.
        parameters: the fitted ones, keyed as "white_noise.sigma". Each is a number, (channels,) or
            (series, channels), as y has one, two or three axes. The coefficients of forces and the sizes of
            steps are among them, though they stay states of the model. For a `StateSpace` each is a number, or
            (series,) in a batch.
        parameter_std: their standard errors; infinite where the data leave a parameter open, or put it at zero.
        log_likelihood: per series, as `filter` gives it for the fitted model.
        converged: per series; true if every channel reached a maximum inside the limits of the search.
        rejected: shaped as y; true for the outliers that an `Arima` left out.
        parameter_covariance: (..., parameters, parameters), in the order of `parameters` and after their axes.
            Beside an infinite variance, the covariances are NaN.
    """

    model: Any
    parameters: Mapping[str, Any]
    parameter_std: Mapping[str, Any]
    log_likelihood: Any
    converged: Any
    rejected: Any = field(repr=False)
    parameter_covariance: Any = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return new_fit, (
            self.model,
            dict(self.parameters),
            dict(self.parameter_std),
            self.log_likelihood,
            self.converged,
            self.rejected,
            self.parameter_covariance,
        )


def new_fit(model: Any, parameters: dict[str, Any], std: dict[str, Any], *rest: Any) -> Fit:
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
    starts: int | None = None  # from how many of the best guesses to start; None also looks for other peaks


def with_standard_errors(covariance: Floats, std: Floats) -> Floats:
    """Read-only covariances with the correlations of the given ones, and with these standard errors."""
    own = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    factors = np.where(np.isfinite(std), std, np.nan) / np.where(own > 0, own, np.inf)
    scaled: Floats = covariance * factors[..., :, None] * factors[..., None, :]
    index = np.arange(std.shape[-1])
    scaled[..., index, index] = std**2
    scaled.flags.writeable = False
    return scaled


def as_fit(
    model: Fittable,
    data: Data,
    keys: list[str],
    values: Floats,
    std: Floats,
    covariance: Floats,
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
    matrices = data.per_series(
        with_standard_errors(covariance, std).reshape(series, channels, *covariance.shape[1:])
    )
    matrices = matrices[0] if data.dimensions == 1 else matrices
    return new_fit(model._with(shaped(values)), shaped(values), shaped(std), *per_series, rejected, matrices)


def fittable(data: Data, parameters: int, unknowns: int = 0) -> Booleans:
    """Which problems have enough to fit. Outside a batch, one that has not is an error."""
    needed, reasons = EPOCHS_PER_PARAMETER * (parameters + 1) + unknowns if parameters else 0, []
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
