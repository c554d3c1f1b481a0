"""One watched point: it learns, and then filters its epochs and judges them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Booleans, Integers
from geokalman.analysis.selection import worst_quality
from geokalman.estimation.options import Gate
from geokalman.estimation.stream import Stream
from geokalman.formats.series import Quality
from geokalman.monitor.alarms import SIGNIFICANT, Event, Latch, Quantity, Silence, rounded
from geokalman.monitor.epochs import SECOND, Epochs, packed, stamp, unpacked
from geokalman.monitor.influences import LiveInfluences, LiveRadii
from geokalman.monitor.learning import Learned, learn, progress
from geokalman.monitor.settings import MonitorSettings

_GATE = 4.0
_MOST_STEPS = 100
_RECENT = 200  # epochs over which the share of rejected ones is followed


class Context(NamedTuple):
    settings: MonitorSettings
    channels: Sequence[str]
    baseline: Mapping[str, Any] | None
    disputed: Integers  # the numbers of the rows in which the references disagree


class Taken(NamedTuple):
    heard: Booleans  # for each row given: whether it is a usable epoch
    rows: dict[str, Any] | None  # for series.csv, with `number` and `released`
    events: list[Event]


@dataclass
class WatchedPoint:
    name: str
    first_time: int
    waiting: Epochs | None = None  # while it learns
    learned: Learned | None = None
    stream: Stream | None = None
    bounds: dict[str, Any] = field(default_factory=dict)
    displacement: Latch = field(default_factory=Latch)
    velocity: Latch = field(default_factory=Latch)
    silence: Silence = field(default_factory=Silence)
    counts: dict[str, int] = field(default_factory=dict)  # of epochs: by flag, or by why they are left out
    better: int = 0  # epochs of a better quality than any that gave the zero
    recent: str = ""  # the first letter of each of the latest epochs' flags
    steps: list[dict[str, Any]] = field(default_factory=list)
    latest: dict[str, Any] | None = None

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "waiting": None if self.waiting is None else packed(vars(self.waiting)),
            "learned": self.learned and asdict(self.learned),
            "stream": self.stream and self.stream._state.to_json(),
            **{name: asdict(getattr(self, name)) for name in ("displacement", "velocity", "silence")},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], where: str) -> "WatchedPoint":
        parts: dict[str, Any] = {
            "waiting": stored["waiting"] and Epochs(**unpacked(stored["waiting"])),
            "learned": stored["learned"] and Learned(**stored["learned"]),
            "stream": stored["stream"] and Stream._from_json(stored["stream"], where),
            "displacement": Latch(**stored["displacement"]),
            "velocity": Latch(**stored["velocity"]),
            "silence": Silence(**stored["silence"]),
        }
        return cls(**stored | parts)

    def take(self, given: Epochs, context: Context) -> Taken:
        settings = context.settings
        heard, early = given.observed, (given.time - self.first_time) / SECOND < settings.skip
        self._count("skipped", int(early.sum()))
        epochs, learned_at, blunders = given[~early], -1, None
        if settings.quality != "best":
            worst = worst_quality(None, settings.quality)
            epochs, heard = self._as_good(epochs, worst), heard & (given.quality <= worst)
        if self.learned is None:
            epochs = epochs if self.waiting is None else self.waiting + epochs
            reached = progress(epochs, settings)
            first, epochs = epochs[: reached.rows], epochs[reached.rows or len(epochs) :]
            self._count("missing while learning", int((~first.observed).sum()))
            self.waiting = first = first[first.observed]
            if reached.rows is None:
                return Taken(heard, None, [])
            learned_at, first = int(first.number[-1]), self._as_good(first, reached.worst_quality)
            blunders = self._begin(first, reached.worst_quality, context)
            epochs = first + epochs
        assert self.learned is not None
        worst = self.learned.worst_quality
        heard &= (given.quality <= worst) | (given.number <= learned_at)
        epochs = self._as_good(epochs, worst)
        if settings.quality == "best":
            self.better += int(((epochs.quality < worst) & (epochs.number > learned_at)).sum())
        if not len(epochs):
            return Taken(heard, None, [])
        rows, events = self._filter(epochs, blunders, context)
        released = np.maximum(epochs.number, learned_at)
        return Taken(heard, rows | {"number": epochs.number, "released": released}, events)

    def _count(self, what: str, count: int) -> None:
        if count:
            self.counts[what] = self.counts.get(what, 0) + count

    def _as_good(self, epochs: Epochs, worst: int) -> Epochs:
        for code, count in enumerate(np.bincount(epochs.quality).tolist()):
            if code > worst:
                self._count(Quality(code).label, count)
        return epochs[epochs.quality <= worst]

    def _bounds(self, context: Context) -> LiveInfluences | None:
        assert self.learned is not None
        budget = context.settings.budget
        return (
            LiveInfluences(budget, self.learned, self.name, context.baseline, self.bounds) if budget else None
        )

    def _begin(self, first: Epochs, worst: int, context: Context) -> Booleans:
        self.learned, blunders = learn(first, context.channels, worst, context.settings)
        # The noise does not adapt: frequent blunders would widen the gate until it let them in.
        gate = Gate(_GATE, follow_after=self.learned.longest_blunder + 1)
        self.stream, self.waiting = Stream(self.learned.model(), gate=gate), None
        if bounds := self._bounds(context):
            bounds.begin(first)
        return blunders

    def _filter(
        self, epochs: Epochs, blunders: Booleans | None, context: Context
    ) -> tuple[dict[str, Any], list[Event]]:
        """`blunders` are those of the learning epochs, which the gate of a filter that has just begun lets in."""
        learned, stream, settings = self.learned, self.stream, context.settings
        assert learned is not None and stream is not None
        columns, names, axes = learned.of("channel"), learned.of("name").tolist(), len(learned.axes)
        observed, known = (
            epochs.values[:, columns] - learned.of("zero_m"),
            np.zeros((len(epochs), axes), bool),
        )
        if blunders is not None:
            known[: len(blunders)] = blunders[:, columns]
        copies = 1 + (learned.velocity_response is not None)
        y = np.tile(np.where(known, np.nan, observed), copies)
        scale, t = np.tile(learned.relative_std(epochs.sigma[:, columns]), copies), epochs.time.view("M8[ns]")
        radii, bounds = LiveRadii(*np.zeros((3, *observed.shape))), self._bounds(context)
        if bounds:
            radii = bounds.before_update(stream, y, (epochs.time - learned.start) / SECOND, t, scale)
        done = stream.epochs
        estimate = stream.update(y, t=t, relative_std=scale)
        state, std = (each.reshape(*y.shape, -1) for each in (estimate.state, estimate.std))
        if bounds:
            radii = bounds.with_timing(radii, np.where(np.isfinite(std), state, 0.0)[:, :axes, 1])

        present, rejected = np.isfinite(observed), estimate.rejected | np.tile(known, copies)
        jumps = np.where(estimate.rejected, estimate.innovation, 0.0)[:, :axes]
        total_std = np.hypot(std[:, :axes, 0], learned.of("zero_std_m"))
        # References that disagree are wrong in the same way in each cycle, so averaging does not help.
        disputed = np.isin(epochs.number, context.disputed)
        if disputed.any() and self.name not in (context.baseline or {})["references"]:
            total_std[disputed] = np.fmax(total_std, epochs.sigma[:, columns])[disputed]
        moved = Quantity(
            state[:, :axes, 0], total_std, radii.change, present, rejected[:, :axes], jumps, disputed
        )
        speed = Quantity(
            state[:, -axes:, 1],
            std[:, -axes:, 1],
            radii.velocity,
            present,
            rejected[:, -axes:],
            0 * jumps,
            disputed,
        )
        armed, events = slice(int(np.searchsorted(epochs.time, learned.end)), None), []
        for kind, limit, quantity in (
            ("displacement", settings.max_displacement, moved),
            ("velocity", settings.max_velocity, speed),
        ):
            if limit is not None:
                watched, judged = epochs[armed], quantity.part(armed)
                changes = getattr(self, kind).watch(
                    kind, limit, learned.longest_blunder, watched, names, judged
                )
                events += [Event(int(watched.number[k]), made) for k, made in changes]

        flags = np.where(present.all(axis=1), "ok", "missing").astype("U8")
        flags[moved.rejected.any(axis=1)] = "rejected"
        self._note_steps(flags, done, names)
        self.recent = (self.recent + "".join(flags[-_RECENT:].astype("U1")))[-_RECENT:]
        for flag, count in zip(*np.unique(flags, return_counts=True), strict=True):
            self._count(str(flag), int(count))
        parts = {"m": np.where(np.isfinite(moved.std), moved.value, np.nan), "std_m": moved.std}
        if bounds:
            parts |= {"radius_m": radii.position, "change_radius_m": radii.change}
        if settings.max_velocity is not None:
            velocity = np.where(np.isfinite(speed.std), speed.value, np.nan)
            parts |= {"velocity_m_per_s": velocity, "velocity_std_m_per_s": speed.std}
            parts |= {"velocity_radius_m_per_s": radii.velocity} if bounds else {}
        parts["observed_m"] = observed
        self.latest = {"time": stamp(int(epochs.time[-1])), "axes": {}}
        for i, name in enumerate(names):
            latest = {key: rounded(values[-1, i]) for key, values in parts.items() if key != "observed_m"}
            smallest = rounded(SIGNIFICANT * moved.std[-1, i] + radii.change[-1, i])
            self.latest["axes"][name] = {
                "displacement_m": latest.pop("m"),
                **latest,
                "significant_m": smallest,
            }
        rows: dict[str, Any] = {"time": epochs.time, "target": epochs.target}
        for suffix, values in parts.items():
            for name in context.channels:
                column = values[:, names.index(name)] if name in names else np.nan
                rows[f"{name}_{suffix}"] = np.where(np.isfinite(column), column, np.full(len(epochs), np.nan))
        return rows | {"flag": flags}, events

    def _note_steps(self, flags: Any, done: int, names: Sequence[str]) -> None:
        assert self.stream is not None
        for step, epoch in zip(self.stream.steps, self.stream._followed_at, strict=True):
            if step.channel < len(names):
                flags[epoch - done] = "step"
                self.steps.append({
                    "time": stamp(int(np.datetime64(step.time, "ns").view(np.int64))),
                    "target": self.name or None,
                    "axis": names[step.channel],
                    "size_m": rounded(step.size),
                    "std_m": rounded(step.std),
                })  # fmt: skip
        del self.steps[:-_MOST_STEPS]
