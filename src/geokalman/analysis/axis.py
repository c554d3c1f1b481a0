"""One axis of one point, from observations to displacement: blunders, steps, noise and motion."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.analysis.averaging import spread_about
from geokalman.analysis.blunders import first_look
from geokalman.analysis.influences import Bounds
from geokalman.analysis.motion import Candidate, best_of, compare_motions, evaluate, noise_terms
from geokalman.analysis.periodicity import dominant_cycle
from geokalman.analysis.steps import ChannelSeries, Findings, search, smooth_from_zero
from geokalman.analysis.transients import find_transients
from geokalman.analysis.verdict import Finding
from geokalman.errors import InputError
from geokalman.estimation.data import Data
from geokalman.estimation.diagnostics import InnovationTests, check_innovations
from geokalman.models.sums import Sum, Terms
from geokalman.models.system import Sampling

FEWEST_EPOCHS = 15
_ROUNDS = 4
_FEW_STEPS = 3
_DRIFT_SHOWS = 4.0  # standard deviations at which the choice of model finds a drift about half of the time


@dataclass(frozen=True)
class AxisSettings:
    motion: str = "auto"
    noise: Terms | None = None
    longest_blunder: float = 60.0  # seconds


@dataclass(frozen=True)
class AxisBounds:
    """What the systematic errors of an influences file can do to an axis."""

    position: Bounds
    change: Bounds  # since the first epoch, in which an offset cancels
    steps: Mapping[int, float]  # the radii of the largest
    undecided: bool  # the noise cannot explain the movement, but noise and influences together can


class Cycle(NamedTuple):
    amplitude: float
    amplitude_std: float
    peak_day: float  # of the calendar year


class FittedRelaxation(NamedTuple):
    kind: str
    time: np.datetime64
    time_constant: float
    size: float
    std: float
    listed: bool


@dataclass(frozen=True)
class DailyTrajectory:
    """What the model of a daily series has beside its velocity and steps."""

    velocity: tuple[float, float]
    cycles: Mapping[str, Cycle]
    listed_steps: tuple[int, ...]
    relaxations: tuple[FittedRelaxation, ...]
    flicker: float | None  # in m/yr^0.25, as Hector gives it; None where the noise was given
    white: float | None


class Response(NamedTuple):
    """To one force. The time constant is NaN for a response without delay."""

    unit: str
    coefficient: float
    coefficient_std: float
    time_constant: float
    time_constant_std: float


@dataclass(frozen=True)
class Responses:
    by_force: Mapping[str, Response]
    total: Floats  # at every epoch


@dataclass(frozen=True)
class Axis:
    """The result for one axis. Arrays have one entry per epoch."""

    name: str
    observed: Floats
    rejected: Booleans
    displacement: Floats
    std: Floats
    change: Floats  # since the first epoch, with its own standard deviation
    change_std: Floats
    motion: str
    model: Terms
    noise_std: float
    data: Data  # as the smoother saw them
    tests: InnovationTests
    parameter_std: Mapping[str, float]
    converged: bool
    evidence: Mapping[str, float]  # each motion model's criterion, less the best one's
    p_value: float  # of so much movement on a fixed point with this noise
    significant: bool  # noise cannot explain the movement
    steps: Mapping[int, tuple[float, float]] = field(default_factory=dict)  # size and std, by epoch
    spells: tuple[tuple[int, int], ...] = ()  # of shaking or fast movement: the first and the last epoch
    smallest_step: float = math.inf
    smallest_drift: float = math.inf  # over the whole record
    velocity: tuple[float, float] | None = None  # of the steady-velocity model, with its std
    rival_change: float = (
        0.0  # the range of the movement under the best supported model, whichever was chosen
    )
    bounds: AxisBounds | None = None
    daily: DailyTrajectory | None = None
    responses: Responses | None = None  # with them, the verdict is on what the forces leave unexplained
    findings: tuple[Finding, ...] = ()

    @property
    def peak(self) -> int:
        """The epoch that is furthest from the start."""
        return int(np.argmax(np.abs(self.change)))


Analysis = Callable[[str, Floats, Sampling, AxisSettings], Axis]


def unusable(y: Floats) -> Finding | None:
    """Why nothing can be said of these observations, if so."""
    observed = y[~np.isnan(y)]
    if not len(observed):
        return Finding("all_missing")
    if len(observed) < FEWEST_EPOCHS:
        return Finding("too_short", epochs=len(observed), needed=FEWEST_EPOCHS)
    if np.count_nonzero(observed != np.median(observed)) < 3:
        return Finding("constant")
    return None


def refusal(name: str, job: str, axis: str, reason: Finding, hint: str = "") -> InputError:
    """The error for a series that has no usable axis."""
    why = {
        "all_missing": "is all missing",
        "too_short": "is too short: it has {epochs} epoch(s), and {needed} are needed",
        "constant": "is constant, so it shows no noise to judge a movement by",
    }[reason.code].format_map(reason.values)
    return InputError(f"{name}: no {job} is possible, since the {axis} series {why}.{hint}")


def noise_std(model: Terms) -> float:
    return math.sqrt(
        sum(float(term._variogram(np.array([np.inf]))[0]) for term in model.terms if term._is_noise)
    )


def screened(y: Floats, sampling: Sampling, longest_blunder: float) -> ChannelSeries:
    """The observations without their gross blunders, and with their obvious jumps."""
    present = np.flatnonzero(~np.isnan(y))
    scale = None if sampling.relative_std is None else sampling.relative_std[0, present, 0]
    look = first_look(y[present], sampling.seconds[0, present], scale, longest_blunder)
    series = ChannelSeries(y, sampling, {int(present[k]): size for k, size in look.jumps.items()})
    cleaned = series.without(present[look.blunders])
    return ChannelSeries(y, sampling) if unusable(cleaned.y) else cleaned


def _next_findings(
    series: ChannelSeries, chosen: Candidate, still: Candidate, settings: AxisSettings, lenient: bool
) -> Findings:
    """The steps and outliers under the chosen model, unless a still point with a few steps explains more."""
    findings = search(chosen.model, series, settings.longest_blunder, lenient=lenient)
    if chosen.motion != "still" and settings.motion == "auto" and len(findings.sizes) < _FEW_STEPS:
        start = replace(series, steps=findings.series.steps)
        other = search(still.model, start, settings.longest_blunder, _FEW_STEPS, lenient=True)
        if other.sizes.keys() - findings.sizes.keys():
            noise = settings.noise or noise_terms(len(still.model.terms) - 2)
            rival = evaluate("still", noise, replace(series, steps=other.series.steps))
            if rival.criterion < evaluate(chosen.motion, noise, start, [chosen.fit.parameters]).criterion:
                return search(
                    rival.model, replace(series, steps=other.series.steps), settings.longest_blunder
                )
    return findings


def _transients(series: ChannelSeries, chosen: Candidate) -> dict[int, float]:
    estimate = smooth_from_zero(chosen.model, replace(series, transients={}).data)
    standardised = np.where(
        np.isfinite(estimate.innovation_std), estimate.innovation / estimate.innovation_std, np.nan
    )
    return find_transients(series.y, standardised, noise_std(chosen.model))


def analyse_axis(name: str, y: Floats, sampling: Sampling, settings: AxisSettings) -> Axis:
    start = screened(y, sampling, settings.longest_blunder)
    free = settings.noise is None and settings.motion == "auto"
    if not free or (cycle := dominant_cycle(start.y, sampling.seconds[0])) is None:
        return _analyse(name, y, start, settings)
    # With the noise that is left beside the cycle, only movement can explain the cycle itself.
    calm = _analyse(name, y - cycle.values, replace(start, y=start.y - cycle.values), settings)
    axis = _analyse(name, y, start, replace(settings, noise=Sum(calm.model.terms[1:])))
    return replace(axis, findings=(Finding("cycle", period_s=cycle.period, amplitude_m=cycle.amplitude),))


def _analyse(name: str, y: Floats, start: ChannelSeries, settings: AxisSettings) -> Axis:
    """Fit, search for what the fit cannot explain, and repeat until that stays the same."""
    # A point may have jumped during an outage. The first fit must not take that for noise or for a drift.
    start = replace(start, steps=dict.fromkeys(start.outages, float(np.nanstd(start.y))) | dict(start.steps))
    series = start
    candidates: dict[str, Candidate] = {}
    for round_ in range(_ROUNDS):
        candidates = compare_motions(series, settings.noise, candidates)
        chosen = best_of(candidates) if settings.motion == "auto" else candidates[settings.motion]
        again = replace(start, steps=series.steps)
        transients = (
            _transients(again, chosen) if settings.motion in ("auto", "random-walk", "kinematic") else {}
        )
        steps = {epoch: size for epoch, size in series.steps.items() if epoch not in transients}
        findings = _next_findings(
            replace(again, steps=steps, transients=transients),
            chosen,
            candidates["still"],
            settings,
            round_ == 0,
        )
        if unusable(findings.series.y):
            findings = Findings(replace(series, steps={}), {}, math.inf)
        before, series = series, findings.series
        changed = np.count_nonzero(np.isnan(before.y) != np.isnan(series.y)) + abs(
            len(before.transients) - len(series.transients)
        )
        if (
            before.steps.keys() == series.steps.keys()
            and changed <= len(y) // 2000
            and (round_ or not series.steps)
        ):
            break
    else:
        candidates = compare_motions(series, settings.noise, candidates)
        chosen = best_of(candidates) if settings.motion == "auto" else candidates[settings.motion]
    return _conclude(name, y, findings, candidates, chosen, settings.motion == "auto")


def _conclude(
    name: str,
    y: Floats,
    findings: Findings,
    candidates: Mapping[str, Candidate],
    chosen: Candidate,
    automatic: bool,
) -> Axis:
    from scipy.special import chdtrc, ndtr

    series, data = findings.series, findings.series.data
    estimate = smooth_from_zero(chosen.model, data)
    spread = spread_about(
        estimate.displacement,
        estimate.state[:, 1],
        candidates if automatic else {chosen.motion: chosen},
        data,
    )
    still, best = candidates["still"], best_of(candidates)
    gain = max(0.0, 2 * (chosen.log_likelihood - still.log_likelihood))
    p_values = [float(chdtrc(2 if chosen.motion == "kinematic" else 1, gain))]
    p_values += [
        2 * series.places_like(k) * float(ndtr(-abs(size) / std)) if std else 0.0
        for k, (size, std) in findings.sizes.items()
    ]
    epochs = np.array(sorted(series.transients), dtype=int)
    spells = np.split(epochs, np.flatnonzero(np.diff(epochs) > 10) + 1) if len(epochs) else []
    velocity = candidates["velocity"].velocity or (math.nan, math.inf)
    seconds = data.sampling.seconds[0]
    return Axis(
        name=name,
        observed=y,
        rejected=np.isnan(series.y) & ~np.isnan(y),
        displacement=estimate.displacement,
        std=spread.std,
        change=estimate.state[:, 1],
        change_std=spread.change_std,
        motion=chosen.motion,
        model=chosen.model,
        noise_std=noise_std(chosen.model),
        data=data,
        tests=check_innovations(estimate),
        parameter_std=chosen.fit.parameter_std,
        converged=chosen.fit.converged,
        evidence={motion: candidate.criterion - best.criterion for motion, candidate in candidates.items()},
        p_value=min(1.0, *p_values),
        significant=bool(findings.sizes or spells or chosen.criterion < still.criterion),
        steps=findings.sizes,
        spells=tuple((int(spell[0]), int(spell[-1])) for spell in spells),
        smallest_step=findings.smallest,
        smallest_drift=_DRIFT_SHOWS * velocity[1] * float(seconds[-1] - seconds[0]),
        velocity=velocity,
        rival_change=spread.largest_change
        if automatic
        else float(np.ptp(smooth_from_zero(best.model, data).state[:, 1])),
    )
