"""States of earlier format versions, brought to today's."""

import math
from dataclasses import asdict
from typing import Any

from geokalman.monitor.epochs import time_of
from geokalman.monitor.level import AxisLevel
from geokalman.monitor.timeline import Timeline


def watch_from_version_1(watch: dict[str, Any]) -> dict[str, Any]:
    """The zero, the filter, the place in the input and every standing alarm stay as they are."""
    parser = dict(watch["parser"])
    first_times = {point["name"]: point["first_time"] for point in watch["points"]}
    earliest = min([*first_times.values(), *parser["latest"].values()], default=0)
    timelines = {
        name: asdict(Timeline(first_times.get(name, earliest), latest))
        for name, latest in parser.pop("latest").items()
    }
    parser["order"] = {"timelines": timelines, "latest_shots": parser.pop("latest_shots")}
    points = [_point(point) for point in watch["points"]]
    return watch | {"parser": parser, "points": points, "faults": {}, "later_prisms": {}}


def _point(stored: dict[str, Any]) -> dict[str, Any]:
    point = dict(stored)
    alarms = {kind: point.pop(kind)["standing"] for kind in ("displacement", "velocity")}
    point["latches"] = {"standing": {kind: record for kind, record in alarms.items() if record}}
    point |= {"levels": [], "repeats": {}, "changes": {}, "held": None}
    if learned := point["learned"]:
        point["last_time"] = time_of(point["latest"]["time"])
        for axis in learned[
            "axes"
        ]:  # version 1 kept no epochs, so the level starts from the filter's estimate
            latest = point["latest"]["axes"][axis["name"]]["displacement_m"] or 0.0
            noise = math.hypot(axis["white_sigma_m"], *(term["sigma_m"] for term in axis["gauss_markov"]))
            window = [latest] * (2 * learned["longest_blunder"] + 1)
            point["levels"].append(asdict(AxisLevel(window, noise, learned["epochs"])))
    return point
