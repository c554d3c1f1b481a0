"""The verdict on a site and on each of its targets."""

from collections.abc import Iterator

import numpy as np

from geokalman._typing import Floats
from geokalman.analysis.thresholds import CONFIRMING
from geokalman.analysis.verdict import Finding, Verdict, decide
from geokalman.survey.atmosphere import weather_factor
from geokalman.survey.datum import LARGEST_SCALE, is_linked
from geokalman.survey.geometry import DISTANCE, READINGS
from geokalman.survey.movements import Movements
from geokalman.survey.scatter import FEWEST_TO_FIT
from geokalman.survey.site import skipped_corrections

CORRECTIONS = ("orientation", "refraction", "scale")
_LOST_AFTER = 6  # cycles
_MANY = 0.15  # of the cycles
_MOST_LISTED = 12


def judge_site(found: Movements, method: str) -> Verdict:
    """A doubt about the site keeps every target from being called still."""
    site, doubts, parts = found.site, list(_site_doubts(found)), {}
    for target, name in enumerate(site.record.targets):
        own = tuple(_target_doubts(found, target))
        state = decide(
            significant=target in found.moved or target in found.undecided,
            systematic=target in found.undecided,
            doubtful=bool(own or doubts),
            reliable=not site.datum.disputed,
        )
        parts[name] = Verdict(state, own)
    findings = [*doubts, *_warnings(found), *_notes(found)]
    if method != "kalman":
        findings.append(Finding("cycle_by_cycle", method=method))
    return Verdict.of_parts(parts, findings)


def _site_doubts(found: Movements) -> Iterator[Finding]:
    record, datum = found.site.record, found.site.datum
    points, names = list(datum.datum_points), found.names(datum.datum_points)
    if datum.disputed:
        yield Finding("datum_disputed", names=names)
    if datum.by_check_points:
        yield Finding("datum_by_check_points", names=names)
    if points and np.nanmax(np.abs(found.site.kalman.corrections[:, DISTANCE])) > LARGEST_SCALE:
        yield Finding("scale_too_large", ppm=LARGEST_SCALE * 1e6, names=names)
    if not is_linked(record, points):
        yield Finding("references_unlinked")
    if points and (share := 1 - found.seen[:, points].any(axis=1).mean()) > _MANY:
        yield Finding("cycles_without_reference", share=share)
    rare = np.flatnonzero(found.seen.sum(axis=0) < FEWEST_TO_FIT)
    if len(found.seen) >= FEWEST_TO_FIT and len(rare):
        yield Finding("seldom_measured", names=found.names(rare))
    if record.unusable:
        yield Finding("targets_unusable", names=record.unusable)


def _target_doubts(found: Movements, target: int) -> Iterator[Finding]:
    test = found.tests[target]
    steps = [step["size_m"] for step in found.steps if step["target"] == found.site.record.targets[target]]
    if (size := max([test.open_size, *steps])) and not test.significant and target not in found.moved:
        yield Finding("movement_open", size_m=size)
    last, rejected = found.last(target), found.trailing_outliers(target)
    if rejected >= CONFIRMING - 1:
        offset = np.linalg.norm(found.observed[last, target] - found.displacement[last, target])
        yield Finding("last_cycles_rejected", cycles=rejected, offset_m=offset)
    if len(found.seen) - 1 - last >= _LOST_AFTER:
        yield Finding("target_lost", time=found.site.record.cycles.time[last, target])
    if (share := found.rejected[:, target].sum() / found.seen[:, target].sum()) > _MANY:
        yield Finding("often_rejected", share=share)


def _varies(values: Floats) -> bool:
    return len(np.unique(values[~np.isnan(values)])) > 1


def _warnings(found: Movements) -> Iterator[Finding]:
    record, shots = found.site.record, found.shots
    if found.undecided:
        yield Finding("undecided", names=found.names(found.undecided))
    for target in record.references:
        if target in found.site.datum.moved:
            yield Finding("reference_moved", name=record.targets[target])
    for name, other in record.twins:
        yield Finding("same_place", name=name, other=other)
    for (aimed, hit), count in record.wrong_prisms.most_common(_MOST_LISTED):
        yield Finding("wrong_prism", shots=count, aimed=aimed, hit=hit)
    if shots.setup is not None and np.ptp(shots.setup):
        yield Finding("several_setups")
    for quantity in ("reflector_height", "prism_constant", "instrument_height"):
        if (values := getattr(shots, quantity)) is None:
            continue
        if changed := [name for name in record.targets if _varies(values[shots.target == name])]:
            yield Finding("constant_changes", quantity=quantity.replace("_", " "), names=changed)
    if found.bounds:
        yield from max((each.displacement for each in found.bounds), key=lambda each: each.excess).findings
    if len(found.seen) < FEWEST_TO_FIT and not all(each.fixed for each in record.precisions):
        direction, zenith, distance = (each.usual for each in record.precisions)
        yield Finding(
            "few_cycles",
            cycles=len(found.seen),
            direction_rad=direction,
            zenith_rad=zenith,
            distance_m=distance,
        )


def _notes(found: Movements) -> Iterator[Finding]:
    site, record = found.site, found.site.record
    if weather_factor(found.shots) is not None:
        yield Finding("weather_applied" if record.atmosphere else "weather_not_applied")
    if wandering := [i for i in np.flatnonzero(site.wanders).tolist() if i not in found.moved]:
        size = max(found.size(found.peak(i), i) for i in wandering)
        yield Finding("wander", size_m=size, names=found.names(wandering))
    if record.level_zenith and site.datum.datum_points:
        yield Finding("zenith_drift")
    for correction, reading, skipped in zip(CORRECTIONS, READINGS, skipped_corrections(site).T, strict=True):
        if names := found.names(np.flatnonzero(skipped)):
            yield Finding("correction_skipped", correction=correction, reading=reading, names=names)
    for cycle, b in np.argwhere(site.correction_steps)[:_MOST_LISTED]:
        yield Finding("correction_jumps", correction=CORRECTIONS[b], time=record.cycles.cycle_time[cycle])
    if waiting := [i for i in range(len(record.targets)) if found.trailing_outliers(i) == 1]:
        yield Finding("last_cycle_rejected", names=found.names(waiting))
