"""How a monitor stands: its verdict, how far its learning is, and its latest rows."""

import io
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from geokalman.analysis.verdict import Finding, Verdict, decide
from geokalman.formats.series import Quality
from geokalman.monitor.epochs import SECOND
from geokalman.monitor.journal import ALARMS, SERIES, Journal
from geokalman.monitor.learning import Progress, progress
from geokalman.monitor.point import WatchedPoint
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.watch import Watch
from geokalman.survey.live_site import station_findings

WRITTEN = ("ok", "missing", "rejected", "step")  # the flags of the epochs that series.csv holds

_RECENT_BYTES = 4 << 20
_SHORT_LEARNING = 3000.0  # seconds: multipath has periods of many minutes
_OUTVOTED_CYCLES = 3  # fewer may be blunders
_MANY_REJECTED = 0.25


def still_learning(watch: Watch, settings: MonitorSettings) -> dict[str, Progress]:
    return {name: progress(p.waiting, settings) for name, p in watch.points.items() if p.waiting is not None}


def status_of(watch: Watch) -> str:
    if watch.standing:
        return "alarm"
    return "watching" if watch.points and all(p.learned for p in watch.points.values()) else "learning"


def outvoted_references(watch: Watch) -> list[str]:
    return sorted(name for name, count in watch.site.outvoted.items() if count >= _OUTVOTED_CYCLES)


def judge_watch(watch: Watch, settings: MonitorSettings) -> Verdict:
    """Here a point has moved while an alarm on its displacement or its velocity stands."""
    findings, parts = (
        [*_counts(watch), *_learning_findings(watch, settings), *_site_findings(watch, settings)],
        {},
    )
    for name, point in watch.points.items():
        alarm = bool(point.displacement.standing or point.velocity.standing)
        silent = bool(point.silence.standing or watch.stalled) and not alarm
        state = decide(
            significant=alarm, doubtful=not point.learned, reliable=not (silent or watch.site.disputed_since)
        )
        parts[name] = Verdict(state, tuple(_point_findings(point, watch, settings)))
    if not parts:
        return Verdict(decide(significant=False, doubtful=True, reliable=not watch.stalled), tuple(findings))
    return Verdict.of_parts(parts, findings)


def _counts(watch: Watch) -> Iterator[Finding]:
    for reason, rows in sorted(watch.parser.dropped.items()):
        yield Finding("rows_dropped", rows=rows, reason=reason)
    left_out = Counter[str]()
    for point in watch.points.values():
        left_out.update({why: count for why, count in sorted(point.counts.items()) if why not in WRITTEN})
    if left_out:
        yield Finding("epochs_left_out", counts=left_out)


def _learning_findings(watch: Watch, settings: MonitorSettings) -> Iterator[Finding]:
    learned = [point.learned for point in watch.points.values() if point.learned]
    if responses := [each.velocity_response for each in learned if each.velocity_response]:
        yield Finding("velocity_averaged", duration_s=max(responses))
    shortest = min(((each.end - each.start) / SECOND for each in learned), default=np.inf)
    if shortest < _SHORT_LEARNING and settings.noise is None and not watch.site.baseline:
        yield Finding("short_learning", duration_s=shortest)


def _point_findings(point: WatchedPoint, watch: Watch, settings: MonitorSettings) -> Iterator[Finding]:
    if point.learned is None or point.latest is None:
        return
    axes, limit, speed = point.latest["axes"], settings.max_displacement or np.inf, settings.max_velocity
    if blind := [name for name in watch.parser.channels if name not in axes]:
        yield Finding("axes_not_watched", names=blind)
    needed = {name: axis["significant_m"] or np.inf for name, axis in axes.items()}
    if coarse := {name: size for name, size in needed.items() if size > limit}:
        yield Finding("noise_hides_limit", needed_m=coarse)
    if speed and (least := point.learned.least_velocity()) > 1.01 * speed:
        yield Finding("velocity_limit_low", least_m_per_s=least)
    if (share := point.recent.count("r") / len(point.recent)) > _MANY_REJECTED:
        yield Finding("noise_grown", share=share)
    if point.better > point.learned.epochs:
        yield Finding("better_solutions", quality=Quality(point.learned.worst_quality).label)


def _site_findings(watch: Watch, settings: MonitorSettings) -> Iterator[Finding]:
    site, baseline = watch.site, watch.site.baseline
    if outvoted := outvoted_references(watch):
        yield Finding("references_outvoted", names=outvoted)
    if baseline is None and site.waiting and site.cycles_seen:
        seen = set(site.waiting["target"]["values"])
        if unseen := [name for name in settings.reference if name not in seen]:
            yield Finding("reference_unseen", names=unseen)
    if baseline and baseline["references"]:
        for b, correction in ((1, "refraction"), (2, "scale")):
            gains = zip(baseline["targets"], baseline["gain"], strict=True)
            if far := [name for name, gain in gains if gain[b] == 0]:
                yield Finding("references_too_near", correction=correction, names=far)
    yield from station_findings(baseline, site.memory) if baseline else ()
    if site.unknown_targets:
        yield Finding("targets_unknown", names=site.unknown_targets)
    if baseline and baseline["moved_references"] and settings.reference:
        yield Finding("references_moved_early", names=baseline["moved_references"])
    if site.disputed_cycles:
        yield Finding("references_disagreed", cycles=site.disputed_cycles)


def _latest_lines(journal: Journal, name: str, header: bool) -> bytes:
    if not (length := journal.lengths[name]):
        return b""
    with (journal.folder / name).open("rb") as file:
        first = file.readline() if header else b""
        if length - _RECENT_BYTES > len(first):
            file.seek(length - _RECENT_BYTES)
            file.readline()
        return first + file.read(length - file.tell())


def latest_alarms(journal: Journal) -> list[dict[str, Any]]:
    return list(map(json.loads, _latest_lines(journal, ALARMS, header=False).splitlines()))


def latest_rows(journal: Journal) -> dict[str, Any]:
    """The end of series.csv, which costs the same however long the monitor has run."""
    if not (text := _latest_lines(journal, SERIES, header=True)):
        return {"time": np.zeros(0, "datetime64[ns]")}
    frame = pl.read_csv(io.BytesIO(text), infer_schema=False).with_columns(
        pl.exclude("time", "target", "flag").cast(pl.Float64),
        pl.col("time").str.strip_suffix("Z").str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="ns"),
    )
    table = {column.name: column.to_numpy() for column in frame}
    return {name: array.astype(str) if array.dtype == object else array for name, array in table.items()}
