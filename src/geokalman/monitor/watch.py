"""All that a monitor knows: lines go in, rows and alarms come out."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from geokalman._typing import Booleans
from geokalman.analysis.influences import check_budget
from geokalman.errors import InputError
from geokalman.formats.tables.events import ACKNOWLEDGED, EQUIPMENT
from geokalman.monitor import thresholds
from geokalman.monitor.alarms import Event, Latches, Record, fault, level_of, record
from geokalman.monitor.changes import Notice
from geokalman.monitor.epochs import SECOND, Epochs, groups, joined, stamp, time_of
from geokalman.monitor.faults import lost_point
from geokalman.monitor.limits import check_axes
from geokalman.monitor.parsing import Parser
from geokalman.monitor.point import Context, History, WatchedPoint
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.site import LiveSite
from geokalman.monitor.sources import NewLines, Position
from geokalman.monitor.timeline import RowOrder

_MOST_POINTS = 10_000
_MOST_RECORDS = 20
_FEW_LINES = 8


def identity(raised: Record) -> str:
    """Tells a standing record from the others. Those of format version 1 have no id."""
    return str(raised.get("id") or (raised["time"], raised["target"], raised["kind"]))


@dataclass
class Watch:
    grew: float  # when the last new row was written, by the clock
    position: Position = field(default_factory=Position)
    parser: Parser = field(default_factory=Parser)
    site: LiveSite = field(default_factory=LiveSite)
    later_prisms: dict[str, LiveSite] = field(
        default_factory=dict
    )  # each is a site of itself and the references
    points: dict[str, WatchedPoint] = field(default_factory=dict)
    rows: int = 0
    latest: int | None = None  # the time that the data have reached
    rewound: list[str] = field(default_factory=list)  # when the time last went back: from, to
    stalled: Record | None = None  # the record of the clock's alarm, while it stands
    faults: Latches = field(default_factory=Latches)  # those of no single point
    acknowledged: dict[str, dict[str, str]] = field(default_factory=dict)  # by a standing record's identity
    outbox: dict[str, list[Record]] = field(default_factory=dict)  # by channel: what has not arrived yet
    raised: int = 0  # alarms
    reported: int = 0  # of those, how many a run has ended on
    recorded: int = 0  # records of all kinds
    records: list[Record] = field(default_factory=list)  # the latest

    def to_json(self) -> dict[str, Any]:
        parts = {name: asdict(getattr(self, name)) for name in ("position", "parser", "site", "faults")}
        parts["later_prisms"] = {name: asdict(site) for name, site in self.later_prisms.items()}
        return vars(self) | parts | {"points": [point.to_json() for point in self.points.values()]}

    @classmethod
    def from_json(cls, stored: dict[str, Any], where: str) -> "Watch":
        parts: dict[str, Any] = {
            "position": Position(**stored["position"]),
            "parser": Parser(**stored["parser"] | {"order": RowOrder.from_json(stored["parser"]["order"])}),
            "site": LiveSite(**stored["site"]),
            "later_prisms": {name: LiveSite(**each) for name, each in stored["later_prisms"].items()},
            "points": {each["name"]: WatchedPoint.from_json(each, where) for each in stored["points"]},
            "faults": Latches(**stored["faults"]),
        }
        return cls(**stored | parts)

    def standing(self, level: str | None = None) -> list[Record]:
        """The records that raised what stands: of the level `alarm`, `attention` or `fault`, or all."""
        found = [each for point in self.points.values() for each in point.standing]
        found += [*filter(None, [self.stalled]), *self.faults.standing.values()]
        return [each for each in found if level in (None, level_of(each))]

    def take(
        self, block: NewLines, settings: MonitorSettings, notices: Sequence[Notice], patient: bool, now: float
    ) -> tuple[dict[str, Any] | None, list[Record]]:
        """The rows for series.csv and the records for alarms.jsonl, in the order in which the input gave them."""
        parser, opened = self.parser, bool(self.parser.format)
        arrays = self._parsed(block, settings, patient)
        if parser.format and not opened:
            self.check(settings, block.name)
        records, tables = [], []
        if arrays is not None or not parser.format:
            written = min(block.written, now)
            if self.stalled and settings.max_silence and now - written <= settings.max_silence:
                records, self.stalled = [self._clock_record(written, False, settings.max_silence)], None
            self.grew = written
        for rows in () if arrays is None else self._in_order_of_time(arrays, settings):
            for epochs, context in self._epochs(rows, settings, notices):
                table, events = self._distribute(epochs, context)
                tables += [] if table is None else [table]
                records += [event.record for event in sorted(events, key=lambda event: event.number)]
        records = self._noted(records) + self._input_faults(arrays is not None, now)
        return joined(*tables) if tables else None, records

    def look_at_clock(self, settings: MonitorSettings, now: float) -> list[Record]:
        if self.stalled or settings.max_silence is None or now - self.grew <= settings.max_silence:
            return []
        self.stalled = self._clock_record(now, True, settings.max_silence)
        return self._noted([self.stalled])

    def set_fault(self, reason: str, on: bool, now: float, **more: Any) -> list[Record]:
        """Raise or clear a fault of no single point, by the clock. Returns the record if that is a change."""
        name = " ".join([reason, more.get("channel", "")]).strip()
        return self._noted(self.faults.switch(name, on, fault(int(now * SECOND), "", on, reason, **more)))

    def apply_late_notices(
        self, history: History, settings: MonitorSettings, notices: Sequence[Notice]
    ) -> bool:
        """Returns whether any was settled."""
        settled = [
            point.apply_late_notices(
                history, self._context(self.later_prisms.get(name, self.site), settings, notices)
            )
            for name, point in self.points.items()
        ]
        return any(settled)

    def acknowledge(self, notices: Sequence[Notice], now: float) -> list[Record]:
        """An acknowledgement marks what was raised before it. It clears nothing."""
        standing, records = {identity(each): each for each in self.standing()}, []
        self.acknowledged = {key: said for key, said in self.acknowledged.items() if key in standing}
        for notice in (each for each in notices if each.kind == ACKNOWLEDGED and each.time <= now * SECOND):
            for key, raised in standing.items():
                target = raised["target"] or ""
                if (
                    key not in self.acknowledged
                    and notice.concerns(target)
                    and time_of(raised["time"]) <= notice.time
                ):
                    self.acknowledged[key] = {"time": stamp(notice.time), "text": notice.text}
                    made = record(
                        notice.time, target, "acknowledgement", True, np.nan, None, text=notice.text
                    )
                    records.append(made | {"event": "noted", "of": raised["kind"], "since": raised["time"]})
        return self._noted(records)

    def check(self, settings: MonitorSettings, name: str) -> None:
        """Refuse settings that do not fit the data now, and not when the learning is over."""
        for axis in self.parser.channels:
            settings.noise_of(axis)
        for point in (None, *settings.point_limits):
            check_axes(settings.limits_of(point), self.parser.channels)
        if settings.point_limits and not self.parser.named:
            raise InputError(f"{name} names no points, so --limits cannot apply. Use --max-displacement.")
        if settings.budget is not None:
            check_budget(settings.budget, self.parser.channels, polar=self.parser.shots)
        if settings.reference and not self.parser.shots:
            raise InputError(f"{name} holds coordinates, and --reference is for a total station's shots.")

    def _parsed(self, block: NewLines, settings: MonitorSettings, patient: bool) -> dict[str, Any] | None:
        """A burst of garbled lines can hide a table's layout. Taken in halves, they are outnumbered and dropped."""
        known_table = self.parser.format == "table" and bool(self.parser.context)
        try:
            return self.parser.take(block, settings.reading_options, patient)
        except InputError:
            if not known_table or len(block.lines) <= _FEW_LINES:
                raise
        half = len(block.lines) // 2
        early = block._replace(lines=block.lines[:half])
        late = block._replace(lines=block.lines[half:], first=block.first + half, after_lost_file=False)
        found = [
            rows for each in (early, late) if (rows := self._parsed(each, settings, patient)) is not None
        ]
        return joined(*found) if found else None

    def _clock_record(self, now: float, raised: bool, limit: float) -> Record:
        since = stamp(int(self.grew * SECOND))
        return record(
            int(now * SECOND), "", "silence", raised, now - self.grew, limit, basis="clock", since=since
        )

    def _noted(self, records: list[Record]) -> list[Record]:
        for each in records:
            self.recorded += 1
            each["id"] = self.recorded
        self.raised += sum(each["event"] == "raised" and level_of(each) == "alarm" for each in records)
        self.records = (self.records + records)[-_MOST_RECORDS:]
        return records

    def _input_faults(self, new_rows: bool, now: float) -> list[Record]:
        """Rows are being dropped, or a rotation has lost some."""
        dropping, lost = "rows_dropped" in self.faults.standing, self.faults.standing.get("rotation_lost")
        most = thresholds.FEW_DROPPED if dropping else thresholds.MANY_DROPPED
        records = self.set_fault("input_unreadable", False, now)
        records += self.set_fault("rows_dropped", self.parser.lost_share > most, now)
        if self.parser.order.hole:
            self.parser.order.hole = False
            records += self.set_fault("rotation_lost", True, now)
        elif lost and new_rows and now - time_of(lost["time"]) / SECOND > thresholds.ROTATION_SHOWN:
            records += self.set_fault("rotation_lost", False, now)
        return records

    def _context(self, site: LiveSite, settings: MonitorSettings, notices: Sequence[Notice] = ()) -> Context:
        return Context(settings, self.parser.channels, site.baseline, np.zeros(0, np.int64), notices)

    def _in_order_of_time(
        self, arrays: dict[str, Any], settings: MonitorSettings
    ) -> Iterator[dict[str, Any]]:
        """The rows, in parts. Before a part with which the time goes back, the points are told so."""
        rewinds = arrays.pop("rewinds")
        for start, stop in pairwise(np.union1d([0, len(rewinds)], np.flatnonzero(rewinds)).tolist()):
            if rewinds[start]:
                self._rewind(int(arrays["time"][start]), str(arrays["target"][start]), settings)
            yield {name: array[start:stop] for name, array in arrays.items()}

    def _rewind(self, time: int, target: str, settings: MonitorSettings) -> None:
        if self.latest is not None and self.latest > time:
            self.rewound, self.latest = [stamp(self.latest), stamp(time)], time - 1
        for site in (self.site, *self.later_prisms.values()):
            site.forget_shots_from(time)
        for name, point in self.points.items():
            if self.parser.shots or name == target:
                point.rewind(time, self._context(self.site, settings))

    def _epochs(
        self, rows: dict[str, Any], settings: MonitorSettings, notices: Sequence[Notice]
    ) -> Iterator[tuple[Epochs, Context]]:
        found = self._cycles(rows, settings, notices) if self.parser.shots else [(self.site, rows)]
        for site, arrays in found:
            disputed = self.rows + np.flatnonzero(arrays.pop("disputed", ()))
            epochs = Epochs(number=self.rows + np.arange(len(arrays["time"])), **arrays)
            self.rows += len(epochs)
            yield epochs, self._context(site, settings, notices)._replace(disputed=disputed)

    def _cycles(
        self, shots: dict[str, Any], settings: MonitorSettings, notices: Sequence[Notice]
    ) -> Iterator[tuple[LiveSite, dict[str, Any]]]:
        """The site's complete cycles, and those of each prism that an event has added since its baseline."""
        if (cycles := self.site.take(shots, settings)) is not None:
            yield self.site, cycles
        if (baseline := self.site.baseline) is None:
            return
        added = {
            each.target: each.time for each in reversed(notices) if each.kind == EQUIPMENT and each.target
        }
        for name in sorted((added.keys() - set(baseline["targets"])) | self.later_prisms.keys()):
            own = np.isin(shots["target"], [name, *baseline["references"]])
            if name not in self.later_prisms:
                own &= np.cumsum((shots["target"] == name) & (shots["time"] >= added[name])) > 0
            if not own.any():
                continue
            site = self.later_prisms.setdefault(name, LiveSite())
            seen = {*shots["target"][own], *(site.waiting["target"]["values"] if site.waiting else ())}
            tied = replace(settings, reference=tuple(each for each in baseline["references"] if each in seen))
            cycles = site.take({key: array[own] for key, array in shots.items()}, tied)
            if cycles is not None and name in cycles["target"]:
                yield site, {key: array[cycles["target"] == name] for key, array in cycles.items()}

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
        events = [*self._silences(epochs, heard, context), *events]
        if not tables:
            return None, events
        table = joined(*tables)
        order = np.lexsort((table.pop("number"), table.pop("released")))
        if not self.parser.named:
            del table["target"]
        return {name: column[order] for name, column in table.items()}, events

    def _silences(self, epochs: Epochs, heard: Booleans, context: Context) -> Iterator[Event]:
        """A silent point is an alarm where --max-silence is given, and otherwise a fault."""
        limit, added = context.settings.max_silence, str(epochs.target[0]) in self.later_prisms
        start = epochs.time[0] - 1 if self.latest is None else self.latest
        reached = np.maximum.accumulate(np.append(start, epochs.time))
        self.latest, steps = int(reached[-1]), np.diff(reached)
        for name, point in self.points.items():
            own = epochs.target == name
            if (added or name in self.later_prisms) and not own.any():
                continue  # its rows come apart from these
            moves_on = steps
            if added:
                moves_on = np.diff(epochs.time, prepend=point.latches.runs.get("cycle", int(epochs.time[0])))
                point.latches.runs["cycle"] = int(epochs.time[-1])
            if limit is not None:
                yield from point.silence.watch(name, limit, epochs, heard & own, moves_on > 0)
            if point.learned is not None and (limit is None or "lost" in point.latches.standing):
                counted = np.where(epochs.time > point.learned.end, moves_on, 0)
                changes = lost_point(point.latches, name, point.learned, epochs.time, counted, heard & own)
                yield from (Event(int(epochs.number[k]), made) for k, made in changes)
