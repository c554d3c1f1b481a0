"""A monitor's state in Prometheus' text format."""

import math
from collections.abc import Iterable, Mapping

from geokalman.monitor.epochs import SECOND
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.status import LEVELS, STATUSES, epochs_written, latest_level, point_status, status_of
from geokalman.monitor.watch import Watch


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def metrics(watch: Watch, settings: MonitorSettings, monitor: str, now: float) -> bytes:
    """`monitor` labels each sample, so that the files of several monitors can be collected together."""
    lines, points, status = [], watch.points, status_of(watch)

    def add(name: str, meaning: str, samples: Iterable[tuple[Mapping[str, str], float]]) -> None:
        kind = "counter" if name.endswith("_total") else "gauge"
        lines.extend([f"# HELP geokalman_{name} {meaning}", f"# TYPE geokalman_{name} {kind}"])
        for labels, value in samples:
            pairs = ",".join(
                f'{key}="{_escaped(text)}"' for key, text in {"monitor": monitor, **labels}.items()
            )
            lines.append(f"geokalman_{name}{{{pairs}}} {value:.15g}")

    add("heartbeat_timestamp_seconds", "When this file was written.", [({}, now)])
    add("status", "1 for the status that holds.", (({"status": each}, each == status) for each in STATUSES))
    add("standing", "How many stand.", (({"level": each}, len(watch.standing(each))) for each in LEVELS))
    add(
        "point_status",
        "1 for the status that holds for a point.",
        (
            ({"target": name, "status": each}, each == point_status(p))
            for name, p in points.items()
            for each in STATUSES
        ),
    )
    add(
        "displacement_meters",
        "The distance of a point's level from its zero.",
        (
            ({"target": name}, math.hypot(*latest_level(p).values()))
            for name, p in points.items()
            if p.learned
        ),
    )
    add(
        "level_meters",
        "A point's level on one axis.",
        (
            ({"target": name, "axis": axis}, size)
            for name, p in points.items()
            for axis, size in latest_level(p).items()
        ),
    )
    add(
        "limit_meters",
        "A point's limits.",
        (
            ({"target": name, "limit": each.name}, each.size)
            for name in points
            for each in settings.limits_of(name)
        ),
    )
    add(
        "last_epoch_timestamp_seconds",
        "The time of a point's last epoch.",
        (({"target": name}, p.last_time / SECOND) for name, p in points.items() if p.last_time),
    )
    add(
        "undelivered_records",
        "Records that wait for delivery.",
        (({"channel": channel}, len(waiting)) for channel, waiting in watch.outbox.items()),
    )
    add("alarms_raised_total", "Alarms since the monitor began.", [({}, watch.raised)])
    add("epochs_total", "Epochs in series.csv.", [({}, epochs_written(watch))])
    add(
        "rows_dropped_total",
        "Rows of the input that were not used.",
        [({}, sum(watch.parser.dropped.values()))],
    )
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")
