"""A fit's independent problems, one for each channel of each series, and their likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.estimation.centring import centred
from geokalman.estimation.data import Data
from geokalman.estimation.execution.engine import Request, Run, Totals
from geokalman.estimation.regression import marginal_totals
from geokalman.kernels.fields import Outputs
from geokalman.kernels.layout import LANES
from geokalman.models.search import Fittable, Profile
from geokalman.models.sums import Terms
from geokalman.models.system import Sampling

_SCALES = 7
_DIFFERENCES = 2000  # per scale, enough for a starting value
_TABLE_ENTRIES = 250_000  # of T and Q at a time, where each parameter set has one per epoch


@dataclass(frozen=True)
class Problems:
    model: Fittable
    y: Floats  # (problems, epochs)
    sampling: Sampling  # in which each problem is a series
    fixed: Mapping[str, Floats]  # the given parameters, (problems, 1)
    threads: int | None = None

    @classmethod
    def of(cls, model: Fittable, data: Data, which: Integers, threads: int | None) -> "Problems":
        """The problems with these numbers, counted channel after channel within each series."""
        whole = data.sampling
        series, channel = np.divmod(which, whole.channels)
        part, relative = whole.only(series), whole.relative_std
        sampling = replace(
            whole,
            series=len(which),
            intervals=part.pick(whole.intervals),
            elapsed=None if whole.elapsed is None else part.pick(whole.elapsed),
            controls=None if whole.controls is None else part.pick(whole.controls),
            relative_std=None
            if relative is None
            else relative[series % len(relative), :, channel][..., None],
        )
        fixed = {
            key: np.broadcast_to(value, (whole.series, whole.channels))[series, channel][:, None]
            for key, value in model._parameters().items()
            if value is not None
        }
        return cls(model, data.y[series, :, channel], sampling, fixed, threads)

    def model_for(self, which: Integers, values: Mapping[str, Floats]) -> Fittable:
        """The model with parameters of the shape (which, sets)."""
        return self.model._with({key: value[which] for key, value in self.fixed.items()} | dict(values))

    def sampling_for(self, which: Integers) -> Sampling:
        return self.sampling.of_series(which)

    def totals(self, which: Integers, values: Mapping[str, Floats], *, searching: bool = False) -> Totals:
        """The likelihood of each parameter set. To the kernels, a problem's sets are channels with one y.

        While `searching`, a model with regressors gets its marginal likelihood instead of the filter's.
        """
        sets = max((value.shape[1] for value in values.values()), default=1)
        per_set = len(which) * (
            self.sampling.epochs if self.sampling.controls is not None else self.sampling.intervals.shape[1]
        )
        size = LANES * max(1, _TABLE_ENTRIES // (LANES * per_set))
        if sets > size:
            parts = [
                self.totals(
                    which, {key: v[:, at : at + size] for key, v in values.items()}, searching=searching
                )
                for at in range(0, sets, size)
            ]
            return Totals(
                **{name: np.hstack([vars(part)[name] for part in parts]) for name in vars(parts[0])}
            )
        sampling = replace(self.sampling_for(which), channels=sets)
        y = self.y if len(self.y) == 1 else self.y[which]
        y = np.broadcast_to(y[:, :, None], (len(which), sampling.epochs, sets))
        system = centred(self.model_for(which, values)._system(sampling)).system
        regression = isinstance(self.model, Terms) and any(term._is_regression for term in self.model.terms)
        if searching and regression:
            return marginal_totals(system, y[:, :, 0])
        return Run(
            system, y, Outputs(), Request(threads=self.threads, repeated=not regression, always_lanes=True)
        ).each_series()

    def profile(self) -> Profile:
        seconds = np.broadcast_to(self.sampling.seconds, self.y.shape)
        lags, changes, duration = zip(*map(_changes, self.y, seconds), strict=True)
        return Profile(np.stack(lags, axis=-1), np.stack(changes, axis=-1), np.array(duration))


def _changes(y: Floats, seconds: Floats) -> tuple[Floats, Floats, Any]:
    present = ~np.isnan(y)
    y, seconds = y[present], seconds[present]
    duration = (seconds[-1] - seconds[0]) or 1.0
    steps = np.diff(seconds[:_DIFFERENCES])
    step = np.median(steps[steps > 0]) if steps.any() else duration / len(y)
    ladder = np.geomspace(1, max(len(y) // 8, 1), _SCALES)
    changes = np.zeros((3, _SCALES))
    for scale, lag in enumerate(np.rint(ladder).astype(int)):
        starts = np.arange(0, max(len(y) - 3 * lag, 1), max(1, len(y) // _DIFFERENCES))
        differences = y[np.minimum(starts + lag * np.arange(4)[:, None], len(y) - 1)]
        for order in range(3):
            differences = differences[1:] - differences[:-1]
            changes[order, scale] = np.vdot(differences, differences) / differences.size
    return step * ladder, np.where(changes > 0, changes, changes.max() or np.var(y)), duration
