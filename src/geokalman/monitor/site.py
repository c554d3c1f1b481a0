"""From shots as they come to rows of displacements, a cycle at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geokalman._typing import Booleans
from geokalman.analysis.thresholds import FEWEST_EPOCHS
from geokalman.formats.shots import Shots
from geokalman.monitor.epochs import joined, packed, stamp, unpacked
from geokalman.monitor.settings import MonitorSettings
from geokalman.survey import live, live_site

_LEARNING_CYCLES = 30
_GROWTH = 1.02  # the baseline is tried at fixed counts of shots, whatever a run has read
_MOST_UNKNOWN = 100
_OPTIONAL = (
    "temperature",
    "pressure",
    "humidity",
    "ppm",
    "prism_constant",
    "reflector_height",
    "instrument_height",
)


@dataclass
class LiveSite:
    """All members are plain JSON, and are the stored state."""

    waiting: dict[str, Any] | None = None
    next_trial: int = 15
    cycles_seen: int = 0
    baseline: dict[str, Any] | None = None
    unknown_targets: list[str] = field(default_factory=list)
    disputed_cycles: int = 0
    disputed_since: str | None = None  # while the references disagree
    outvoted: dict[str, int] = field(default_factory=dict)  # for how many of its latest cycles
    disputes: dict[str, str] = field(default_factory=dict)  # since when, by a robot's first target
    memory: dict[str, Any] = field(default_factory=dict)  # of `live_site`

    @staticmethod
    def cycles_needed(settings: MonitorSettings) -> int:
        return FEWEST_EPOCHS if settings.learn_time else settings.learn_epochs or _LEARNING_CYCLES

    def take(self, arrays: dict[str, Any], settings: MonitorSettings) -> dict[str, Any] | None:
        """A row for each target in each cycle that is now complete."""
        arrays = (
            arrays if self.waiting is None else joined(_with_all(unpacked(self.waiting)), _with_all(arrays))
        )
        while self.baseline is None and self.next_trial <= len(arrays["time"]):
            first = _shots(arrays, slice(self.next_trial))
            self.cycles_seen = live_site.cycles_seen(first) - 1
            span = (first.time[-1] - first.time[0]) / np.timedelta64(1, "s")
            if self.cycles_seen >= self.cycles_needed(settings) and span >= (settings.learn_time or 0.0):
                self.baseline = live_site.learn_site(first, settings.reference)
            self.next_trial = math.ceil(self.next_trial * _GROWTH)
        self.waiting = packed(arrays) if self.baseline is None else None
        if self.baseline is None:
            return None
        found, unknown = live_site.advance(self.baseline, self.memory, _shots(arrays, slice(None)))
        self.unknown_targets = list(dict.fromkeys([*self.unknown_targets, *unknown]))[:_MOST_UNKNOWN]
        rows = [self._rows(cycles) for cycles in found if len(cycles.time)]
        if len(rows) < 2:
            return rows[0] if rows else None
        # One robot after the other would leave the later one silent for all that time.
        times = np.concatenate([np.repeat(cycles.cycle_time, len(cycles.targets)) for cycles in found])
        order = np.argsort(times, kind="stable")
        return {name: array[order] for name, array in joined(*rows).items()}

    def _rows(self, cycles: live.LiveCycles) -> dict[str, Any]:
        self.disputed_cycles += int(cycles.disputed.sum())
        return {
            "target": np.tile(np.array(cycles.targets), len(cycles.time)),
            "time": cycles.time.astype("datetime64[ns]").view(np.int64).ravel(),
            "values": cycles.displacement.reshape(-1, 3),
            "sigma": np.where(cycles.std > 0, cycles.std, np.nan).reshape(-1, 3),
            "quality": np.zeros(cycles.time.size, dtype=np.int64),
            "disputed": np.repeat(self._follow_references(cycles), len(cycles.targets)),
        }

    def forget_shots_from(self, time: int) -> None:
        """Their date has proved wrong."""
        if self.waiting is not None:
            shots = unpacked(self.waiting)
            self.waiting = packed({name: array[shots["time"] < time] for name, array in shots.items()})

    def _follow_references(self, cycles: live.LiveCycles) -> Booleans:
        """The cycles whose datum is in doubt. A dispute lasts until references are seen to agree again."""
        assert self.baseline is not None
        columns = {
            name: cycles.targets.index(name) for name in self.baseline["references"] if name in cycles.targets
        }
        robot = cycles.targets[0]
        since = self.disputes.pop(robot, None) if "robots" in self.baseline else self.disputed_since
        checked, doubted = np.isfinite(cycles.displacement[..., 0]), cycles.disputed.copy()
        for k, time in enumerate(cycles.cycle_time.astype("datetime64[ns]").view(np.int64).tolist()):
            if cycles.disputed[k]:
                since = since or stamp(time)
            elif checked[k, list(columns.values())].any():
                since = None
            doubted[k] = since is not None
            for name, column in columns.items():
                if cycles.rejected_reference[k, column]:
                    self.outvoted[name] = self.outvoted.get(name, 0) + 1
                elif checked[k, column] and not doubted[k]:
                    self.outvoted.pop(name, None)
        if since and "robots" in self.baseline:
            self.disputes[robot] = since
        self.disputed_since = min(self.disputes.values(), default=since)
        return doubted


def _with_all(arrays: dict[str, Any]) -> dict[str, Any]:
    """With an empty column for each that these shots lack."""
    count = len(arrays["time"])
    return {name: np.full(count, np.nan) for name in _OPTIONAL} | {"station": np.full(count, "")} | arrays


def _shots(arrays: dict[str, Any], part: slice) -> Shots:
    chosen = {name: array[part] for name, array in _with_all(arrays).items()}
    for name in _OPTIONAL:
        chosen[name] = chosen[name] if np.isfinite(chosen[name]).any() else None
    return Shots(**chosen | {"time": chosen["time"].view("datetime64[ns]")})
