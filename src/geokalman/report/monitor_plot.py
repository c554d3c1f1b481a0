"""The latest epochs of the points of most concern, with the times in which an alarm stood."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from geokalman.monitor.point import WatchedPoint
from geokalman.report.document import Panel
from geokalman.report.render import png as plots

_MOST_POINTS = 6
_MOST_SPANS = 200


def draw(
    title: str,
    table: Mapping[str, Any],
    points: Sequence[WatchedPoint],
    channels: Sequence[str],
    limit: float | None,
    records: Sequence[Mapping[str, Any]],
) -> bytes:
    targets = np.char.lstrip(table.get("target", np.full(len(table["time"]), "")), "'")
    points = [point for point in points if point.name.lstrip("'") in targets][:_MOST_POINTS]
    rows, columns = (len(points), len(channels)) if len(points) > 1 else (len(channels), 1)
    with plots.figure(title, 11, 1.2 + rows * (3.4 if rows == 1 else 2.2 if rows <= 4 else 1.5)) as made:
        grid = made.subplots(rows, columns, sharex=True, squeeze=False)
        for point, own_axes in zip(points, grid.reshape(-1, len(channels)), strict=False):
            own = {name: column[targets == point.name.lstrip("'")] for name, column in table.items()}
            spans = list(_alarm_spans(records, point.name, own["time"][0], own["time"][-1]))[-_MOST_SPANS:]
            for name, axes in zip(channels, own_axes, strict=True):
                plots.draw_panel(axes, _panel(point, name, own, limit))
                for span in spans:
                    axes.axvspan(*span, color=plots.REJECTED, alpha=0.12, label="alarm", zorder=0)
        for axes in grid[-1]:
            plots.label_time(axes, True, 10 if columns == 1 else 6)
        plots.shared_legend(made)
        return plots.as_png(made)


def _panel(point: WatchedPoint, name: str, own: Mapping[str, Any], limit: float | None) -> Panel:
    moved = own[f"{name}_m"]
    farthest = np.nan_to_num(moved)[np.abs(np.nan_to_num(moved)).argmax()]
    lines = [("limit", np.full(len(moved), np.copysign(limit, farthest)))] if limit else []
    times = [np.datetime64(step["time"][:-1]) for step in point.steps if step["axis"] == name]
    unit, scale = ("m", 1.0) if abs(farthest) >= 1 else ("mm", 1e3)
    return Panel(
        f"{point.name} {name} ({unit})".strip(),
        own["time"],
        moved,
        own[f"{name}_std_m"],
        own.get(f"{name}_change_radius_m"),
        own[f"{name}_observed_m"],
        own["flag"] == "rejected",
        steps=[time for time in times if time >= own["time"][0]],
        others=lines if limit and abs(farthest) > limit / 4 else (),
        scale=scale,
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
