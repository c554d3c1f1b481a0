"""A station's own movement in the results of `geokalman survey`."""

from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman._units import ANGLES
from geokalman.analysis.verdict import decide
from geokalman.report.document import Figure, Panel
from geokalman.survey.free_station import POSE
from geokalman.survey.movements import Movements

_UNITS = ("m", "m", "m", "rad", "rad")
_LABELS = ("East", "North", "Up", "Tilt to the east", "Tilt to the north")


def station_name(found: Movements) -> str:
    return found.name or "station"


def pose_columns(found: Movements, pose: Floats, std: Floats) -> dict[str, Any]:
    """What is not followed is held at zero, and has no standard deviation."""
    followed = np.isin(np.arange(len(POSE)), found.site.station.followed)
    std = np.where(followed, std, np.nan)
    columns: dict[str, Any] = {}
    for i, (name, unit) in enumerate(zip(POSE, _UNITS, strict=True)):
        columns |= {f"{name}_{unit}": pose[..., i], f"{name}_std_{unit}": std[..., i]}
    return columns


def station_entry(found: Movements) -> dict[str, Any]:
    station, cycles = found.site.station, found.site.record.cycles
    open_ = station.motions or station.undetermined or station.rival_references or not station.checked
    return {
        "state": decide(significant=found.station_moved, doubtful=bool(open_)),
        "moved": found.station_moved,
        "followed": station.motions,
        **pose_columns(found, station.path.pose[-1], station.path.std[-1]),
        "step_times": [cycles.cycle_time[cycle] for cycle in station.path.steps],
        "position_m": found.frame.origin,
        "circle_azimuth_rad": found.frame.azimuth,
        "cycles": len(found.seen),
    }


def station_plot(found: Movements) -> list[str | Figure]:
    station, time = found.site.station, found.site.record.cycles.cycle_time
    if not station.motions:
        still = "The references show no shift and no tilt, so it is held still."
        return [
            f"{station_name(found).capitalize()}: {still if station.checked else 'It could not be checked.'}"
        ]
    panels = [
        Panel(
            _LABELS[i],
            time,
            station.path.pose[:, i],
            station.path.std[:, i],
            observed=station.path.observed[:, i],
            steps=[time[cycle] for cycle in station.path.steps],
            unit=None if _UNITS[i] == "m" else ("″", 1 / ANGLES["arcsec"]),
        )
        for i in station.followed
    ]
    return [Figure(f"Station {found.name}".strip(), "The station's movement since its first cycle", panels)]
