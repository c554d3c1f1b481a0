"""A site's shots as they come, from one robot or several: `live` with a memory between the calls.

The baseline and the memory are plain JSON. The results do not depend on how the shots are cut into calls.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from geokalman._typing import Integers
from geokalman.analysis.verdict import Finding
from geokalman.formats.shots import Shots
from geokalman.survey import live
from geokalman.survey.constants import apply_constants
from geokalman.survey.cycles import count_cycles, target_names
from geokalman.survey.geometry import AXES, DISTANCE
from geokalman.survey.record import check_references
from geokalman.survey.robots import SAME_PILLAR, renamed, split_robots

_LISTS = ("targets", "references", "moved_references", "zero", "gain", "std")
_KEPT = ("direction", "zenith", "distance", "temperature", "pressure", "humidity")


def cycles_seen(shots: Shots) -> int:
    """Of the robot that has the most."""
    return max(count_cycles(robot.shots) for robot in split_robots(shots))


def learn_site(shots: Shots, references: Sequence[str]) -> dict[str, Any]:
    """One robot's baseline. For several, their lists are joined, and each one's own is under "robots"."""
    robots = split_robots(shots)
    check_references(references, [*target_names(shots), *(n for r in robots for n in r.names.values())])
    baselines: list[dict[str, Any]] = [
        live.make_baseline(apply_constants(robot.shots, {})[0], robot.own(references))
        | {"name": robot.name, "labels": list(robot.labels), "names": dict(robot.names)}
        for robot in robots
        if len(robots) == 1 or count_cycles(robot.shots) > 1
    ]
    if len(baselines) == 1:
        return baselines[0]
    joined = {key: [item for each in baselines for item in each[key]] for key in _LISTS}
    cycles = min(each["cycles"] for each in baselines)
    return {"version": live.BASELINE_VERSION, "cycles": cycles, **joined, "robots": baselines}


def robots_of(baseline: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    return list(baseline.get("robots", [baseline]))


def robot_of(baseline: Mapping[str, Any], target: str) -> Mapping[str, Any]:
    return next(robot for robot in robots_of(baseline) if target in robot["targets"])


def station_findings(baseline: Mapping[str, Any], memory: Mapping[str, Any]) -> Iterator[Finding]:
    """Each station that has moved, by its latest level."""
    for robot, own in zip(robots_of(baseline), memory.get("robots", ()), strict=False):
        if any(pose := own.get("station", {}).get("pose", ())):
            yield Finding(
                "station_followed",
                names=robot["references"],
                shift_m=dict(zip(AXES, pose, strict=False)),
                tilt_rad=float(np.hypot(*pose[3:])),
            )


def _owners(robots: Sequence[Mapping[str, Any]], learned: dict[str, int], shots: Shots) -> Integers:
    """Each shot's robot, or -1. A station's new name joins a robot with the first shot that has its distance."""
    if shots.station is None or "labels" not in robots[0]:
        return np.zeros(len(shots), dtype=np.int64)
    known = {label: i for i, robot in enumerate(robots) for label in robot["labels"]}
    owners = []
    for label, name, distance in zip(
        shots.station.tolist(), shots.target.tolist(), shots.distance, strict=True
    ):
        for i, robot in enumerate(robots) if label not in known and label not in learned else ():
            if (own := robot["names"].get(name)) in robot["targets"]:
                usual = robot["zero"][robot["targets"].index(own)][DISTANCE]
                if abs(distance - usual) < SAME_PILLAR:
                    learned.setdefault(label, i)
        owners.append(known.get(label, learned.get(label, -1)))
    return np.array(owners, dtype=np.int64)


def _after(waiting: Mapping[str, Any], shots: Shots) -> Shots:
    """The shots that were kept in the memory, followed by the new ones."""
    numbers: dict[str, Any] = {}
    for name in _KEPT:
        new = getattr(shots, name)
        values = np.append(
            np.array(waiting.get(name, []), dtype=float), np.full(len(shots), np.nan) if new is None else new
        )
        numbers[name] = values if name in _KEPT[:3] or np.isfinite(values).any() else None
    return Shots(
        target=np.append(np.array(waiting.get("target", []), dtype=str), shots.target),
        time=np.append(np.array(waiting.get("time", []), dtype="datetime64[ns]"), shots.time),
        **numbers,
    )


def _as_lists(shots: Shots) -> dict[str, Any]:
    lists = {
        "target": shots.target.tolist(),
        "time": shots.time.astype("datetime64[ns]").astype(np.int64).tolist(),
    }
    for name in _KEPT:
        values = getattr(shots, name)
        lists[name] = (
            [None] * len(shots)
            if values is None
            else [v if np.isfinite(v) else None for v in values.tolist()]
        )
    return lists


def _advance_robot(robot: Mapping[str, Any], memory: dict[str, Any], shots: Shots) -> live.LiveCycles:
    """The last complete cycle stays in the memory, so that a repeat of one of its shots does not begin a cycle."""
    shots, _ = apply_constants(shots, memory.setdefault("constants", {}))
    shots, done = _after(memory.get("waiting", {}), shots), memory.get("done", 0)
    count = max(live.complete_shots(robot, shots), done)
    complete = shots.select(slice(count))
    cycles = live.displacements(robot, complete, memory.setdefault("station", {}), done)
    start = live.last_cycle_start(robot, complete)
    memory |= {"waiting": _as_lists(shots.select(slice(start, None))), "done": count - start}
    return cycles


def advance(
    baseline: Mapping[str, Any], memory: dict[str, Any], shots: Shots
) -> tuple[list[live.LiveCycles], list[str]]:
    """Each robot's cycles that are now complete, and the targets that are not in the baseline.

    The shots go on from those of the last call. `memory` is updated in place.
    """
    robots = robots_of(baseline)
    owners = _owners(robots, memory.setdefault("labels", {}), shots)
    found, unknown = [], []
    if shots.station is not None:
        strangers = zip(shots.target[owners < 0].tolist(), shots.station[owners < 0].tolist(), strict=True)
        unknown = [f"{name}@{label}" for name, label in strangers]
    for i, own in enumerate(memory.setdefault("robots", [{} for _ in robots])):
        part = renamed(shots.select(owners == i), robots[i].get("names", {}))
        known = np.isin(part.target, robots[i]["targets"])
        unknown += target_names(part.select(~known))
        if known.any():
            found.append(_advance_robot(robots[i], own, part.select(known)))
    return found, list(dict.fromkeys(unknown))
