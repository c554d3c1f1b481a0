"""Daily series: velocity, seasons, offsets and relaxations, under flicker and white noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman._units import DAY, YEAR
from geokalman.analysis import thresholds
from geokalman.analysis.axis import Axis, AxisSettings, DailyTrajectory, FittedRelaxation, Season
from geokalman.analysis.motion import penalty
from geokalman.analysis.one_axis import screened
from geokalman.analysis.path import smooth_path, smoothed
from geokalman.analysis.steps import ChannelSeries, search_steps
from geokalman.analysis.verdict import Finding
from geokalman.errors import InputError
from geokalman.estimation.data import Data
from geokalman.estimation.fits import Fit, Search
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.estimation.regression import Solution, solve
from geokalman.formats.series import Series
from geokalman.models.causes import Step
from geokalman.models.cycles import Flicker, Harmonic
from geokalman.models.sampled import Relaxation
from geokalman.models.sums import Terms
from geokalman.models.system import Sampling
from geokalman.models.terms import Kinematic, RandomWalk, WhiteNoise
from geokalman.stats.chances import chance, needed_ratio
from geokalman.stats.sampling import usual_interval

LONGEST_BLUNDER = 10 * DAY
_CYCLES = {"annual": YEAR, "semiannual": YEAR / 2}
FEWEST_DAYS = 60
_ROUNDS = 6
_MOST_RELAXING = 4  # of the largest steps
_SOON = 100 * DAY
_RELAXATION_DAYS = (3, 10, 30, 100, 300)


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


@dataclass(frozen=True)
class _Record:
    """One axis, with what is so far known of it."""

    series: Series
    observed: Floats
    sampling: Sampling
    noise: Terms | None
    rejected: Booleans
    found_steps: tuple[int, ...] = ()
    found_relaxations: tuple[Relaxation, ...] = ()
    smallest_step: float = math.inf

    @property
    def seconds(self) -> Floats:
        seconds: Floats = self.sampling.seconds[0]
        return seconds

    @property
    def used(self) -> Any:
        return np.flatnonzero(~self.rejected & ~np.isnan(self.observed))

    @property
    def channel(self) -> ChannelSeries:
        return ChannelSeries(self.observed, self.sampling).without(self.rejected)

    @property
    def data(self) -> Data:
        return self.channel.data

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
        places = np.searchsorted(used, self.found_steps)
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
            self.found_relaxations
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

    def searched(self, motion: str, fitted: Fit) -> "_Record":
        """With the steps that stand out under this noise, found afresh, and the relaxations that follow them."""
        record, critical = replace(self, found_steps=(), found_relaxations=()), thresholds.DAILY_STEP
        series = record.channel
        while True:
            model = record.model(motion)._with(fitted.parameters)
            scan = search_steps(model, series, critical)
            series = replace(scan.series, steps={epoch: size for epoch, (size, _) in scan.sizes.items()})
            stepped = replace(record, found_steps=tuple(scan.sizes), smallest_step=critical * scan.usual_std)
            relaxation = stepped.best_relaxation(motion, fitted, scan.sizes)
            if relaxation is None:
                return stepped
            record = replace(record, found_relaxations=(*record.found_relaxations, relaxation))

    def best_relaxation(
        self, motion: str, fitted: Fit, steps: Mapping[int, tuple[float, float]]
    ) -> Relaxation | None:
        """The clearest after any step that has none yet. Smaller steps soon after a step may stand for it."""
        taken, best, clearest = {each.start for each in self.found_relaxations}, None, thresholds.RELAXATION
        for epoch in sorted(steps, key=lambda epoch: -abs(steps[epoch][0]))[:_MOST_RELAXING]:
            start = float(self.seconds[epoch])
            if any(0 <= start - other < _SOON for other in taken):
                continue
            others = tuple(k for k in steps if not 0 < self.seconds[k] - start < _SOON)
            solution = solve(
                replace(self, found_steps=others).model(motion)._with(fitted.parameters), self.data
            )
            tried = [Relaxation("log", start, days * DAY) for days in _RELAXATION_DAYS]
            ratios = solution.ratios(np.column_stack([each.shape(self.seconds[self.used]) for each in tried]))
            if ratios.max() > clearest:
                best, clearest = tried[int(ratios.argmax())], float(ratios.max())
        return best if len(taken) < _MOST_RELAXING else None

    @property
    def events(self) -> tuple[object, ...]:
        return self.found_steps, sorted((each.start, each.duration) for each in self.found_relaxations)


def analyse_daily(series: Series, name: str, y: Floats, sampling: Sampling, settings: AxisSettings) -> Axis:
    """Fit, search for what the fit cannot explain, and repeat. Then ask whether the velocity is steady."""
    motions = ["velocity", "random-walk", "kinematic"] if settings.motion == "auto" else ["velocity"]
    loose = motions[:2][-1]  # under which an irregular movement does not turn into a staircase
    kept, _ = screened(y, sampling, settings, daily=True)
    record = _Record(series, y, sampling, settings.noise, np.isnan(kept.y) & ~np.isnan(y))
    if len(record.used) < 2 * (len(record.model("velocity").terms) + 3):
        raise InputError(
            f"{series.name}: {len(record.used)} {name} values are too few for the offsets and relaxations listed."
        )
    fitted = None
    for _ in range(_ROUNDS):
        fitted = record.fit(loose, fitted)
        before, record = record, record.searched(loose, fitted)
        if record.events == before.events:
            break
    fits = {motion: record.fit(motion, fitted) for motion in motions}
    criteria = {
        motion: -2 * solve(fit.model, record.data).log_likelihood + penalty(len(y)) * (motion != "velocity")
        for motion, fit in fits.items()
    }
    motion = min(criteria, key=criteria.__getitem__)
    evidence = {key: value - criteria[motion] for key, value in criteria.items()}
    return _conclude(name, record, motion, fits[motion], evidence, settings.significance)


def _conclude(
    name: str, record: _Record, motion: str, fitted: Fit, evidence: dict[str, float], significance: float
) -> Axis:
    estimate, path = smoothed(fitted.model, record.data), smooth_path(fitted.model, record.channel)
    if np.isinf(estimate.std[-1, 1]):
        raise InputError(
            f"{record.series.name}: the listed offsets and relaxations leave the {name} velocity open. List fewer."
        )

    def states(prefix: str) -> list[tuple[float, float]]:
        chosen = [at for at, state in enumerate(estimate.state_names) if state.startswith(prefix)]
        return list(zip(estimate.state[-1, chosen].tolist(), estimate.std[-1, chosen].tolist(), strict=True))

    velocity, steps = states("kinematic.velocity")[0], dict(zip(record.steps(), states("step"), strict=True))
    ratios = [size / std for size, std in (velocity, *steps.values(), *states("relaxation"))]
    if motion != "velocity":
        ratios.append(math.sqrt(evidence["velocity"] + penalty(len(record.observed))))
    places = thresholds.FAMILIES * len(ratios)
    p_value, duration = chance(max(map(abs, ratios)), places), float(record.seconds[-1])
    noise_std, drift = (
        float(np.std((record.observed - path.displacement)[record.used])),
        abs(velocity[0]) * duration,
    )
    near = significance < p_value <= thresholds.DOUBT * significance and drift > noise_std
    return Axis(
        name=name,
        observed=record.observed,
        series=record.channel,
        data=record.data,
        model=fitted.model,
        path=path,
        motion=motion,
        noise_std=noise_std,
        parameter_std={key: std for key, std in fitted.parameter_std.items() if not key.startswith("step")},
        converged=fitted.converged,
        evidence=evidence,
        p_value=p_value,
        significant=p_value <= significance,
        velocity=velocity,
        steps=steps,
        smallest_step=record.smallest_step,
        smallest_drift=needed_ratio(significance, places) * velocity[1] * duration,
        open_size=drift if near else 0.0,
        daily=_trajectory(record, fitted.model, velocity, states("relaxation")),
        findings=() if record.cycles else (Finding("no_seasons"),),
    )


def _cycles(record: _Record, solution: Solution) -> dict[str, Season]:
    """Each cycle's amplitude, and the first time in the calendar year at which it peaks."""
    (values, covariance), cycles = solution.coefficients(), {}
    first = record.series.time[record.used[0]]
    into_year = (first - first.astype("datetime64[Y]")) / np.timedelta64(1, "s")
    for index, (name, period) in enumerate(record.cycles.items()):
        own = slice(2 + 2 * index, 4 + 2 * index)
        amplitude, phase = math.hypot(*values[own]), math.atan2(*values[own][::-1])
        along = np.array([math.cos(phase), math.sin(phase)])
        std = math.sqrt(along @ covariance[own, own] @ along)
        cycles[name] = Season(amplitude, std, 1 + (into_year + phase / (2 * math.pi) * period) % period / DAY)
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
            listed=term not in record.found_relaxations,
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
