"""All that a monitor knows: lines go in, rows and alarms come out."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from geokalman.analysis.influences import check_budget
from geokalman.errors import InputError
from geokalman.monitor.alarms import Event, record
from geokalman.monitor.epochs import SECOND, Epochs, joined, stamp
from geokalman.monitor.parsing import Parser, groups
from geokalman.monitor.point import Context, WatchedPoint
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.site import LiveSite
from geokalman.monitor.sources import NewLines, Position

_MOST_POINTS = 10_000
_MOST_RECORDS = 20


@dataclass
class Watch:
    grew: float  # when the last new row was written, by the clock
    position: Position = field(default_factory=Position)
    parser: Parser = field(default_factory=Parser)
    site: LiveSite = field(default_factory=LiveSite)
    points: dict[str, WatchedPoint] = field(default_factory=dict)
    rows: int = 0
    latest: int | None = None  # the time that the data have reached
    stalled: dict[str, Any] | None = None  # the record of the clock's alarm, while it stands
    raised: int = 0
    reported: int = 0  # of those, how many a run has ended on
    records: list[dict[str, Any]] = field(default_factory=list)  # the latest

    def to_json(self) -> dict[str, Any]:
        parts = {name: asdict(getattr(self, name)) for name in ("position", "parser", "site")}
        return vars(self) | parts | {"points": [point.to_json() for point in self.points.values()]}

    @classmethod
    def from_json(cls, stored: dict[str, Any], where: str) -> "Watch":
        parts: dict[str, Any] = {
            "position": Position(**stored["position"]),
            "parser": Parser(**stored["parser"]),
            "site": LiveSite(**stored["site"]),
            "points": {each["name"]: WatchedPoint.from_json(each, where) for each in stored["points"]},
        }
        return cls(**stored | parts)

    @property
    def standing(self) -> list[dict[str, Any]]:
        alarms = (each for p in self.points.values() for each in (p.displacement, p.velocity, p.silence))
        return [each for each in (*(alarm.standing for alarm in alarms), self.stalled) if each]

    def take(
        self, block: NewLines, settings: MonitorSettings, patient: bool, now: float
    ) -> tuple[dict[str, Any] | None, list[dict[str, Any]]]:
        """The rows for series.csv and the records for alarms.jsonl, in the order in which the input gave them."""
        parser, opened = self.parser, bool(self.parser.format)
        arrays = parser.take(block, settings.reading_options, patient)
        if parser.format and not opened:
            self._check(settings, block.name)
        records = []
        if arrays is not None or not parser.format:
            written = min(block.written, now)
            if self.stalled and settings.max_silence and now - written <= settings.max_silence:
                records, self.stalled = [self._clock_record(written, False, settings.max_silence)], None
            self.grew = written
        if arrays is not None and parser.shots:
            arrays = self.site.take(arrays, settings)
        if arrays is None:
            return None, self._noted(records)
        disputed = self.rows + np.flatnonzero(arrays.pop("disputed", ()))
        epochs = Epochs(number=self.rows + np.arange(len(arrays["time"])), **arrays)
        self.rows += len(epochs)
        context = Context(settings, parser.channels, self.site.baseline, disputed)
        rows, events = self._distribute(epochs, context)
        return rows, self._noted(records + [event.record for event in sorted(events, key=lambda e: e.number)])

    def look_at_clock(self, settings: MonitorSettings, now: float) -> list[dict[str, Any]]:
        if self.stalled or settings.max_silence is None or now - self.grew <= settings.max_silence:
            return []
        self.stalled = self._clock_record(now, True, settings.max_silence)
        return self._noted([self.stalled])

    def _clock_record(self, now: float, raised: bool, limit: float) -> dict[str, Any]:
        since = stamp(int(self.grew * SECOND))
        return record(
            int(now * SECOND), "", "silence", raised, now - self.grew, limit, basis="clock", since=since
        )

    def _noted(self, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        self.raised += sum(each["event"] == "raised" for each in records)
        self.records = (self.records + records)[-_MOST_RECORDS:]
        return records

    def _check(self, settings: MonitorSettings, name: str) -> None:
        """Refuse settings that do not fit the data now, and not when the learning is over."""
        for axis in self.parser.channels:
            settings.noise_of(axis)
        if settings.budget is not None:
            check_budget(settings.budget, self.parser.channels, polar=self.parser.shots)
        if settings.reference and not self.parser.shots:
            raise InputError(f"{name} holds coordinates, and --reference is for a total station's shots.")

    def _distribute(self, epochs: Epochs, context: Context) -> tuple[dict[str, Any] | None, list[Event]]:
        own, heard, tables, events = groups(epochs.target), np.zeros(len(epochs), dtype=bool), [], []
        if len(self.points.keys() | own.keys()) > _MOST_POINTS:
            raise InputError(
                f"The input names over {_MOST_POINTS:,} points. Check the columns with --columns."
            )
        for name, rows in own.items():
            point = self.points.setdefault(name, WatchedPoint(name, int(epochs.time[rows[0]])))
            taken = point.take(epochs[rows], context)
            heard[rows] = taken.heard
            tables += [] if taken.rows is None else [taken.rows]
            events += taken.events
        start = epochs.time[0] - 1 if self.latest is None else self.latest
        reached = np.maximum.accumulate(np.append(start, epochs.time))
        self.latest, silences = int(reached[-1]), list[Event]()
        if (limit := context.settings.max_silence) is not None:
            for name, point in self.points.items():
                mine = np.zeros(len(epochs), dtype=bool)
                mine[own.get(name, [])] = True
                silences += point.silence.watch(name, limit, epochs, heard & mine, epochs.time > reached[:-1])
        if not tables:
            return None, silences + events
        table = joined(*tables)
        order = np.lexsort((table.pop("number"), table.pop("released")))
        if not self.parser.named:
            del table["target"]
        return {name: column[order] for name, column in table.items()}, silences + events
