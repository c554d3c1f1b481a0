"""From new lines to new rows, as the whole file would have given them.

New lines are parsed behind the file's header and the last lines that were taken. Those carry what a line may
depend on: a date sentence, the day, the month, a table's layout.
"""

import datetime
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman.errors import InputError
from geokalman.formats.geodesy import local_axes
from geokalman.formats.log import _NO_LOSS, NEW_YEAR, UNDATED, Log, NoRowsError
from geokalman.formats.options import Options
from geokalman.formats.reader import detect, parse_records
from geokalman.formats.records import _along, _rotated, base_changes, points_of
from geokalman.formats.shots import arrays_of
from geokalman.formats.source import Source
from geokalman.formats.total_station import gsi, shot_table
from geokalman.formats.total_station.shot_reader import holds_shots
from geokalman.monitor.epochs import SECOND
from geokalman.monitor.sources import NewLines
from geokalman.monitor.thresholds import RECENT_ROWS
from geokalman.monitor.timeline import RowOrder, leaps

OPENING_ROWS = 12  # a table's layout is not judged on fewer
NOT_LATER = "time not after that of the rows before"
_LEAPT = "time far ahead of the rows around it"
_UNDATED_ROWS = 120  # how long an NMEA log may take to send its first date
_CONTEXT_ROWS = 32
_MOST_LINES = 2000  # kept in the state, as context or held back
_HEADER_LINES = 400
_TAIL_LINES, _TABLE_TAIL_LINES = 50, 4
_MOST_NOTES = 20
_DAY = 86400 * SECOND


class _Parsed(NamedTuple):
    """The usable rows, in the order of the text."""

    lines: Integers  # from 0
    arrays: dict[str, Any]
    log: Log
    first_line: int  # of any data, usable or not
    last_line: int
    bases: Floats | None = None  # the id of each row's base station


@dataclass
class Parser:
    """The members are the stored state."""

    format: str = ""  # empty until the layout is known
    shots: bool = False
    named: bool = False
    stem: str = ""  # of the first file, which names a lone prism
    channels: list[str] = field(default_factory=list)
    frame: str = ""
    origin: list[float] = field(default_factory=list)
    date_order: str | None = None  # as the first rows settled it
    days: int = 0  # that have passed since --date
    header: list[str] = field(default_factory=list)
    context: list[str] = field(default_factory=list)
    context_time: int | None = None  # of its first row
    anchor: list[int] = field(default_factory=list)  # the place in the context, and the time, of the last row
    held: list[str] = field(default_factory=list)  # lines that cannot be judged before more arrive
    order: RowOrder = field(default_factory=RowOrder)
    lost_share: float = 0.0  # of the latest rows
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def take(self, block: NewLines, options: Options, patient: bool) -> dict[str, Any] | None:
        """The new rows' arrays, among them `rewinds`: the rows with which the time goes back.

        With `patient`, a text that is not understood may be an unfinished header.
        """
        self.order.replaying |= block.first == 1
        self.order.after_lost_file |= block.after_lost_file
        known = [*self.header, *self.context]
        lines, old = [*known, *self.held, *block.lines], len(known) + len(self.held)
        try:
            if not self.format and not self._open(lines, block.name, options, patient):
                self.held = _thinned(lines, _HEADER_LINES)
                return None
            parsed = self._parse(lines, block.name, options)
            self._check_layout(parsed, block.name)
            parsed = self._dated(parsed, lines, block.name, options)
            _add_warnings(parsed, block)
            unread = self._count(parsed.log, lines[:old] if known else [], block.name, options)
        except NoRowsError:
            self.context += lines[len(known) :][-_TAIL_LINES:]
            self.context, self.held = _thinned(self.context, _MOST_LINES - _TAIL_LINES), []
            return None
        except InputError as error:
            raise _renumbered(error, block.first - 1 - old) from error
        if not known:
            self.header = lines[: min(parsed.first_line, _HEADER_LINES)] if self.format != "nmea" else []
        judged, wrong = leaps(parsed.arrays["time"])
        judged = min(judged, len(wrong) - self._awaits_sentences(parsed))
        end = int(parsed.lines[judged]) if judged < len(wrong) else len(lines)
        self._remember(parsed, lines, end)
        new = (parsed.lines >= len(known)) & (parsed.lines < end)
        wanted = new & ~wrong
        if options.target is not None and self.named:
            wanted &= parsed.arrays["target"] == options.target
        rows, lost = {name: array[wanted] for name, array in parsed.arrays.items()}, wrong.copy()
        order, lost[wanted] = self.order.take(rows, self.shots)
        self._drop(_LEAPT, int((new & wrong).sum()))
        self._drop(NOT_LATER, int((~order.later).sum()))
        if unread and new.sum() > RECENT_ROWS:  # only those among the latest rows count
            before = self._parse(lines[: parsed.lines[new][-RECENT_ROWS]], block.name, options)
            unread = _losses(parsed.log.dropped) - _losses(before.log.dropped)
        self._follow_losses(lost[new][-RECENT_ROWS:], unread)
        rows["rewinds"] = order.rewinds
        return {name: array[order.later] for name, array in rows.items()} if order.later.any() else None

    def _follow_losses(self, lost: Booleans, unread: int) -> None:
        rows = len(lost) + unread
        kept = max(1 - rows / RECENT_ROWS, 0.0)
        self.lost_share = kept * self.lost_share + (int(lost.sum()) + unread) / max(rows, RECENT_ROWS)

    def all_warnings(self, rows: int) -> list[str]:
        """With that of lost rows, given how many were taken. Rows that were sent again are no loss."""
        log = Log(dropped={reason: count for reason, count in self.dropped.items() if reason != NOT_LATER})
        log.warn_of_losses(rows)
        return [*self.warnings, *log.warnings]

    def _open(self, lines: list[str], name: str, options: Options, patient: bool) -> bool:
        """Fix the format and the layout, once the text shows them."""
        if all(re.match(r"\s*($|[%#]|//)", line) for line in lines):
            return False
        trial = Parser()
        try:
            source = _source(lines, name)
            trial.format, trial.shots = detect(source, options), holds_shots(source, options)
            parsed = trial._parse(lines, name, options)
        except InputError as error:
            if isinstance(error, NoRowsError) or (patient and len(lines) < _HEADER_LINES):
                return False
            raise
        time = parsed.arrays["time"]
        undated = trial.format == "nmea" and UNDATED in parsed.log.codes.values()
        if len(time) < (_UNDATED_ROWS if undated else OPENING_ROWS) and len(lines) <= _MOST_LINES:
            return False
        steps = np.diff(time[:OPENING_ROWS])
        if (steps < 0).sum() > max(1, (steps > 0).sum()):
            raise InputError(
                f"{name} runs backward in time, so it cannot grow. Sort it with `geokalman convert`."
            )
        trial.named = bool(parsed.arrays["target"][0])
        parsed.log.used |= {"encoding", "target"} if trial.named else {"encoding"}
        parsed.log.warn_of_unused(options, [Path(name).name])
        trial.warnings = sorted(parsed.log.warnings)
        if trial.format == "table" and options.date_order is None:
            trial.date_order = trial._settled_order(lines, name, options, time)
        vars(self).update(vars(trial))
        return True

    def _settled_order(self, lines: list[str], name: str, options: Options, time: Integers) -> str | None:
        """Later rows may leave open whether the day or the month comes first, where these did not."""
        if any(re.search(r"\d{4}-\d\d-\d\d", line) for line in lines[-OPENING_ROWS:]):
            return None
        fitting = []
        for order in ("dmy", "mdy", "ymd"):
            try:
                other = self._parse(lines, name, replace(options, date_order=order)).arrays["time"]
            except InputError:
                continue
            if np.array_equal(other, time):
                fitting.append(order)
        return fitting[0] if len(fitting) == 1 else None

    def _parse(self, lines: list[str], name: str, options: Options) -> _Parsed:
        source = _source(lines, name)
        options = replace(
            options,
            format=self.format,
            date_order=options.date_order or self.date_order,
            date=options.date and options.date + datetime.timedelta(self.days),
        )
        with np.errstate(invalid="ignore", over="ignore"):
            return self._parse_shots(source, options) if self.shots else self._parse_series(source, options)

    def _parse_shots(self, source: Source, options: Options) -> _Parsed:
        if self.format == "gsi":
            before = None if self.context_time is None else np.datetime64(self.context_time - _DAY, "ns")
            shots, rows = gsi.parse(source, options, before)
        else:
            shots, rows = shot_table.parse(source, options)
        rows.require_some()
        shots = shots.select(rows.keep)
        if np.isnat(shots.time).any():
            raise source.error("the shots have no times, so they cannot show a movement.")
        arrays = arrays_of(shots) | {"time": shots.time.astype("datetime64[ns]").view(np.int64)}
        self.stem = self.stem or source.stem
        if self.format == "table" and (shots.target == source.stem).all():
            arrays["target"] = np.full(len(shots), self.stem)
        for name in ("temperature", "pressure", "humidity", "ppm", "prism_constant"):
            arrays.setdefault(name, np.full(len(shots), np.nan))
        arrays.pop("setup", None)
        self.channels = ["east", "north", "up"]
        lines = rows.lines - 1
        return _Parsed(lines[rows.keep], arrays, rows.log, int(lines[0]), int(lines[-1]))

    def _parse_series(self, source: Source, options: Options) -> _Parsed:
        records = parse_records(source, options)
        kept = np.sort(np.concatenate(list(points_of(records).values())))
        coordinates, count = records.coordinates[kept], len(kept)
        if not self.frame:
            self.frame, self.channels = records.frame, list(records.channels)
            self.origin = coordinates[0].tolist() if self.frame == "ecef" else []
        if records.frame != self.frame or not set(records.channels) <= set(self.channels):
            raise source.error(
                f"the coordinates are no longer {'/'.join(self.channels)} of the kind that the monitor began "
                "with. Start anew with another state and output folder."
            )
        covariance = None if records.covariance is None else records.covariance[kept]
        if self.frame == "ecef":
            axes = local_axes(np.array(self.origin))
            coordinates = _along(axes[: len(records.channels)], coordinates, np.array(self.origin))
            if covariance is not None and records.geocentric_covariance:
                covariance = _rotated(covariance, axes)
        values, sigma = np.full((2, count, len(self.channels)), np.nan)
        columns = [self.channels.index(name) for name in records.channels]  # an empty column is not found
        values[:, columns] = np.where(np.isfinite(coordinates), coordinates, np.nan)
        if covariance is not None:  # single precision takes off what BLAS rounds differently in each chunk
            sigma[:, columns] = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).astype(np.float32)
        arrays = {
            "target": np.full(count, "") if records.targets is None else records.targets[kept].astype(str),
            "time": records.time[kept].astype("datetime64[ns]").view(np.int64),
            "values": values,
            "sigma": np.where(np.isfinite(sigma) & (sigma > 0), sigma, np.nan),
            "quality": (np.zeros(count) if records.quality is None else records.quality[kept]).astype(
                np.int64
            ),
        }
        bases = None if records.bases is None else records.bases[kept]
        lines = records.rows.lines - 1
        return _Parsed(lines[kept], arrays, records.rows.log, int(lines[0]), int(lines[-1]), bases)

    def _check_layout(self, parsed: _Parsed, name: str) -> None:
        if bool(parsed.arrays["target"][0]) != self.named:
            raise InputError(f"{name}: it is no longer clear which column names the points. Give --columns.")

    def _count(self, log: Log, old: list[str], name: str, options: Options) -> int:
        """Count the rows that the new lines lost and return their number, and keep what the reader assumed."""
        dropped = Counter(log.dropped)
        if dropped and old:
            dropped -= Counter(self._parse(old, name, options).log.dropped)
        for reason, count in dropped.items():
            self._drop(reason, count)
        notes = (note for note in log.remarks if not (old and log.codes.get(note) in (UNDATED, NEW_YEAR)))
        self.notes = sorted({*self.notes, *notes})[:_MOST_NOTES]
        self.warnings = sorted({*self.warnings, *log.warnings})[-_MOST_NOTES:]
        return _losses(dropped)

    def _drop(self, reason: str, count: int) -> None:
        if count:
            self.dropped[reason] = self.dropped.get(reason, 0) + count

    def _dated(self, parsed: _Parsed, lines: list[str], name: str, options: Options) -> _Parsed:
        """A text without dates starts at its first day again: move it to where the last row is known to be."""

        def behind() -> int:
            same: Any = (
                np.flatnonzero(parsed.lines == len(self.header) + self.anchor[0]) if self.anchor else []
            )
            lag = self.anchor[1] - int(parsed.arrays["time"][same[-1]]) if len(same) else 0
            return lag if lag > _DAY // 2 else 0

        if behind() and "date" in parsed.log.used:  # a zone's offset depends on the true day
            self.days += round(behind() / _DAY)
            parsed = self._parse(lines, name, options)
        return parsed._replace(arrays=parsed.arrays | {"time": parsed.arrays["time"] + behind()})

    def _awaits_sentences(self, parsed: _Parsed) -> bool:
        """Whether the last GGA may yet get its sigmas, or after a break its date, from the next sentences."""
        if self.format != "nmea" or parsed.lines[-1] != parsed.last_line or len(parsed.lines) < 3:
            return False
        before, last = np.diff(parsed.arrays["time"][-3:])
        stated = np.isfinite(parsed.arrays["sigma"][-2:, 0])
        return bool(not 0 < last <= 2 * before or (stated[0] and not stated[1]))

    def _remember(self, parsed: _Parsed, lines: list[str], end: int) -> None:
        self.held = _thinned(lines[end:], _TAIL_LINES)
        taken = np.flatnonzero(parsed.lines < end)[-_CONTEXT_ROWS:]
        if not len(taken):
            return
        last = int(parsed.lines[taken[-1]])
        taken = taken[parsed.lines[taken] > last - _MOST_LINES + 2 * _TAIL_LINES]
        start, time = int(parsed.lines[taken[0]]), parsed.arrays["time"]
        self.context = lines[start : last + 1] + lines[last + 1 : end][-_TAIL_LINES:]
        self.context_time, self.anchor = int(time[taken[0]]), [last - start, int(time[taken[-1]])]
        if self.format == "table":  # its layout is judged by most of the lines, so bad ones must not pile up
            good = [lines[k] for k in np.unique(parsed.lines[taken]).tolist()]
            self.context, self.anchor[0] = good + lines[last + 1 : end][-_TABLE_TAIL_LINES:], len(good) - 1


def _losses(dropped: dict[str, int]) -> int:
    return sum(count for reason, count in dropped.items() if reason not in _NO_LOSS)


def _add_warnings(parsed: _Parsed, block: NewLines) -> None:
    """Those that reading a whole file adds after parsing: on the names' letters, and on a change of base."""
    if block.guessed or block.doubt:
        source = Source(Path(block.name).name, b"", guessed=block.guessed, doubt=block.doubt)
        parsed.log.check_encoding(source, np.unique(parsed.arrays["target"]))
    if parsed.bases is not None:
        time = parsed.arrays["time"].astype("datetime64[ns]")
        for _, sentence in base_changes(time, parsed.bases, parsed.arrays["quality"]):
            parsed.log.warn(sentence)


def _source(lines: list[str], name: str) -> Source:
    return Source(name, ("\n".join(lines) + "\n").encode())


def _thinned(lines: list[str], head: int) -> list[str]:
    return lines if len(lines) <= _MOST_LINES else lines[:head] + lines[-_TAIL_LINES:]


def _renumbered(error: InputError, shift: int) -> InputError:
    """The error with the file's own line numbers."""
    return InputError(re.sub(r", line (\d+):", lambda n: f", line {max(int(n[1]) + shift, 1)}:", str(error)))
