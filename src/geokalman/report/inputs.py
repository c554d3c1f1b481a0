"""How the summary describes what was read."""

from collections.abc import Sequence
from typing import Any

from geokalman._typing import Floats
from geokalman.analysis.selection import Selection
from geokalman.formats.series import POSITION, Series
from geokalman.formats.shots import Shots


def by_axis(suffix: str, values: Floats) -> dict[str, Any]:
    """`east_<suffix>`, `north_<suffix>` and `up_<suffix>`, from the last axis."""
    return {f"{axis}_{suffix}": values[..., i] for i, axis in enumerate(POSITION)}


def _describe(read: Series | Shots, files: Sequence[str]) -> dict[str, Any]:
    return {
        "files": files,
        "name": read.name,
        "format": read.format,
        "rows_dropped": read.dropped,
        "first_epoch": read.time[0],
        "last_epoch": read.time[-1],
    }


def describe_series(selection: Selection, files: Sequence[str]) -> dict[str, Any]:
    series = selection.series
    return _describe(series, files) | {
        "epochs_read": selection.epochs_read,
        "epochs_used": len(series),
        "origin": {"frame": series.origin.frame, "coordinates_m": series.origin.coordinates},
    }


def describe_shots(shots: Shots, files: Sequence[str]) -> dict[str, Any]:
    return _describe(shots, files) | {
        "shots": len(shots),
        "failed_shots": shots.failed,
        "shots_without_distance": (~(shots.distance > 0)).sum(),
    }
