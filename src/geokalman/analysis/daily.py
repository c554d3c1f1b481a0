"""Daily series: velocity, seasons, offsets and relaxations, under flicker and white noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from geokalman._typing import Booleans, Floats
from geokalman._units import DAY, YEAR
from geokalman.analysis.axis import Axis, AxisSettings, Cycle, DailyTrajectory, FittedRelaxation, unusable
from geokalman.analysis.daily_events import Events, blunders, find_events
from geokalman.analysis.motion import penalty
from geokalman.analysis.verdict import Finding
from geokalman.errors import InputError
from geokalman.estimation.data import Data
from geokalman.estimation.diagnostics import check_innovations
from geokalman.estimation.estimate import Estimate
from geokalman.estimation.execution.engine import Request
from geokalman.estimation.filtering import WHOLE_SERIES
from geokalman.estimation.fits import Fit, Search
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.estimation.passes import Wanted, as_estimate, run_pass
from geokalman.estimation.regression import Solution, solve
from geokalman.formats.series import Series
from geokalman.models.causes import Step
from geokalman.models.cycles import Flicker, Harmonic
from geokalman.models.sampled import Relaxation, Share
from geokalman.models.sums import Terms
from geokalman.models.system import Model, Sampling
from geokalman.models.terms import Constant, Kinematic, RandomWalk, WhiteNoise
from geokalman.stats.robust import resolution
from geokalman.stats.sampling import usual_interval

LONGEST_BLUNDER = 10 * DAY
LASTING = ("kinematic", "random_walk", "step", "relaxation")
"""The terms whose sum is the change since the first epoch. Cycles and responses to forces come back."""

_CYCLES = {"annual": YEAR, "semiannual": YEAR / 2}
FEWEST_DAYS = 60
_ROUNDS = 6
_MOVING = 1e-3  # the p-value below which a velocity or an offset is a movement


def is_daily(series: Series) -> bool:
    """Daily to weekly epochs over at least a year, or any record that lists offsets or relaxations."""
    if len(series) < FEWEST_DAYS:
        return False
    steps = np.diff(series.time) / np.timedelta64(1, "s")
    return bool(
        series.offsets
        or series.transients
        or (0.9 * DAY <= np.median(steps) <= 8 * DAY and steps.sum() >= YEAR)
    )


def smoothed(model: Model, data: Data) -> Estimate:
    return as_estimate(run_pass(model, data, Request(lag=WHOLE_SERIES, threads=1), Wanted()), data)


@dataclass(frozen=True)
class _Record:
    """One axis, with what is so far known of it."""

    series: Series
    observed: Floats
    sampling: Sampling
    noise: Terms | None
    rejected: Booleans
    events: Events

    @property
    def seconds(self) -> Floats:
        seconds: Floats = self.sampling.seconds[0]
        return seconds

    @property
    def used(self) -> Any:
        return np.flatnonzero(~self.rejected & ~np.isnan(self.observed))

    @property
    def data(self) -> Data:
        return Data(np.where(self.rejected, np.nan, self.observed)[None, :, None], self.sampling, 1)

    @property
    def cycles(self) -> dict[str, float]:
        return _CYCLES if np.ptp(self.seconds[self.used]) >= YEAR - 2 * DAY else {}

    def listed_steps(self) -> list[int]:
        """The first used epoch after each offset. Those outside the record drop out, and those in one gap merge."""
        used = self.used
        places = np.unique(
            np.searchsorted(self.series.time[used], np.array(self.series.offsets, "datetime64[ns]"))
        )
        return [int(used[place]) for place in places if 0 < place < len(used)]

    def steps(self) -> list[int]:
        used = self.used
        places = np.searchsorted(used, self.events.steps)
        return sorted(
            {*self.listed_steps(), *(int(used[place]) for place in places if 0 < place < len(used))}
        )

    def relaxations(self) -> list[Relaxation]:
        listed = [
            Relaxation(kind, float((time - self.series.time[0]) / np.timedelta64(1, "s")), duration)
            for kind, time, duration in dict.fromkeys(self.series.transients)
            if duration > 0
        ]
        return [term for term in listed if np.ptp(term.shape(self.seconds[self.used])) > 1e-3] + list(
            self.events.relaxations
        )

    def model(self, motion: str) -> Terms:
        terms: list[Terms] = [RandomWalk()] if motion == "random-walk" else []
        terms += [Harmonic(period, 0.0) for period in self.cycles.values()]
        terms += [Step(self.series.time[epoch]) for epoch in self.steps()]
        terms += [*self.relaxations(), self.noise or Flicker() + WhiteNoise()]
        trend: Terms = Kinematic(1, None if motion == "kinematic" else 0.0)
        return sum(terms, trend)

    def fit(self, motion: str, earlier: Fit | None) -> Fit:
        known = (
            []
            if earlier is None
            else [{}, {k: v for k, v in earlier.parameters.items() if k.endswith(".sigma")}]
        )
        return fit_data(self.model(motion), self.data, Search(threads=1, guesses=known, starts=1))

    def screened(self, explained: Floats, longest_blunder: float) -> "_Record":
        """With the blunders among the observations, less what the model explains."""
        present, rejected = np.flatnonzero(~np.isnan(self.observed)), np.zeros(len(self.observed), dtype=bool)
        longest = min(round(longest_blunder / np.median(np.diff(self.seconds[present]))), len(present) // 8)
        scale = self.sampling.relative_std
        rejected[present] = blunders(
            (self.observed - explained)[present],
            np.ones(len(present)) if scale is None else scale[0, present, 0],
            longest,
            0.5 * resolution(self.observed),
        )
        return (
            self if unusable(np.where(rejected, np.nan, self.observed)) else replace(self, rejected=rejected)
        )

    def searched(self, motion: str, fitted: Fit) -> "_Record":
        """With the steps and relaxations that stand out under this noise, found afresh."""
        bare, used = replace(self, events=Events((), (), math.inf)), self.used
        events = find_events(
            solve(bare.model(motion)._with(fitted.parameters), self.data), self.seconds[used]
        )
        steps = []
        for place in events.steps:  # an overshoot may have been rejected, though it belongs after the step
            before, epoch = used[place - 1], int(used[place])
            old, new = self.observed[[before, epoch]]
            while epoch - 1 > before and abs(self.observed[epoch - 1] - new) < abs(
                self.observed[epoch - 1] - old
            ):
                epoch -= 1
            steps.append(epoch)
        moved = {
            self.seconds[used[place]]: self.seconds[epoch]
            for place, epoch in zip(events.steps, steps, strict=True)
        }
        relaxations = [
            term._changed({"start": moved.get(term.start, term.start)}) for term in events.relaxations
        ]
        return replace(self, events=Events(tuple(steps), tuple(relaxations), events.smallest))

    def explained(self, model: Terms) -> Floats:
        """The part of the model without noise, at every epoch."""
        solution = solve(model, self.data)
        return np.pad(solution.contribution(solution.job.diffuse), (self.used[0], 0), mode="edge")

    def agrees_with(self, other: "_Record") -> bool:
        shapes = [
            sorted((r.start, r.duration) for r in record.events.relaxations) for record in (self, other)
        ]
        changed = int(np.count_nonzero(self.rejected != other.rejected))
        return (
            self.events.steps == other.events.steps
            and shapes[0] == shapes[1]
            and changed <= len(self.rejected) // 1000
        )


def analyse_daily(series: Series, name: str, y: Floats, sampling: Sampling, settings: AxisSettings) -> Axis:
    """Fit, search for what the fit cannot explain, and repeat. Then ask whether the velocity is steady."""
    motions = ["velocity", "random-walk", "kinematic"] if settings.motion == "auto" else ["velocity"]
    loose = motions[:2][-1]  # under which an irregular movement does not turn into a staircase
    record = _Record(
        series, y, sampling, settings.noise, np.zeros(len(y), dtype=bool), Events((), (), math.inf)
    )
    seen, fitted = ~np.isnan(y), None
    unknowns = len(record.model("velocity").terms) + 3
    if seen.sum() < 2 * unknowns:
        raise InputError(
            f"{series.name}: {seen.sum()} {name} values are too few for the offsets and relaxations listed."
        )
    speed = np.median(np.diff(y[seen]) / np.diff(record.seconds[seen]))
    record = record.screened(speed * record.seconds, settings.longest_blunder)
    for _ in range(_ROUNDS):
        fitted = record.fit(loose, fitted)
        before, record = record, record.searched(loose, fitted)
        record = record.screened(
            record.explained(record.model(loose)._with(fitted.parameters)), settings.longest_blunder
        )
        if record.agrees_with(before):
            break
    fits = {motion: record.fit(motion, fitted) for motion in motions}
    criteria = {
        motion: -2 * solve(fit.model, record.data).log_likelihood + penalty(len(y)) * (motion != "velocity")
        for motion, fit in fits.items()
    }
    motion = min(criteria, key=criteria.__getitem__)
    return _conclude(
        name, record, motion, fits[motion], {key: v - criteria[motion] for key, v in criteria.items()}
    )


def _conclude(name: str, record: _Record, motion: str, fitted: Fit, evidence: dict[str, float]) -> Axis:
    estimate = smoothed(fitted.model, record.data)
    change = smoothed(Share(Constant() + fitted.model, LASTING), record.data)
    if np.isinf(estimate.std[-1, 1]):
        raise InputError(
            f"{record.series.name}: the listed offsets and relaxations leave the {name} velocity open. List fewer."
        )

    def states(prefix: str) -> list[tuple[float, float]]:
        chosen = [at for at, state in enumerate(estimate.state_names) if state.startswith(prefix)]
        return list(zip(estimate.state[-1, chosen].tolist(), estimate.std[-1, chosen].tolist(), strict=True))

    velocity, steps = states("kinematic.velocity")[0], dict(zip(record.steps(), states("step"), strict=True))
    sizes = [velocity, *steps.values(), *states("relaxation")]
    p_value = min(1.0, len(sizes) * 2 * min(float(ndtr(-abs(size) / std)) for size, std in sizes))
    if motion != "velocity":
        p_value = min(p_value, float(ndtr(-math.sqrt(evidence["velocity"] + penalty(len(record.observed))))))
    return Axis(
        name=name,
        observed=record.observed,
        rejected=record.rejected,
        displacement=estimate.displacement,
        std=estimate.displacement_std,
        change=change.displacement,
        change_std=change.displacement_std,
        motion=motion,
        model=fitted.model,
        noise_std=float(np.std((record.observed - estimate.displacement)[record.used])),
        data=record.data,
        tests=check_innovations(estimate),
        parameter_std={key: std for key, std in fitted.parameter_std.items() if not key.startswith("step")},
        converged=fitted.converged,
        evidence=evidence,
        p_value=p_value,
        significant=p_value < _MOVING,
        steps=steps,
        smallest_step=record.events.smallest,
        smallest_drift=float(-ndtri(_MOVING / 2)) * velocity[1] * float(record.seconds[-1]),
        velocity=velocity,
        daily=_trajectory(record, fitted.model, velocity, states("relaxation")),
        findings=() if record.cycles else (Finding("no_seasons"),),
    )


def _cycles(record: _Record, solution: Solution) -> dict[str, Cycle]:
    """Each cycle's amplitude, and the first time in the calendar year at which it peaks."""
    (values, covariance), cycles = solution.coefficients(), {}
    first = record.series.time[record.used[0]]
    into_year = (first - first.astype("datetime64[Y]")) / np.timedelta64(1, "s")
    for index, (name, period) in enumerate(record.cycles.items()):
        own = slice(2 + 2 * index, 4 + 2 * index)
        amplitude, phase = math.hypot(*values[own]), math.atan2(*values[own][::-1])
        along = np.array([math.cos(phase), math.sin(phase)])
        std = math.sqrt(along @ covariance[own, own] @ along)
        cycles[name] = Cycle(amplitude, std, 1 + (into_year + phase / (2 * math.pi) * period) % period / DAY)
    return cycles


def _trajectory(
    record: _Record, model: Terms, velocity: tuple[float, float], sizes: Sequence[tuple[float, float]]
) -> DailyTrajectory:
    relaxations = [
        FittedRelaxation(
            term.kind,
            record.series.time[0] + np.timedelta64(round(term.start), "s"),
            term.duration,
            *size,
            listed=term not in record.events.relaxations,
        )
        for term, size in zip(record.relaxations(), sizes, strict=True)
    ]
    flicker = white = None
    if record.noise is None:
        sigma, white = (
            float(model._parameters()[f"{term}.sigma"] or 0) for term in ("flicker", "white_noise")
        )
        # Hector scales its flicker noise by the sampling interval, in years.
        flicker = sigma * math.sqrt(math.pi) * (YEAR / usual_interval(record.seconds)) ** 0.25
    cycles = _cycles(record, solve(model, record.data))
    return DailyTrajectory(velocity, cycles, tuple(record.listed_steps()), tuple(relaxations), flicker, white)
