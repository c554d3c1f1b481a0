"""What the workflows on total-station shots share: reading them, and describing them in the output."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from geokalman._typing import Floats
from geokalman._units import format_duration
from geokalman.analysis.influences import check_budget
from geokalman.errors import InputError
from geokalman.formats.shots import Shots
from geokalman.formats.source import path_list
from geokalman.formats.stored.influences import Budget, read_budget
from geokalman.formats.total_station.shot_reader import read_shots
from geokalman.report.document import Section, Table
from geokalman.survey.cycles import timed
from geokalman.survey.geometry import AXES
from geokalman.workflows.result import iso_time

ShotSource: TypeAlias = Shots | str | PathLike[str] | Sequence[str | PathLike[str]]


def load_shots(source: ShotSource, reading: Mapping[str, Any]) -> tuple[Shots, list[str]]:
    """The shots in order of time, and the names of their files."""
    if not isinstance(source, Shots):
        return timed(read_shots(source, **reading)), [str(path) for path in path_list(source)]
    if reading:
        raise InputError(f"{next(iter(reading))!r} is not an option for shots that have already been read.")
    return timed(source), []


def load_budget(path: str | PathLike[str] | None, lag: int | None) -> Budget | None:
    if path is None:
        return None
    if lag:
        raise InputError("Influences cannot be carried through a fixed lag. Leave out the lag, or make it 0.")
    budget = read_budget(path)
    check_budget(budget, AXES, polar=True)
    return budget


def by_axis(suffix: str, values: Floats) -> dict[str, Any]:
    """`east_<suffix>`, `north_<suffix>` and `up_<suffix>`, from the last axis."""
    return {f"{axis}_{suffix}": values[..., i] for i, axis in enumerate(AXES)}


def describe_input(shots: Shots, files: Sequence[str]) -> dict[str, Any]:
    return {
        "files": files,
        "name": shots.name,
        "format": shots.format,
        "shots": len(shots),
        "failed_shots": shots.failed,
        "shots_without_distance": (~(shots.distance > 0)).sum(),
        "rows_dropped": shots.dropped,
        "first_epoch": shots.time[0],
        "last_epoch": shots.time[-1],
    }


def describe_span(shots: Shots) -> str:
    length = format_duration((shots.time[-1] - shots.time[0]) / np.timedelta64(1, "s"))
    return f"{iso_time(shots.time[0])} to {iso_time(shots.time[-1])} ({length})"


def input_section(notes: Sequence[str], files: Sequence[str], settings: Mapping[str, Any]) -> Section:
    def shown(value: Any) -> str:
        return (
            (", ".join(value) or "none")
            if isinstance(value, list)
            else "default"
            if value is None
            else str(value)
        )

    rows = [
        (name.replace("_", " "), shown(value)) for name, value in {"files": list(files), **settings}.items()
    ]
    return Section("Input and settings", [*notes, Table(("Setting", "Value"), rows)])
