"""The monitor's summary, plot and page. They cost the same however long it has run."""

import io
import json
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from geokalman._files import write_bytes
from geokalman._units import Z95, format_duration, format_length
from geokalman.errors import InputError
from geokalman.formats.series import Quality
from geokalman.monitor.alarms import shown
from geokalman.monitor.epochs import SECOND, stamp
from geokalman.monitor.journal import ALARMS, PLOT, REPORT, SERIES, SUMMARY, Journal
from geokalman.monitor.learning import progress
from geokalman.monitor.parsing import OPENING_ROWS
from geokalman.monitor.point import WatchedPoint
from geokalman.monitor.settings import MonitorSettings
from geokalman.report.document import Page, Picture, Section, Table
from geokalman.workflows.result import Result, summary_of

_RECENT_BYTES = 4 << 20
_SHORT_LEARNING = 3000.0  # seconds: multipath has periods of many minutes
_OUTVOTED_CYCLES = 3  # fewer may be blunders
_MOST_LISTED = 12
_MANY_REJECTED = 0.25
_WRITTEN = ("ok", "missing", "rejected", "step")


class MonitorResult(Result):
    def save(self, folder: str | PathLike[str], *, report: bool = True, parquet: bool = False) -> list[Path]:
        if (Path(folder) / ALARMS).exists():
            raise InputError(f"{folder} is a monitor's own folder. Save the latest rows somewhere else.")
        return super().save(folder, report=report, parquet=parquet)


class Output:
    """`remarks` are about this run alone. They are shown, and stay out of the summary."""

    def __init__(
        self, journal: Journal, settings: MonitorSettings, name: str, remarks: Sequence[str]
    ) -> None:
        self._journal, self._watch, self._settings = journal, journal.watch, settings
        self._name, self._remarks = name, remarks
        self._points = list(self._watch.points.values())
        self._watched = [point for point in self._points if point.learned]

    @property
    def status(self) -> str:
        return "alarm" if self._watch.standing else "learning" if self._learning() else "watching"

    def write(self, report: bool) -> None:
        folder = self._journal.folder
        if report and len(self._table.get("time", ())):
            from geokalman.report.render.html import render

            write_bytes(folder / PLOT, png := self._plot())
            write_bytes(folder / REPORT, render(self._page(png)).encode(errors="replace"))
        write_bytes(folder / SUMMARY, json.dumps(self._summary, indent=2, allow_nan=False).encode() + b"\n")

    def result(self, new_alarms: Sequence[dict[str, Any]], alarm: bool) -> Result:
        lines = [self.verdict(), *self._findings(), *self._positions().lines() * bool(self._watched)]
        lines += [f"Note: {note}" for note in (*self._notes(), *self._remarks)]
        lines += [f"Warning: {warning}" for warning in self._warnings()]
        summary = self._summary | {"alarm": alarm, "new_alarms": list(new_alarms)}
        return MonitorResult(self._table, summary, lines, self._plot, self._page)

    def _latest_lines(self, name: str, header: bool) -> bytes:
        if not (length := self._journal.lengths[name]):
            return b""
        with (self._journal.folder / name).open("rb") as file:
            first = file.readline() if header else b""
            if length - _RECENT_BYTES > len(first):
                file.seek(length - _RECENT_BYTES)
                file.readline()
            return first + file.read(length - file.tell())

    @cached_property
    def _table(self) -> dict[str, Any]:
        """The latest rows of series.csv."""
        if not (text := self._latest_lines(SERIES, header=True)):
            return {"time": np.zeros(0, "datetime64[ns]")}
        frame = pl.read_csv(io.BytesIO(text), infer_schema=False)
        frame = frame.with_columns(
            pl.exclude("time", "target", "flag").cast(pl.Float64),
            pl.col("time").str.strip_suffix("Z").str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="ns"),
        )
        table = {column.name: column.to_numpy() for column in frame}
        return {name: array.astype(str) if array.dtype == object else array for name, array in table.items()}

    @cached_property
    def _summary(self) -> dict[str, Any]:
        watch, parser = self._watch, self._watch.parser
        site = watch.site.baseline and {
            **{key: watch.site.baseline[key] for key in ("cycles", "references", "moved_references")},
            "disputed_cycles": watch.site.disputed_cycles,
            "disputed_since": watch.site.disputed_since,
            "outvoted_references": self._outvoted(),
            "unknown_targets": watch.site.unknown_targets,
        }
        return summary_of(
            "monitor",
            status=self.status,
            verdict=self.verdict(),
            input={
                "files": [self._name],
                "format": parser.format or None,
                "origin_ecef_m": parser.origin or None,
                "rows_dropped": dict(sorted(parser.dropped.items())),
                "last_epoch": watch.latest and stamp(watch.latest),
            },
            settings=self._settings.described(),
            epochs=self._epochs(),
            alarms={"raised": watch.raised, "standing": watch.standing, "latest": watch.records},
            points=[self._describe(point) for point in self._points],
            site=site,
            steps=sorted((step for point in self._points for step in point.steps), key=lambda s: s["time"]),
            notes=self._notes(),
            warnings=self._warnings(),
            output_bytes=self._journal.lengths,
        )

    def _outvoted(self) -> list[str]:
        return sorted(name for name, count in self._watch.site.outvoted.items() if count >= _OUTVOTED_CYCLES)

    def _epochs(self) -> int:
        return sum(point.counts.get(flag, 0) for point in self._points for flag in _WRITTEN)

    def _describe(self, point: WatchedPoint) -> dict[str, Any]:
        described = {"target": point.name or None, "epochs": dict(sorted(point.counts.items()))}
        if point.learned is None:
            assert point.waiting is not None
            reached = progress(point.waiting, self._settings)
            return described | {"learning": {"epochs": reached.have, "needed": reached.need}}
        learned = asdict(point.learned)
        model = {
            "learned_from": stamp(learned["start"]),
            "learned_until": stamp(learned["end"]),
            "learning_epochs": learned["epochs"],
            "interval_s": learned["interval"],
            "longest_blunder_epochs": learned["longest_blunder"],
            "response_s": learned["response"],
            "velocity_response_s": learned["velocity_response"],
            "axes": {axis.pop("name"): axis for axis in learned["axes"]},
        }
        return described | {"learning": None, "latest": point.latest, "model": model}

    def _learning(self) -> str:
        """How far the learning is, if any of it is still to do."""
        watch, target = self._watch, self._settings.reading.target
        if not watch.parser.format:
            return f"waiting for the first {OPENING_ROWS} rows, which show the file's layout"
        if not watch.parser.latest:
            return f"no row names the point {target!r} yet"
        if watch.parser.shots and not self._points:
            if seconds := self._settings.learn_time:
                least = watch.site.cycles_needed(self._settings)
                return f"{watch.site.cycles_seen} cycles, of {format_duration(seconds)} and at least {least}"
            return f"{watch.site.cycles_seen} of {watch.site.cycles_needed(self._settings)} cycles"
        waiting = [
            (p.name, progress(p.waiting, self._settings)) for p in self._points if p.waiting is not None
        ]
        parts = [
            f"{name}{' has ' * bool(name)}{reached.have} of {reached.need} epochs"
            + ", and waits for a fixed solution (--quality float does not)" * reached.awaits_fix
            for name, reached in waiting[:3]
        ]
        return "; ".join(parts) + f"; and {len(waiting) - 3} more points" * (len(waiting) > 3)

    def verdict(self) -> str:
        standing, learning, settings = len(self._watch.standing), self._learning(), self._settings
        limits = [
            f"{kind} {shown(kind, limit, limit)}"
            for kind in ("displacement", "velocity", "silence")
            if (limit := getattr(settings, f"max_{kind}")) is not None
        ]
        parts = [f"ALARM: {standing} {'stands' if standing == 1 else 'stand'}."] * bool(standing)
        if since := self._watch.site.disputed_since:
            parts.insert(
                0,
                f"The references disagree since {since}: one has moved, and too few are left to tell which. "
                "Every displacement is in doubt, and no alarm on one is cleared.",
            )
        if self._watched:
            until = max(point.latest["time"] for point in self._watched if point.latest)
            parts.append(f"{'No alarm stands. ' * (not standing)}{self._epochs():,} epochs up to {until}.")
            parts.append(f"Limits: {', '.join(limits)}." if limits else "No limit is set.")
        if learning:
            parts.append(
                f"Still learning the noise and the zero: {learning}. Until then a movement raises no alarm. "
                "These epochs are kept, and are written when the learning ends."
            )
        return " ".join(parts)

    def _findings(self) -> list[str]:
        return [f"Since {each['time']}: {each['message']}" for each in self._watch.standing]

    def _by_concern(self) -> list[WatchedPoint]:
        def concern(point: WatchedPoint) -> tuple[bool, float]:
            axes = (point.latest or {})["axes"].values()
            moved = sum((axis["displacement_m"] or 0.0) ** 2 for axis in axes)
            return bool(point.displacement.standing or point.velocity.standing), moved

        return sorted(self._watched, key=concern, reverse=True)

    def _positions(self, most: int | None = _MOST_LISTED) -> Table:
        def cell(axis: Any) -> str:
            if not axis or axis["displacement_m"] is None:
                return "-"
            moved, std = (round(axis[key], 5) + 0.0 for key in ("displacement_m", "std_m"))
            return f"{format_length(moved)} ± {format_length(Z95 * std)}"

        channels, points = self._watch.parser.channels, self._by_concern()
        rows = [
            [point.name or "latest", *(cell((point.latest or {})["axes"].get(name)) for name in channels)]
            for point in points[:most]
        ]
        if len(points) > len(rows):
            rows.append([f"{len(points) - len(rows)} more", *[""] * len(channels)])
        return Table(["Point", *(f"{name} ± 95 %" for name in channels)], rows)

    def _notes(self) -> list[str]:
        parser, left_out = self._watch.parser, dict[str, int]()
        for point in self._points:
            for reason in sorted(point.counts.keys() - set(_WRITTEN)):
                left_out[reason] = left_out.get(reason, 0) + point.counts[reason]
        notes = [
            *parser.notes,
            *(f"Dropped {n:,} row(s): {why}." for why, n in sorted(parser.dropped.items())),
        ]
        if left_out:
            notes.append(f"Epochs left out: {', '.join(f'{n:,} {why}' for why, n in left_out.items())}.")
        slow = [
            p.learned.velocity_response for p in self._watched if p.learned and p.learned.velocity_response
        ]
        if slow:
            notes.append(
                f"To tell the limit from noise, the velocity is averaged over about {format_duration(max(slow))}."
            )
        return notes

    def _warnings(self) -> list[str]:
        warnings, site, limit = [], self._watch.site, self._settings.max_displacement
        for point in self._watched:
            assert point.learned is not None and point.latest is not None
            found, axes = [], point.latest["axes"]
            if blind := [name for name in self._watch.parser.channels if name not in axes]:
                found.append(f"{' and '.join(blind)} had no value while learning, and is not watched")
            needed = {name: axis["significant_m"] or np.inf for name, axis in axes.items()}
            if limit and (
                coarse := [f"{format_length(v)} in {name}" for name, v in needed.items() if v > limit]
            ):
                found.append(f"noise hides the limit. A gradual movement needs {', '.join(coarse)}")
            speed = self._settings.max_velocity
            if speed and (least := point.learned.least_velocity()) > 1.01 * speed:
                found.append(
                    f"the velocity is averaged for a limit of {shown('velocity', least, speed)}, "
                    "and noise may hide a lower one. Start anew to average for longer"
                )
            if (share := point.recent.count("r") / len(point.recent)) > _MANY_REJECTED:
                found.append(f"{share:.0%} of the latest epochs were rejected. Has the noise grown?")
            if point.better > point.learned.epochs:
                quality = Quality(point.learned.worst_quality).label
                found.append(
                    f"the zero rests on {quality} solutions, and better ones have come since. Start anew"
                )
            for text in found:
                text += "." * (not text.endswith("?"))
                warnings.append(f"{point.name}: {text}" if point.name else text[0].upper() + text[1:])
        if len(warnings) > _MOST_LISTED:
            warnings[_MOST_LISTED:] = [
                f"There are {len(warnings) - _MOST_LISTED} more warnings about points."
            ]
        spans = [(p.learned.end - p.learned.start) / SECOND for p in self._watched if p.learned]
        if spans and min(spans) < _SHORT_LEARNING and self._settings.noise is None and not site.baseline:
            warnings.append(
                f"The noise was learned from only {format_duration(min(spans))}. Multipath that is slower can raise "
                "false alarms, and make the bands too narrow. To mend that, start anew with --noise from a static "
                "day (see `geokalman noise`), or with a longer --learn, such as 2h."
            )
        if outvoted := self._outvoted():
            warnings.append(f"Outvoted by the other references, and so left out: {', '.join(outvoted)}.")
        if site.baseline is None and site.waiting and site.cycles_seen:
            seen = set(site.waiting["target"]["values"])
            if unseen := [name for name in self._settings.reference if name not in seen]:
                warnings.append(
                    f"No shot has gone to the reference {', '.join(unseen)} yet. Is the name right?"
                )
        if site.baseline and site.baseline["references"]:
            for b, what in ((1, "refraction"), (2, "scale")):
                gains = zip(site.baseline["targets"], site.baseline["gain"], strict=True)
                if far := [name for name, gain in gains if gain[b] == 0]:
                    warnings.append(
                        f"Not corrected for {what}, since the references are much nearer: {', '.join(far)}. "
                        "A change in the air shows as movement there, and `survey` may differ."
                    )
        if site.unknown_targets:
            warnings.append(
                f"Not in the first cycles, and so not watched: {', '.join(site.unknown_targets)}."
            )
        if site.baseline and (moved := site.baseline["moved_references"]) and self._settings.reference:
            warnings.append(f"Moved in the first cycles, and so no reference: {', '.join(moved)}.")
        if site.disputed_cycles:
            warnings.append(f"The references disagreed in {site.disputed_cycles:,} cycle(s).")
        return warnings

    def _plot(self) -> bytes:
        from geokalman.report.monitor_plot import draw

        if not len(self._table["time"]):
            raise InputError("There is nothing to plot while the monitor is still learning.")
        lines = self._latest_lines(ALARMS, header=False).splitlines()
        records = [*map(json.loads, lines), *self._watch.standing]
        title, limit = f"{Path(self._name).name}: the latest epochs", self._settings.max_displacement
        return draw(title, self._table, self._by_concern(), self._watch.parser.channels, limit, records)

    def _page(self, png: bytes) -> Page:
        records = [[each["time"], each["event"], each["message"]] for each in reversed(self._watch.records)]
        settings = [[key, str(value)] for key, value in self._settings.described().items() if value]
        picture = Picture(png, "The filtered displacement of the latest epochs")
        return Page(
            f"Monitor of {Path(self._name).name}",
            "Displacement from the zero that the first epochs gave",
            self.verdict(),
            "moved"
            if self._watch.standing
            else "unsure"
            if self._learning() or self._watch.site.disputed_since
            else "still",
            self._findings(),
            self._warnings(),
            [
                Section("Displacement", [picture, self._positions(None)]),
                Section("Latest alarms", [Table(("Time", "Event", "What"), records) if records else "None."]),
                Section("Input and settings", [*self._notes(), Table(("Setting", "Value"), settings)]),
            ],
        )
