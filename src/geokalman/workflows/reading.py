"""What a workflow reads: files, or series and shots that have been read already."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from geokalman._checks import listing
from geokalman.errors import InputError
from geokalman.formats.reader import read_points
from geokalman.formats.series import Series
from geokalman.formats.shots import Shots
from geokalman.formats.source import Paths, path_list
from geokalman.formats.total_station.shot_reader import read_shots
from geokalman.survey.cycles import timed

SeriesSource: TypeAlias = Series | Paths
ShotSource: TypeAlias = Shots | Paths


def _refuse_options(reading: Mapping[str, Any], what: str) -> None:
    if reading:
        raise InputError(f"{next(iter(reading))!r} is not an option for {what} already been read.")


def load_points(source: SeriesSource, reading: Mapping[str, Any]) -> tuple[list[Series], list[str]]:
    """The points of a source, and the names of its files."""
    if isinstance(source, Series):
        _refuse_options(reading, "a series that has")
        return [source], []
    return list(read_points(source, **reading).values()), [str(path) for path in path_list(source)]


def load_point(source: SeriesSource, reading: Mapping[str, Any]) -> tuple[Series, list[str]]:
    points, files = load_points(source, reading)
    if len(points) > 1:
        names = listing(point.name for point in points)
        raise InputError(f"{files[0]} holds {len(points)} points. Choose one with --target: {names}.")
    return points[0], files


def load_shots(source: ShotSource, reading: Mapping[str, Any]) -> tuple[Shots, list[str]]:
    """The shots in order of time, and the names of their files."""
    if isinstance(source, Shots):
        _refuse_options(reading, "shots that have")
        return timed(source), []
    return timed(read_shots(source, **reading)), [str(path) for path in path_list(source)]
