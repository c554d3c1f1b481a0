"""One point: its axes analysed, and counted from one origin."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from geokalman._typing import Floats, Times
from geokalman.analysis.axis import Analysis, Axis, AxisSettings, analyse_axis, unusable
from geokalman.analysis.axis_influences import with_influences
from geokalman.analysis.influences import check_budget
from geokalman.analysis.selection import Selection, correlations
from geokalman.analysis.steps import smooth_from_zero
from geokalman.errors import InputError
from geokalman.estimation.data import Data
from geokalman.estimation.execution.engine import Request, in_threads
from geokalman.estimation.filtering import WHOLE_SERIES
from geokalman.estimation.passes import Wanted, as_estimate, run_pass
from geokalman.formats.stored.influences import Budget
from geokalman.models.coupled import Coupled
from geokalman.models.terms import Constant


@dataclass(frozen=True, eq=False)
class Point:
    selection: Selection
    axes: tuple[Axis, ...]
    refused: Mapping[str, str]  # the axes of which nothing can be said, with the reason
    shift: Floats  # per channel, from the series' origin to that of the results

    @property
    def name(self) -> str:
        return self.selection.series.name

    @property
    def time(self) -> Times:
        return self.selection.series.time

    @property
    def moved(self) -> bool:
        return any(axis.moved for axis in self.axes)


def analyse_point(
    selection: Selection,
    settings: Mapping[str, AxisSettings],
    covariance: bool,
    threads: int,
    budget: Budget | None = None,
    analyse: Analysis = analyse_axis,
) -> Point:
    series = selection.series
    if budget is not None:
        check_budget(budget, series.channels)
    reasons = {name: unusable(column) for name, column in zip(series.channels, series.values.T, strict=True)}
    refused = {name: reason for name, reason in reasons.items() if reason}
    correlation = correlations(series) if covariance and analyse is analyse_axis else None
    usable = [channel for channel, name in enumerate(series.channels) if name not in refused]
    found: dict[int, Axis] = {}

    def work(channels: Iterator[int]) -> None:
        for channel in channels:
            name, y = series.channels[channel], np.ascontiguousarray(series.values[:, channel])
            found[channel] = analyse(name, y, selection.sampling(channel), settings[name])

    in_threads(work, usable, threads)
    axes = [found[channel] for channel in usable]
    if correlation is not None and len(axes) > 1:
        axes = _smoothed_together(axes, correlation[:, usable][:, :, usable], budget)
    elif budget is not None:
        axes = [with_influences([axis], budget, Constant() + axis.model, axis.data, [1])[0] for axis in axes]

    # A first epoch that was left out or rejected can be far off, and would be a poor zero.
    shift = np.zeros(len(series.channels))
    if any(series.origin.coordinates):
        for channel, axis in zip(usable, axes, strict=True):
            shift[channel] = axis.observed[np.argmax(~axis.rejected & ~np.isnan(axis.observed))]
    moved = [
        replace(
            axis, observed=axis.observed - shift[channel], displacement=axis.displacement - shift[channel]
        )
        for channel, axis in zip(usable, axes, strict=True)
    ]
    return Point(selection, tuple(moved), refused, shift)


def _smoothed_together(axes: list[Axis], correlation: Floats, budget: Budget | None) -> list[Axis]:
    """Smooth once more with the full covariance of each epoch. Each axis keeps its model, steps and outliers."""
    systems = [(Constant() + axis.model)._system(axis.data.sampling) for axis in axes]
    y = np.concatenate([axis.data.y for axis in axes], axis=2)
    sampling = replace(axes[0].data.sampling, channels=len(axes), relative_std=None, jumps=None)
    model, data = Coupled(systems, correlation), Data(y, sampling, 2)
    estimate = as_estimate(run_pass(model, data, Request(lag=WHOLE_SERIES), Wanted()), data)
    changes, together = 1 + np.cumsum([0] + [system.states for system in systems]), []
    for i, axis in enumerate(axes):
        alone = smooth_from_zero(
            axis.model, axis.data
        )  # what the band had for the model's own uncertainty stays
        variance = axis.std**2 + estimate.displacement_std[:, i] ** 2 - alone.displacement_std**2
        change_variance = axis.change_std**2 + estimate.std[:, changes[i]] ** 2 - alone.std[:, 1] ** 2
        together.append(
            replace(
                axis,
                displacement=estimate.displacement[:, i],
                std=np.sqrt(np.maximum(variance, estimate.displacement_std[:, i] ** 2)),
                change=estimate.state[:, changes[i]],
                change_std=np.sqrt(np.maximum(change_variance, estimate.std[:, changes[i]] ** 2)),
            )
        )
    return together if budget is None else with_influences(together, budget, model, data, changes.tolist())


def refuse_if_empty(points: list[Point]) -> None:
    if not any(point.axes for point in points):
        axis, reason = next(iter(points[0].refused.items()))
        hint = " --quality all keeps more epochs." if points[0].selection.notes else ""
        raise InputError(f"{points[0].name}: no verdict is possible, since the {axis} series {reason}.{hint}")
