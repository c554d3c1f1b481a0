"""One point: its axes analysed, and counted from one origin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geokalman._typing import Floats, Times
from geokalman.analysis.axis import Analysis, Axis, AxisSettings, analyse_axis, refusal, unusable
from geokalman.analysis.axis_influences import with_influences
from geokalman.analysis.axis_verdict import judge_axis
from geokalman.analysis.daily import FEWEST_DAYS, LONGEST_BLUNDER, analyse_daily, is_daily
from geokalman.analysis.influences import check_budget
from geokalman.analysis.responses import SampledForces, analyse_responses
from geokalman.analysis.selection import Selection, correlations, select
from geokalman.analysis.settings import RunSettings
from geokalman.analysis.steps import smooth_from_zero
from geokalman.analysis.verdict import Finding, State, Verdict
from geokalman.estimation.data import Data
from geokalman.estimation.execution.engine import Request, in_threads, usable_cores
from geokalman.estimation.filtering import WHOLE_SERIES
from geokalman.estimation.passes import Wanted, as_estimate, run_pass
from geokalman.formats.series import Series
from geokalman.formats.stored.influences import Budget
from geokalman.models.coupled import Coupled
from geokalman.models.terms import Constant
from geokalman.stats.sampling import elapsed, usual_interval

_BLUNDER_SECONDS, _BLUNDER_EPOCHS, _BLUNDER_SHARE = 60.0, 2, 0.1


@dataclass(frozen=True, eq=False)
class Point:
    selection: Selection
    axes: tuple[Axis, ...]
    verdict: Verdict  # it has a part for each channel, also for those of which nothing can be said
    shift: Floats  # per channel, from the series' origin to that of the results

    @property
    def name(self) -> str:
        return self.selection.series.name

    @property
    def time(self) -> Times:
        return self.selection.series.time


def takes_daily_model(series: Series, motion: str) -> bool:
    return motion in ("auto", "velocity") and is_daily(series)


def longest_blunder(series: Series, settings: RunSettings) -> float:
    """As it was given, or else what suits the series."""
    if settings.longest_blunder is not None:
        return settings.longest_blunder
    if takes_daily_model(series, settings.motion):
        return LONGEST_BLUNDER
    if len(series) < 2:
        return 0.0
    seconds = elapsed(series.time)
    few_epochs = (_BLUNDER_EPOCHS - 0.5) * usual_interval(seconds)
    return min(max(_BLUNDER_SECONDS, few_epochs), _BLUNDER_SHARE * float(seconds[-1]))


def choose_analysis(series: Series, settings: RunSettings) -> tuple[Analysis, list[Finding]]:
    """The general analysis of an axis or that of daily series, with or without forces."""
    analysis: Analysis = analyse_axis
    findings = []
    if takes_daily_model(series, settings.motion):
        analysis = partial(analyse_daily, series)
    elif series.offsets or series.transients:
        findings.append(Finding("offsets_unused", needed=FEWEST_DAYS))
    if settings.force_table is not None:
        forces = SampledForces.on(series.time, settings.force_table)
        analysis = partial(analyse_responses, forces, analysis)
        findings += forces.findings
    if settings.weights == "covariance" and analysis is not analyse_axis:
        findings.append(Finding("correlations_unused"))
    return analysis, findings


def analyse_points(series: Sequence[Series], settings: RunSettings) -> tuple[list[Point], Verdict]:
    """Each point of a file, and the verdict on them all."""
    points = [_analyse_point(each, settings) for each in series]
    if not any(point.axes for point in points):
        axis, verdict = next(iter(points[0].verdict.parts.items()))
        hint = " --quality all keeps more epochs." if points[0].verdict.find("quality_kept") else ""
        raise refusal(points[0].name, "verdict", axis, verdict.findings[0], hint)
    return points, Verdict.of_parts({point.name: point.verdict for point in points})


def _analyse_point(read: Series, settings: RunSettings) -> Point:
    selection = select(read, settings.quality, settings.weights, settings.skip)
    series, budget = selection.series, settings.budget
    if budget is not None:
        check_budget(budget, series.channels)
    analyse, findings = choose_analysis(series, settings)
    longest = longest_blunder(series, settings)
    wanted = [AxisSettings(settings.motion, settings.noise_of(name), longest) for name in series.channels]
    reasons = list(map(unusable, series.values.T))
    usable = [channel for channel, reason in enumerate(reasons) if not reason]
    correlation = (
        correlations(series) if settings.weights == "covariance" and analyse is analyse_axis else None
    )
    found: dict[int, Axis] = {}

    def work(channels: Iterator[int]) -> None:
        for channel in channels:
            name, y = series.channels[channel], np.ascontiguousarray(series.values[:, channel])
            found[channel] = analyse(name, y, selection.sampling(channel), wanted[channel])

    in_threads(work, usable, settings.threads or usable_cores())
    axes = [found[channel] for channel in usable]
    if correlation is not None and len(axes) > 1:
        axes = _smoothed_together(axes, correlation[:, usable][:, :, usable], budget)
    elif budget is not None:
        axes = [with_influences([axis], budget, Constant() + axis.model, axis.data, [1])[0] for axis in axes]

    judged = {axis.name: judge_axis(axis, series.time, settings.motion == "auto") for axis in axes}
    parts = {
        name: Verdict(State.UNRELIABLE, (reason,)) if reason else judged[name]
        for name, reason in zip(series.channels, reasons, strict=True)
    }
    verdict = Verdict.of_parts(parts, [*selection.findings, *findings])

    # A first epoch that was left out or rejected can be far off, and would be a poor zero.
    shift = np.zeros(len(series.channels))
    if any(series.origin.coordinates):
        for channel, axis in zip(usable, axes, strict=True):
            shift[channel] = axis.observed[np.argmax(~axis.rejected & ~np.isnan(axis.observed))]
    shifted = [
        replace(axis, observed=axis.observed - by, displacement=axis.displacement - by)
        for by, axis in zip(shift[usable], axes, strict=True)
    ]
    return Point(selection, tuple(shifted), verdict, shift)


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
