"""The plot of `geokalman monitor`."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geokalman.monitor.limits import Limit
from geokalman.monitor.point import WatchedPoint
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.status import by_concern
from geokalman.monitor.watch import Watch
from geokalman.report.document import Figure, Panel

_MOST_PLOTTED, _MOST_SPANS = 6, 200


def monitor_figure(
    watch: Watch,
    name: str,
    settings: MonitorSettings,
    table: Mapping[str, Any],
    alarms: Sequence[Mapping[str, Any]],
) -> Figure | None:
    """The latest epochs of the points of most concern, with the times in which an alarm stood."""
    targets = np.char.lstrip(table.get("target", np.full(len(table["time"]), "")), "'")
    points = [point for point in by_concern(watch) if point.learned and point.name.lstrip("'") in targets][
        :_MOST_PLOTTED
    ]
    panels, channels = [], watch.parser.channels
    for point in points:
        rows = np.flatnonzero(targets == point.name.lstrip("'"))
        time = table["time"][rows]
        rows = rows[time == np.minimum.accumulate(time[::-1])[::-1]]  # not those whose date proved wrong
        own = {key: column[rows] for key, column in table.items()}
        spans = list(_alarm_spans([*alarms, *point.standing], point.name, *own["time"][[0, -1]]))
        limits = settings.limits_of(point.name)
        panels += [_panel(point, channel, own, limits, spans[-_MOST_SPANS:]) for channel in channels]
    title, columns = f"{Path(name).name}: the latest epochs", len(channels) if len(points) > 1 else 1
    return (
        Figure(title, "The filtered displacement of the latest epochs", panels, columns) if panels else None
    )


def _panel(
    point: WatchedPoint,
    name: str,
    own: Mapping[str, Any],
    limits: Sequence[Limit],
    spans: Sequence[tuple[Any, Any]],
) -> Panel:
    moved, lines = own[f"{name}_m"], []
    farthest = np.nan_to_num(moved)[np.abs(np.nan_to_num(moved)).argmax()]
    for label, warns in (("limit", False), ("warning limit", True)):
        size = min(
            (each.size for each in limits if each.warns == warns and each.covers([name])[0]), default=0.0
        )
        if size and abs(farthest) > size / 4:
            lines.append((label, np.full(len(moved), np.copysign(size, farthest))))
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
        if (record["target"] or "") == target and record["kind"] in ("displacement", "velocity"):
            time = max(np.datetime64(record["time"][:-1], "ns"), first)
            if record["event"] == "raised":
                raised[record["kind"]] = time
            elif (start := raised.pop(record["kind"], first)) < time:
                yield start, time
    yield from ((start, last) for start in raised.values())
