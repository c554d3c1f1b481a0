"""The station's pose cycle by cycle, without looking ahead.

The last day's level gives the slow movement. A cycle that the level does not explain is solved as a free station,
and a few such cycles in a row begin a new level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman._units import DAY
from geokalman.analysis import thresholds
from geokalman.stats.robust import median
from geokalman.survey import free_station, suspects
from geokalman.survey.free_station import FEWEST_REFERENCES, OF_POSE, POSE
from geokalman.survey.levels import (
    air_variance,
    clean_readings,
    common_part,
    lasting_air,
    level_variance,
    mean_of,
)
from geokalman.survey.record import Record
from geokalman.survey.station import fewest_references
from geokalman.survey.suspects import Comparisons

_MOST_KEPT = 48  # cycles of the last day


def learn_station(record: Record, points: list[int], corrections: Floats) -> dict[str, Any]:
    """The baseline's entry, from the first cycles and their corrections."""
    clean = clean_readings(record, points)
    return {
        "fewest": fewest_references(record),
        "gain": record.gain.tolist(),
        "slow": clean.slow.tolist(),
        "daily_air": clean.daily_air.tolist(),
        "corrections": np.nan_to_num(mean_of(corrections)).tolist(),
        "duration_s": len(record.changes) * clean.interval,
    }


@dataclass(frozen=True)
class LiveStation:
    zero: Floats
    gain: Floats
    std: Floats
    slow: Floats
    daily_air: Floats
    corrections: Floats  # their mean in the baseline
    cycles: int
    duration: float
    points: list[int]
    fewest: int

    @classmethod
    def of(cls, baseline: Mapping[str, Any]) -> "LiveStation":
        """A baseline that has learned nothing about its station gets cautious values."""
        std, learned = np.array(baseline["std"]), baseline.get("station", {})
        return cls(
            zero=np.array(baseline["zero"]),
            gain=np.array(learned.get("gain", baseline["gain"])),
            std=std,
            slow=np.array(learned.get("slow", std / 2)),
            daily_air=np.array(learned.get("daily_air", thresholds.DAILY_AIR)),
            corrections=np.array(learned.get("corrections", np.zeros(3))),
            cycles=baseline["cycles"],
            duration=learned.get("duration_s", 0.0),
            points=[baseline["targets"].index(name) for name in baseline["references"]],
            fewest=learned.get("fewest", FEWEST_REFERENCES),
        )

    @cached_property
    def design(self) -> Floats:
        return free_station.design(self.zero, self.gain)

    def _compared(self, changes: Floats, duration: float) -> Comparisons:
        """The level of some cycles against the baseline."""
        common = common_part(changes[:, self.points], self.gain[self.points], self.std[self.points])
        left = changes - self.gain * common[:, None]
        # Blunders are outvoted by the median. The mean of the rest is the more precise.
        left = np.where(
            np.abs(left - median(left)) < thresholds.OUTLIER * np.hypot(self.std, self.slow), left, np.nan
        )
        whole = np.where(np.isfinite(left[:, self.points]).all(axis=1), common, np.nan)
        common = np.where(np.isfinite(whole).any(axis=0), mean_of(whole), mean_of(common))
        variances = level_variance(self.std, self.slow, np.isfinite(left).sum(axis=0), duration)
        variances += level_variance(self.std, self.slow, np.array(self.cycles), self.duration)
        air = sum(
            air_variance(self.daily_air, lasting_air(self.daily_air), each)
            for each in (duration, self.duration)
        )
        level = mean_of(left) + self.gain * (common - self.corrections)
        return Comparisons(
            changes=level[None],
            variances=variances[None],
            air_std=np.sqrt(air)[None],
            design=self.design,
            lengths=free_station.lengths(self.zero),
            apart=np.array([np.inf]),
        )

    def _pose(self, changes: Floats, duration: float) -> tuple[Floats, Floats]:
        """The pose that these cycles ask for, and the variance that it adds to the corrected readings."""
        evidence = self._compared(changes, duration)
        points = [i for i in self.points if np.isfinite(evidence.changes[0, i]).all()]
        if len(points) < self.fewest or suspects.is_quiet(evidence, points):
            return np.zeros(len(POSE)), np.zeros(self.std.shape)
        found = suspects.suspect(evidence, points, self.fewest)
        derivatives = free_station.beyond_corrections(self.design, self.std, list(found.best.points))
        variance = free_station.propagated(derivatives, found.best.fit.covariance[:, OF_POSE, OF_POSE])
        return found.best.fit.values[0, OF_POSE], (variance + suspects.doubt_of(evidence, found) ** 2)[0]

    def follow(self, changes: Floats, seconds: Floats, memory: dict[str, Any]) -> tuple[Floats, Floats]:
        """What the station adds to the readings of each cycle, and the variance of that.

        `memory` holds the last day as plain JSON, and is updated in place.
        """
        effects, variances = np.zeros((2, *changes.shape))
        if len(self.points) < self.fewest:
            return effects, variances
        times, unexplained = memory.get("times", []), memory.get("unexplained", 0)
        recent = list(np.array(memory.get("recent", []), dtype=float))
        pose = np.array(memory.get("pose", np.zeros(len(POSE))))
        for k, now in enumerate(seconds.tolist()):
            if len(recent) >= thresholds.CONFIRMING:
                duration = (times[-1] - times[0]) * len(times) / (len(times) - 1)
                pose, variances[k] = self._pose(np.array(recent), duration)
            left = changes[k] - free_station.pose_effect(self.zero, pose[None])
            step, variance = self._pose(left, 0.0)
            unexplained = unexplained + 1 if step.any() else 0
            if (pose + step).any():
                effects[k] = free_station.pose_effect(self.zero, (pose + step)[None])[0]
            variances[k] += variance

            if unexplained or not times or now - times[-1] >= DAY / _MOST_KEPT:
                times, recent = [*times, now], [*recent, changes[k]]
            kept = max(sum(now - time < 0.99 * DAY for time in times), thresholds.CONFIRMING)
            if unexplained == thresholds.CONFIRMING:
                kept, unexplained = thresholds.CONFIRMING, 0
            times, recent = times[-kept:], recent[-kept:]
        rows = np.array(recent)
        memory |= {
            "times": times,
            "unexplained": unexplained,
            "recent": np.where(np.isnan(rows), None, rows).tolist(),  # type: ignore[call-overload]
            "pose": pose.tolist(),
        }
        return effects, variances
