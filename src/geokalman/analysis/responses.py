"""The response of one axis to acting forces, and the movement that they leave unexplained."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats, Integers, Times
from geokalman.analysis.axis import Analysis, Axis, AxisSettings, Response, Responses, screened
from geokalman.analysis.daily import LASTING, smoothed
from geokalman.analysis.motion import correlation_limits, evaluate, noise_terms, penalty
from geokalman.analysis.steps import ChannelSeries
from geokalman.analysis.verdict import Finding
from geokalman.errors import InputError
from geokalman.estimation.coefficients import ConfoundedForces
from geokalman.estimation.data import Data, sample
from geokalman.estimation.diagnostics import check_innovations
from geokalman.estimation.fits import Fit, Search
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.estimation.regression import solve
from geokalman.formats.tables.forces import Forces
from geokalman.models.causes import Static
from geokalman.models.sampled import FinelyDynamic, Share
from geokalman.models.sums import Sum, Terms
from geokalman.models.system import Sampling
from geokalman.models.terms import Constant, Kinematic, RandomWalk, WhiteNoise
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

    def data(self, data: Data, y: Floats) -> Data:
        """The observations y, sampled and screened as these data are."""
        assert self.fine.controls is not None
        sampling = replace(data.sampling, controls=self.fine.controls[:, self.epochs])
        return Data(np.where(np.isnan(data.y), np.nan, y[None, :, None]), sampling, 1)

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


def _response(model: Terms, data: Data) -> Floats:
    """What the forces add at every epoch. Before the first observation it is what they add there."""
    theirs = np.array([name.startswith(_RESPONSES) for name in model._system(data.sampling).state_names])
    values = solve(model, data).contribution(theirs)
    return np.pad(values, (data.sampling.epochs - len(values), 0), mode="edge")


@dataclass(frozen=True)
class _Settled:
    """An analysis of what the forces leave, and the joint fit that leaves just that."""

    axis: Axis
    fitted: Fit
    data: Data

    def criterion(self, rejected: Booleans, noise_given: bool) -> float:
        axis = self.axis
        noise = _opened(Sum([term for term in axis.model.terms if term._is_noise]), noise_given)
        sampling, steps = (
            replace(axis.data.sampling, jumps=None),
            {k: size for k, (size, _) in axis.steps.items()},
        )
        series = ChannelSeries(np.where(rejected, np.nan, axis.observed), sampling, steps)
        delays = sum(key.endswith(".time_constant") for key in self.fitted.parameters)
        # A delay has two parameters: its time constant, and what the force did before the record.
        return evaluate(axis.motion, noise[0], series, [{}, noise[1]]).criterion + 2 * delays * penalty(
            len(rejected)
        )


def analyse_responses(
    sampled: SampledForces,
    analyse: Analysis,
    name: str,
    y: Floats,
    sampling: Sampling,
    settings: AxisSettings,
) -> Axis:
    """Fit the responses, analyse what they leave as any other series, and fit both together, until it settles.

    Where that ends depends on the start: a slow force can soak up a movement, and its error can look like one.
    So it starts from a point that may move freely, and a movement must then beat the result of a still start.
    """
    noise_given = settings.noise is not None

    loose = Kinematic(1, 0.0) + RandomWalk() + (settings.noise or WhiteNoise())
    raw = sampled.data(Data(y[None, :, None], sampling, 1), y)
    rough = sampled.fit(sampled.terms(loose, dict.fromkeys(range(len(sampled.forces.names)))), raw, {})
    start = sampled.data(
        screened(y - _response(rough.model, raw), sampling, settings.longest_blunder).data, y
    )

    def settle(base: Terms) -> _Settled:
        data = start
        fitted, axis = _fit_responses(sampled, base, data, {}), None
        for _ in range(_ROUNDS):
            before, axis = axis, analyse(name, y - _response(fitted.model, data), sampling, settings)
            if before is not None and _agree(before, axis):
                break
            (base, known), data = _opened(axis.model, noise_given), sampled.data(axis.data, y)
            fitted = _fit_responses(sampled, base, data, known)
        assert axis is not None
        return _Settled(axis, fitted, data)

    free = settle(loose)
    if free.axis.significant and not free.axis.spells and not free.axis.daily:
        still = settle(Constant() + (settings.noise or noise_terms(1)))
        rejected = free.axis.rejected | still.axis.rejected
        margin = free.criterion(rejected, noise_given) - still.criterion(rejected, noise_given)
        if margin > 0:
            axis = _conclude(sampled, still, y)
            if axis.significant or margin > penalty(len(y)):
                return axis
            doubt = Finding("other_responses", size_m=np.ptp(free.axis.change))
            return replace(axis, findings=(*axis.findings, doubt))
    return _conclude(sampled, free, y)


def _agree(a: Axis, b: Axis) -> bool:
    changed = int(np.count_nonzero(a.rejected != b.rejected))
    return a.motion == b.motion and a.steps.keys() == b.steps.keys() and changed <= len(a.rejected) // 2000


def _conclude(sampled: SampledForces, settled: _Settled, y: Floats) -> Axis:
    """The bands come from the joint model, so that they allow for the coefficients' errors."""
    axis, model, data = settled.axis, settled.fitted.model, settled.data
    whole = Constant() + model
    estimate, change = smoothed(whole, data), smoothed(Share(whole, ("constant_2", *LASTING)), data)
    change_std = np.maximum(change.displacement_std, axis.change_std)
    drifting = model if isinstance(model.terms[0], Kinematic) else model + Kinematic(1, 0.0)
    ends = smoothed(drifting, data)
    at = ends.state_names.index("kinematic.velocity")
    velocity = float(ends.state[-1, at]), float(ends.std[-1, at])
    widened = np.sqrt(np.abs(np.diff(change.displacement_std**2, prepend=0.0)))  # by a step, as a rule
    return replace(
        axis,
        observed=y,
        displacement=estimate.displacement,
        std=np.maximum(estimate.displacement_std, axis.std),
        change=change.displacement,
        change_std=change_std,
        model=model,
        data=data,
        tests=check_innovations(estimate),
        parameter_std={k: std for k, std in settled.fitted.parameter_std.items() if k in model._parameters()},
        converged=settled.fitted.converged,
        velocity=velocity,
        steps={k: (size, max(std, float(widened[k]))) for k, (size, std) in axis.steps.items()}
        if not axis.daily
        else axis.steps,
        smallest_drift=axis.smallest_drift * max(1.0, velocity[1] / (axis.velocity or velocity)[1]),
        responses=Responses(_by_force(sampled, settled.fitted), _response(model, data)),
        findings=(*axis.findings, *_look_alikes(sampled, sampled.labels(model), drifting, data)),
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
