"""The response of one axis to acting forces, and the movement that they leave unexplained."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geokalman._typing import Floats, Integers, Times
from geokalman.analysis.axis import Analysis, Axis, AxisSettings, Response, Responses
from geokalman.analysis.motion import correlation_limits, penalty
from geokalman.analysis.one_axis import screened
from geokalman.analysis.path import smooth_path, smoothed
from geokalman.analysis.steps import ChannelSeries
from geokalman.analysis.verdict import Finding
from geokalman.errors import InputError
from geokalman.estimation.coefficients import ConfoundedForces
from geokalman.estimation.data import Data, sample
from geokalman.estimation.fits import Fit, Search
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.estimation.regression import solve
from geokalman.formats.tables.forces import Forces
from geokalman.models.causes import Static
from geokalman.models.sampled import FinelyDynamic, FittedShape
from geokalman.models.sums import Sum, Terms
from geokalman.models.system import Sampling
from geokalman.models.terms import Kinematic, RandomWalk, WhiteNoise
from geokalman.stats.sampling import usual_interval

_ROUNDS = 4
_LONG_GAP = 5  # usual steps of the force
_ALIKE = 0.98  # the correlation of two estimates from which they hardly can be told apart
_RESPONSES = ("static", "dynamic")


@dataclass(frozen=True)
class SampledForces:
    """Forces on a record's epochs, and on all epochs of either, between which they are linear."""

    forces: Forces
    fine: Sampling
    epochs: Integers  # of the record, among the fine ones
    findings: tuple[Finding, ...]

    @classmethod
    def on(cls, time: Times, forces: Forces) -> "SampledForces":
        merged = np.union1d(time, forces.time[(forces.time > time[0]) & (forces.time < time[-1])])
        own, seconds, known = (
            (times - time[0]) / np.timedelta64(1, "s") for times in (time, merged, forces.time)
        )
        columns, findings = [], []
        for name, values in zip(forces.names, forces.values.T, strict=True):
            given = np.isfinite(values)
            at = known[given]
            if len(at) < 2:
                raise InputError(f"The force {name} has fewer than two values. Remove its column.")
            step = usual_interval(at)
            slack = min(step, 0.05 * own[-1])
            if at[0] > slack or at[-1] < own[-1] - slack:
                first, last, start, end = np.datetime_as_string(
                    np.append(forces.time[given][[0, -1]], time[[0, -1]]), "s", "UTC"
                )
                raise InputError(
                    f"The force {name} runs from {first} to {last}, and does not cover the record, from "
                    f"{start} to {end}. Extend the forces, check their time zone, or "
                    "shorten the record (--skip leaves out its start)."
                )
            inside = np.searchsorted(own, at[1:]) - np.searchsorted(own, at[:-1], "right")
            gaps = np.diff(at) * (inside > 0)
            if gaps.max() > _LONG_GAP * step:
                after = forces.time[given][gaps.argmax()]
                findings.append(Finding("force_gap", force=name, duration_s=gaps.max(), time=after))
            columns.append(np.interp(seconds, at, values[given]))
        # Counted from the first epoch, a force leaves the point's level as it is.
        u = np.column_stack(columns)
        fine = sample(1, len(merged), 1, t=merged, u=u - u[0])
        return cls(forces, fine, np.searchsorted(merged, time), tuple(findings))

    def data(self, series: ChannelSeries, y: Floats) -> Data:
        """The observations y, with the blunders, the steps and the process noise of this series."""
        assert self.fine.controls is not None
        data = series.data
        sampling = replace(data.sampling, controls=self.fine.controls[:, self.epochs])
        return Data(np.where(np.isnan(data.y), np.nan, (y - series.offsets)[None, :, None]), sampling, 1)

    def terms(self, base: Terms, delays: Mapping[int, float | None]) -> Terms:
        """The base model, then one term a force: dynamic for those in `delays`, and else static."""
        responses = [
            FinelyDynamic(column, self.fine, self.epochs, delays[column])
            if column in delays
            else Static(forces=column)
            for column in range(len(self.forces.names))
        ]
        return sum(responses, base)

    def labels(self, model: Terms) -> list[str]:
        return [label for label, _ in model._labelled()][-len(self.forces.names) :]

    def fit(self, model: Terms, data: Data, known: Mapping[str, Any]) -> Fit:
        limits = correlation_limits(model, data.sampling.seconds[0])
        guesses = [{key: value for key, value in known.items() if not key.endswith(".time_constant")}]
        try:
            return fit_data(model, data, Search(threads=1, limits=limits, guesses=guesses, starts=1))
        except ConfoundedForces as error:
            names = " and ".join(self.forces.names[column] for column in error.columns)
            raise InputError(
                f"The forces {names} cannot be told apart: one follows from the rest. Remove one from the file."
                if len(error.columns) > 1
                else f"The force {names} is constant over the record, or cannot be told from a steady drift, "
                "a season or an offset. Remove it from the file."
            ) from error


def _opened(model: Terms, noise_given: bool) -> tuple[Terms, dict[str, Any]]:
    """The model with what was fitted in it left open again, and those values."""
    values = {
        f"{label}.{name}": value
        for label, term in model._labelled()
        for name in term._fitted
        if (value := getattr(term, name)) and not (noise_given and term._is_noise)
    }
    return model._with(dict.fromkeys(values)), values


def _fit_responses(sampled: SampledForces, base: Terms, data: Data, known: Mapping[str, Any]) -> Fit:
    """Give every force a delay, and take away each that the data do not ask for."""
    delays: dict[int, float | None] = dict.fromkeys(range(len(sampled.forces.names)))
    best = sampled.fit(sampled.terms(base, delays), data, known)
    instant = 1e-6 * usual_interval(sampled.fine.seconds[0])
    for column in list(delays):
        # A delay of nothing keeps the number of regressors, and so the likelihoods comparable.
        simpler = sampled.fit(sampled.terms(base, delays | {column: instant}), data, best.parameters)
        gain = solve(best.model, data).log_likelihood - solve(simpler.model, data).log_likelihood
        if 2 * gain < penalty(data.sampling.epochs):
            delays[column], best = instant, simpler
    kept = {column: None for column, delay in delays.items() if delay is None}
    return best if len(kept) == len(delays) else sampled.fit(sampled.terms(base, kept), data, best.parameters)


def _responses(model: Terms, data: Data) -> tuple[Floats, Floats]:
    """What the forces add at every epoch, and the shapes that this is made of, as (terms, epochs)."""
    theirs = np.array([name.startswith(_RESPONSES) for name in model._system(data.sampling).state_names])
    solution = solve(model, data)
    shapes = replace(solution.job, present=np.ones(len(solution.job.present), dtype=bool)).responses(theirs).T
    before = data.sampling.epochs - shapes.shape[1]  # the first observation
    shapes = np.pad(
        shapes / np.maximum(np.abs(shapes).max(axis=1, keepdims=True), 1e-300), ((0, 0), (before, 0)), "edge"
    )
    return np.pad(solution.contribution(theirs), (before, 0), "edge"), shapes


def analyse_responses(
    sampled: SampledForces,
    analyse: Analysis,
    name: str,
    y: Floats,
    sampling: Sampling,
    settings: AxisSettings,
) -> Axis:
    """Fit the responses, analyse what they leave as any other series, and fit both together, until it settles.

    A slow force can soak up a movement, so the first fit lets the point move freely. Its error could then look like
    a movement, so the test leaves the size of each response open.
    """
    loose = Kinematic(1, 0.0) + RandomWalk() + (settings.noise or WhiteNoise())
    data = sampled.data(ChannelSeries(y, sampling), y)
    rough = sampled.fit(sampled.terms(loose, dict.fromkeys(range(len(sampled.forces.names)))), data, {})
    data = sampled.data(screened(y - _responses(rough.model, data)[0], sampling, settings)[0], y)
    fitted, axis = _fit_responses(sampled, loose, data, {}), None
    labels = sampled.labels(fitted.model)
    delays = dict.fromkeys(
        i for i, label in enumerate(labels) if f"{label}.time_constant" in fitted.parameters
    )
    for _ in range(_ROUNDS):
        before, (total, shapes) = axis, _responses(fitted.model, data)
        axis = analyse(name, y - total, sampling, replace(settings, explained=shapes))
        if before is not None and _agree(before, axis):
            break
        data = sampled.data(axis.series, y)
        if axis.daily:
            base, known = _opened(axis.model, settings.noise is not None)
            fitted = _fit_responses(sampled, base, data, known)
        else:  # beside a fitted shape, a delay could stand in for the movement: the first choice of delays stays
            fitted = sampled.fit(sampled.terms(axis.model, delays), data, {})
    else:
        assert axis is not None
        before = axis
    return _conclude(sampled, before, fitted, data, y)


def _agree(a: Axis, b: Axis) -> bool:
    changed = int(np.count_nonzero(a.rejected != b.rejected))
    same = (a.motion, a.significant, a.steps.keys()) == (b.motion, b.significant, b.steps.keys())
    return same and changed <= len(a.rejected) // 2000 and 0.9 < a.noise_std / b.noise_std < 1.1


def _conclude(sampled: SampledForces, axis: Axis, fitted: Fit, data: Data, y: Floats) -> Axis:
    """The bands come from the joint model, so that they allow for the coefficients' errors."""
    model, alone = fitted.model, axis.path
    path = smooth_path(model, axis.series, data)
    path = replace(
        path, std=np.maximum(path.std, alone.std), change_std=np.maximum(path.change_std, alone.change_std)
    )
    drifting: Terms = Sum([term for term in model.terms if not isinstance(term, FittedShape)])
    velocity, steps = axis.velocity, axis.steps
    if axis.daily:
        ends = smoothed(model, data)
        velocity = float(ends.state[-1, 1]), float(ends.std[-1, 1])
    else:
        drifting += Kinematic(1, 0.0)
        widened = np.sqrt(np.abs(np.diff(path.change_std**2, prepend=0.0)))  # by a step, as a rule
        steps = {
            k: (float(path.change[k] - path.change[k - 1]), max(std, widened[k]))
            for k, (_, std) in steps.items()
        }
    return replace(
        axis,
        observed=y,
        path=path,
        model=model,
        data=data,
        parameter_std={
            **axis.parameter_std,
            **{k: v for k, v in fitted.parameter_std.items() if k in model._parameters()},
        },
        converged=fitted.converged,
        velocity=velocity,
        steps=steps,
        responses=Responses(_by_force(sampled, fitted), _responses(model, data)[0]),
        findings=(*axis.findings, *_look_alikes(sampled, sampled.labels(model), drifting, data)),
        with_others=None,
    )


def _by_force(sampled: SampledForces, fitted: Fit) -> dict[str, Response]:
    forces, values, std = sampled.forces, fitted.parameters, fitted.parameter_std
    return {
        force: Response(
            unit,
            values[f"{label}.coefficient"],
            std[f"{label}.coefficient"],
            values.get(f"{label}.time_constant", math.nan),
            std.get(f"{label}.time_constant", math.nan),
        )
        for force, unit, label in zip(forces.names, forces.units, sampled.labels(fitted.model), strict=True)
    }


def _look_alikes(sampled: SampledForces, labels: list[str], drifting: Terms, data: Data) -> list[Finding]:
    """Forces whose estimates are nearly interchangeable with each other, or with a steady drift."""
    system = drifting._system(data.sampling)
    states = [name for name, diffuse in zip(system.state_names, system.diffuse, strict=True) if diffuse]
    chosen = [*(states.index(f"{label}.coefficient") for label in labels), states.index("kinematic.velocity")]
    names = sampled.forces.names
    covariance = solve(drifting, data).coefficients()[1][np.ix_(chosen, chosen)]
    std = np.sqrt(np.diagonal(covariance))
    alike = (np.abs(covariance) > _ALIKE * np.outer(std, std)) | np.outer(np.isnan(std), np.isnan(std))
    return [
        Finding("forces_alike", force=names[i], other=names[j])
        if j < len(names)
        else Finding("force_like_drift", force=names[i])
        for i, j in np.argwhere(np.triu(alike, 1))
    ]
