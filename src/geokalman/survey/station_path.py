"""The station's pose over time: a free station in each cycle, smoothed as slow states with steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geokalman._typing import Floats
from geokalman._units import DAY
from geokalman.analysis import thresholds
from geokalman.stats.robust import median
from geokalman.survey import free_station
from geokalman.survey.datum import GATE
from geokalman.survey.free_station import AIR, OF_POSE, POSE, UNKNOWNS, FreeStation, unknowns_of
from geokalman.survey.levels import CleanReadings, common_part
from geokalman.survey.screening import screen
from geokalman.survey.site_model import Channel, smooth_alone
from geokalman.survey.suspects import Explanation, prior_stds

_PRIOR_FACTOR = 4.0  # a prior errs alike in all cycles while noise averages out, so one cycle trusts it less
_FREE_STEP = 1e4  # the variance of a step in a state that does not show it, against one cycle's noise


@dataclass(frozen=True)
class StationPath:
    """Arrays begin (cycles, 5), and count from the first cycle."""

    pose: Floats
    noise_covariance: Floats  # what the readings' noise leaves in the pose
    prior_covariance: Floats  # what the sights do not determine, so that it rests on the priors
    observed: Floats  # each cycle's free station; NaN for a blunder
    observed_std: Floats
    steps: Sequence[int]  # the first cycle after each

    @classmethod
    def still(cls, cycles: int) -> "StationPath":
        pose, covariance = np.zeros((cycles, len(POSE))), np.zeros((cycles, len(POSE), len(POSE)))
        return cls(pose, covariance, covariance, pose, pose, ())

    @property
    def covariance(self) -> Floats:
        return self.noise_covariance + self.prior_covariance

    @property
    def std(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))


def _day_median(values: Floats, cycles: int) -> Floats:
    """Over a whole day around each cycle, also at the ends. Unlike a mean, it keeps a step sharp."""
    medians = median(np.lib.stride_tricks.sliding_window_view(values, cycles), axis=1)
    return np.pad(medians, (cycles // 2, (cycles - 1) // 2), mode="edge")


def _passing_part(values: Floats, clean: CleanReadings) -> Floats:
    """What the refraction or the scale does within a day, and takes back."""
    cycles = round(DAY / clean.interval)
    if not 4 <= cycles <= len(values):
        return np.zeros(len(values))
    phase = 2 * np.pi * clean.seconds / DAY
    waves = np.stack([wave(k * phase) for k in (1, 2) for wave in (np.sin, np.cos)], axis=1)
    swing = values - _day_median(values, cycles)
    known = np.isfinite(swing)
    usual = waves @ np.linalg.lstsq(waves[known], swing[known], rcond=1e-3)[0]
    return np.nan_to_num(values - _day_median(values - usual, cycles))


def _solve_cycles(
    clean: CleanReadings,
    changes: Floats,
    points: list[int],
    unknowns: list[int],
    prior_std: Floats,
    prior: Floats,
) -> FreeStation:
    """With data snooping: a cycle loses its worst reading for as long as one fails."""
    design, variances, changes = clean.design[points], clean.std[points] ** 2, changes.copy()
    allowed = variances + clean.slow[points] ** 2
    for _ in range(len(points)):
        fit = free_station.solve(design, changes, variances, unknowns, prior_std, prior)
        left = changes - np.tensordot(fit.values, design, axes=([1], [2]))
        spread = np.maximum(allowed - free_station.propagated(design, fit.covariance), 0.05 * allowed)
        tests = np.nan_to_num(left**2 / spread).reshape(len(left), -1)
        failed = np.flatnonzero(tests.max(axis=1) > GATE**2)
        if not len(failed):
            break
        target, b = np.divmod(tests[failed].argmax(axis=1), 3)
        changes[failed, target, b] = np.nan
    return fit


def _smooth(
    values: Floats, std: Floats, times: Floats, known: Sequence[int], lag: int | None
) -> tuple[Floats, Floats, list[int]]:
    """Independent series (cycles, n). A step in one frees them all. Blunders in `values` become NaN."""
    pairs = list(zip(values.T, std.T, strict=True))
    motions = [screen(series, noise, times, order=1, scales=(1.0, 10.0)) for series, noise in pairs]
    sizes = np.abs(np.stack([each.steps for each in motions], axis=1)) / np.median(std, axis=0)
    steps = list(known)
    for cycle in sorted(np.flatnonzero(sizes.any(axis=1)).tolist(), key=lambda cycle: -sizes[cycle].max()):
        # A faint step takes its time from a clear one nearby.
        near = any(abs(cycle - other) <= 2 * thresholds.CONFIRMING for other in steps)
        if cycle not in steps and not (near and sizes[cycle].max() < 2 * thresholds.OUTLIER):
            steps.append(cycle)
    channels = []
    for (series, noise), motion in zip(pairs, motions, strict=True):
        jumps, rejected = np.zeros(len(series)), motion.rejected.copy()
        jumps[steps] = _FREE_STEP * (np.median(noise) ** 2 + np.nanvar(series))
        for cycle in known:  # a known set-up needs no further cycles to confirm it
            rejected[:cycle] &= cycle >= thresholds.CONFIRMING
            rejected[cycle:] &= len(series) - cycle >= thresholds.CONFIRMING
        series[rejected] = np.nan
        channels.append(Channel(series, noise * motion.scale, motion, jumps))
    smoothed = smooth_alone(channels, times, lag)
    return smoothed[:, 0].T, smoothed[:, 1].T, sorted(steps)


def _path(
    fit: FreeStation, clean: CleanReadings, prior_std: Floats, known: Sequence[int], lag: int | None
) -> StationPath:
    from_priors = fit.from_priors[:, OF_POSE] * prior_std
    of_priors = from_priors @ from_priors.swapaxes(1, 2)
    total = fit.covariance[:, OF_POSE, OF_POSE]
    used = np.flatnonzero(total[0].diagonal())
    unit = np.sqrt(np.median(total[:, used, used], axis=0))
    usual = int(np.argsort((total[:, used, used] / unit**2).sum(axis=1))[len(total) // 4])

    # In the axes of a usual cycle's error ellipsoid the errors are independent, so each is smoothed alone.
    noise = (total[usual] - of_priors[usual])[np.ix_(used, used)] / np.outer(unit, unit)
    variances, axes = np.linalg.eigh(noise)
    into, back = np.zeros((2, len(POSE), len(used)))
    into[used], back[used] = axes / unit[:, None], axes * unit[:, None]
    beyond_usual = np.einsum("ia,kij,ja->ka", into, total - total[usual], into)
    std = np.sqrt(np.maximum(variances, 1e-6) + np.maximum(beyond_usual, 0))
    values = fit.values[:, OF_POSE] @ into
    smoothed, smoothed_std, steps = _smooth(values, std, clean.seconds / clean.interval, known, lag)

    variance = smoothed_std**2 + smoothed_std[0] ** 2
    since = clean.seconds - clean.seconds[0]
    grown = 2 * (1 - np.exp(-since / thresholds.AIR_MEMORY))
    grown[min(steps, default=len(grown)) :] = np.maximum(grown[min(steps, default=len(grown)) :], 1.0)
    return StationPath(
        pose=(smoothed - smoothed[0]) @ back.T,
        noise_covariance=np.einsum("ia,ka,ja->kij", back, variance, back),
        prior_covariance=grown[:, None, None] * of_priors[usual] / _PRIOR_FACTOR**2,
        observed=(values - smoothed[0]) @ back.T,
        observed_std=np.sqrt(std**2 @ back.T**2),
        steps=steps,
    )


def follow_station(
    clean: CleanReadings, found: Explanation, pose_std: Floats, known: Sequence[int], lag: int | None
) -> StationPath:
    """The path of the explanation's motions, with a step at each `known` cycle.

    The first pass takes the references of the first cycles. The second takes all, about the path of the first.
    """
    cycles, unknowns = len(clean.seconds), unknowns_of(found.motions)
    prior_std = _PRIOR_FACTOR * prior_stds(clean.lasting_air[None], pose_std)[0]
    early = [i for i in found.points if np.isfinite(clean.changes[: 2 * thresholds.CONFIRMING, i]).any()]
    path, points = StationPath.still(cycles), early if len(early) > 2 else list(found.points)
    for first_pass in (True, False):
        gain, std = clean.gain[points], clean.std[points]
        reduced = clean.changes[:, points] - free_station.pose_effect(clean.home[points], path.pose)
        for _ in range(0 if first_pass else 4):  # the errors of the references' first readings
            reduced -= np.nan_to_num(median(reduced - gain * common_part(reduced, gain, std)[:, None]))
        air = common_part(reduced, gain, std)[:, AIR]
        prior = np.zeros((cycles, UNKNOWNS))
        prior[:, AIR] = np.stack([_passing_part(each, clean) for each in air.T], axis=1)
        prior[:, AIR] += np.nan_to_num(median((air - prior[:, AIR])[: 2 * thresholds.CONFIRMING]))
        linear = np.tensordot(path.pose, clean.design[points][..., OF_POSE], axes=([1], [2]))
        fit = _solve_cycles(clean, reduced + linear, points, unknowns, prior_std, prior)
        values = np.where(np.isfinite(reduced).all(axis=2).sum(axis=1)[:, None] > 1, fit.values, np.nan)
        path = _path(replace(fit, values=values), clean, prior_std, known, None if first_pass else lag)
        points = list(found.points)
    return path
