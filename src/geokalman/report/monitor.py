"""The document of `geokalman monitor`, and the words of its alarms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from geokalman.monitor.epochs import stamp
from geokalman.monitor.learning import Progress
from geokalman.monitor.parsing import OPENING_ROWS
from geokalman.monitor.point import WatchedPoint
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.status import WRITTEN, judge_watch, outvoted_references, status_of, still_learning
from geokalman.monitor.watch import Watch
from geokalman.report.document import Document, Figure, Panel, Section, Table
from geokalman.report.findings import MOST_NAMED, about, notes_of, warnings_of
from geokalman.report.units import format_duration, format_length, format_speed, with_band

_MOST_PLOTTED, _MOST_SPANS, _MOST_LEARNERS = 6, 200, 3


def _shown(kind: str, value: float, limit: float) -> str:
    if kind == "velocity":
        return format_speed(value, limit)
    return format_duration(value) if kind == "silence" else format_length(value)


def worded(record: Mapping[str, Any]) -> dict[str, Any]:
    """An alarm's record with its message."""
    if "message" in record:
        return dict(record)
    kind, value, limit, raised = record["kind"], record["value"], record["limit"], record["event"] == "raised"
    size, allowed = _shown(kind, value, limit), _shown(kind, limit, limit)
    if kind == "silence" and raised:
        what = "new data" if record["basis"] == "clock" else "usable epoch"
        text = f"no {what} for {size}, beyond the limit of {allowed}."
    elif kind == "silence":
        text = f"data again after {size}."
    elif not raised and value >= limit:
        text = f"{kind} of {size} may be noise, and no longer counts as beyond the limit of {allowed}."
    else:
        text = f"{kind} of {size} is {'beyond' if raised else 'back within'} the limit of {allowed}."
    text = about([record["target"]] if record["target"] else [], text)
    doubt = "The references disagree, so this is in doubt. " if record.get("disputed") else ""
    return {**record, "message": doubt + text}


def monitor_document(
    watch: Watch, settings: MonitorSettings, name: str, lengths: Mapping[str, int]
) -> Document:
    """Without its plot. `lengths` are those of the growing outputs."""
    verdict, headline, parser = judge_watch(watch, settings), _headline(watch, settings), watch.parser
    standing, latest = list(map(worded, watch.standing)), list(map(worded, watch.records))
    warnings, learning = warnings_of(verdict, name_points=True), still_learning(watch, settings)
    if len(warnings) > 2 * MOST_NAMED:
        warnings[2 * MOST_NAMED :] = [
            f"There are {len(warnings) - 2 * MOST_NAMED} more warnings about points."
        ]
    records = [[each["time"], each["event"], each["message"]] for each in reversed(latest)]
    points, steps = _by_concern(watch), [step for point in watch.points.values() for step in point.steps]
    return Document(
        command="monitor",
        title=f"Monitor of {Path(name).name}",
        assumption="Displacements count from the zero that the first epochs gave.",
        headline=headline,
        verdict=verdict,
        statements=[f"Since {each['time']}: {each['message']}" for each in standing],
        overview=[_positions(points[:MOST_NAMED], parser.channels)] if points else [],
        warnings=[*parser.all_warnings(watch.rows), *warnings],
        notes=[*parser.notes, *notes_of(verdict)],
        sections=[
            Section("All points", [_positions(points, parser.channels)] if len(points) > MOST_NAMED else []),
            Section("Latest alarms", [Table(("Time", "Event", "What"), records) if records else "None."]),
        ],
        input={
            "files": [name],
            "format": parser.format or None,
            "origin_ecef_m": parser.origin or None,
            "rows_dropped": dict(sorted(parser.dropped.items())),
            "last_epoch": watch.latest and stamp(watch.latest),
        },
        settings=settings.described(),
        entries={
            "status": status_of(watch),
            "state": verdict.state,
            "verdict": headline,  # a monitor's summary was released with a sentence here
            "epochs": _epochs(watch),
            "alarms": {"raised": watch.raised, "standing": standing, "latest": latest},
            "points": [
                {"state": verdict.parts[name].state, **_describe(point, learning.get(name))}
                for name, point in watch.points.items()
            ],
            "site": _describe_site(watch),
            "steps": sorted(steps, key=lambda step: step["time"]),
            "output_bytes": lengths,
        },
    )


def _epochs(watch: Watch) -> int:
    return sum(point.counts.get(flag, 0) for point in watch.points.values() for flag in WRITTEN)


def _describe_site(watch: Watch) -> dict[str, Any] | None:
    site = watch.site
    return site.baseline and {
        **{key: site.baseline[key] for key in ("cycles", "references", "moved_references")},
        "disputed_cycles": site.disputed_cycles,
        "disputed_since": site.disputed_since,
        "outvoted_references": outvoted_references(watch),
        "unknown_targets": site.unknown_targets,
    }


def _describe(point: WatchedPoint, reached: Progress | None) -> dict[str, Any]:
    described = {"target": point.name or None, "epochs": dict(sorted(point.counts.items()))}
    if point.learned is None:
        return described | {"learning": reached and {"epochs": reached.have, "needed": reached.need}}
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


def _learning(watch: Watch, settings: MonitorSettings) -> str:
    """How far the learning is, if any of it is still to do."""
    if not watch.parser.format:
        return f"waiting for the first {OPENING_ROWS} rows, which show the file's layout"
    if not watch.parser.latest:
        return f"no row names the point {settings.reading_options.target!r} yet"
    if watch.parser.shots and not watch.points:
        seen, needed = watch.site.cycles_seen, watch.site.cycles_needed(settings)
        if settings.learn_time:
            return f"{seen} cycles, of {format_duration(settings.learn_time)} and at least {needed}"
        return f"{seen} of {needed} cycles"
    parts = []
    for name, reached in still_learning(watch, settings).items():
        text = f"{f'{name} has ' if name else ''}{reached.have} of {reached.need} epochs"
        if reached.awaits_fix:
            text += ", and waits for a fixed solution (--quality float does not)"
        parts.append(text)
    if len(parts) > _MOST_LEARNERS:
        parts[_MOST_LEARNERS:] = [f"and {len(parts) - _MOST_LEARNERS} more points"]
    return "; ".join(parts)


def _headline(watch: Watch, settings: MonitorSettings) -> str:
    parts, standing = [], len(watch.standing)
    if since := watch.site.disputed_since:
        parts.append(
            f"The references disagree since {since}: one has moved, and too few are left to tell which. "
            "Every displacement is in doubt, and no alarm on one is cleared."
        )
    if standing:
        parts.append(f"ALARM: {standing} {'stands' if standing == 1 else 'stand'}.")
    if times := [point.latest["time"] for point in watch.points.values() if point.latest]:
        limits = [
            f"{kind} {_shown(kind, limit, limit)}"
            for kind in ("displacement", "velocity", "silence")
            if (limit := getattr(settings, f"max_{kind}")) is not None
        ]
        parts.append(
            f"{'' if standing else 'No alarm stands. '}{_epochs(watch):,} epochs up to {max(times)}."
        )
        parts.append(f"Limits: {', '.join(limits)}." if limits else "No limit is set.")
    if learning := _learning(watch, settings):
        parts.append(
            f"Still learning the noise and the zero: {learning}. Until then a movement raises no alarm. "
            "These epochs are kept, and are written when the learning ends."
        )
    return " ".join(parts)


def _by_concern(watch: Watch) -> list[WatchedPoint]:
    def concern(point: WatchedPoint) -> tuple[bool, float]:
        moved = sum((axis["displacement_m"] or 0.0) ** 2 for axis in (point.latest or {})["axes"].values())
        return bool(point.displacement.standing or point.velocity.standing), moved

    return sorted((point for point in watch.points.values() if point.learned), key=concern, reverse=True)


def _positions(points: Sequence[WatchedPoint], channels: Sequence[str]) -> Table:
    rows = []
    for point in points:
        axes = map((point.latest or {})["axes"].get, channels)
        cells = [with_band(axis["displacement_m"], axis["std_m"]) if axis else "-" for axis in axes]
        rows.append([point.name or "latest", *cells])
    return Table(["Point", *(f"{name} (95 %)" for name in channels)], rows)


def monitor_figure(
    watch: Watch,
    name: str,
    limit: float | None,
    table: Mapping[str, Any],
    alarms: Sequence[Mapping[str, Any]],
) -> Figure | None:
    """The latest epochs of the points of most concern, with the times in which an alarm stood."""
    targets = np.char.lstrip(table.get("target", np.full(len(table["time"]), "")), "'")
    points = [point for point in _by_concern(watch) if point.name.lstrip("'") in targets][:_MOST_PLOTTED]
    panels, channels = [], watch.parser.channels
    for point in points:
        own = {key: column[targets == point.name.lstrip("'")] for key, column in table.items()}
        spans = list(_alarm_spans([*alarms, *watch.standing], point.name, *own["time"][[0, -1]]))
        panels += [_panel(point, channel, own, limit, spans[-_MOST_SPANS:]) for channel in channels]
    title, columns = f"{Path(name).name}: the latest epochs", len(channels) if len(points) > 1 else 1
    return (
        Figure(title, "The filtered displacement of the latest epochs", panels, columns) if panels else None
    )


def _panel(
    point: WatchedPoint,
    name: str,
    own: Mapping[str, Any],
    limit: float | None,
    spans: Sequence[tuple[Any, Any]],
) -> Panel:
    moved, lines = own[f"{name}_m"], []
    farthest = np.nan_to_num(moved)[np.abs(np.nan_to_num(moved)).argmax()]
    if limit and abs(farthest) > limit / 4:
        lines.append(("limit", np.full(len(moved), np.copysign(limit, farthest))))
    times = [np.datetime64(step["time"][:-1]) for step in point.steps if step["axis"] == name]
    return Panel(
        f"{point.name} {name}".strip(),
        own["time"],
        moved,
        own[f"{name}_std_m"],
        own.get(f"{name}_change_radius_m"),
        own[f"{name}_observed_m"],
        own["flag"] == "rejected",
        steps=[time for time in times if time >= own["time"][0]],
        others=lines,
        alarms=spans,
    )


def _alarm_spans(
    records: Sequence[Mapping[str, Any]], target: str, first: Any, last: Any
) -> Iterator[tuple[Any, Any]]:
    """From raised to cleared, for the alarms on a point's movement, within the times that are shown."""
    raised = {}
    for record in records:
        if (record["target"] or "") == target and record["kind"] != "silence":
            time = max(np.datetime64(record["time"][:-1], "ns"), first)
            if record["event"] == "raised":
                raised[record["kind"]] = time
            elif (start := raised.pop(record["kind"], first)) < time:
                yield start, time
    yield from ((start, last) for start in raised.values())
