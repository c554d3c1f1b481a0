"""Reading coordinate series: recognise each file's format, parse it, and join the files."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from geokalman._checks import listing
from geokalman.errors import InputError
from geokalman.formats.gnss import csrs, mom, ngl, nmea, pbo, pride, rtklib
from geokalman.formats.log import Log, NoRowsError
from geokalman.formats.options import Options
from geokalman.formats.records import Part, Records, assemble, points_of
from geokalman.formats.series import Origin, Series
from geokalman.formats.source import Paths, Source, open_source, path_list
from geokalman.formats.tables import series_table
from geokalman.formats.total_station import gsi

# In the order in which they are tried. What none of them recognises is a table.
_FORMATS = {
    "csrs": csrs,
    "pbo": pbo,
    "pride": pride,
    "ngl": ngl,
    "rtklib": rtklib,
    "nmea": nmea,
    "mom": mom,
    "gsi": gsi,
}


def read(path: Paths, *, origin: Origin | None = None, **options: Any) -> Series:
    """Read the coordinate series of one point from a file, or from several that are joined.

    The format is recognised by content. Look at `.notes` for what was dropped or assumed.

    Args:
        path: a file, `"-"` for standard input, or a list of files.
        origin: the `.origin` of an earlier series, to count from the same point.
        **options: what a file may leave open.
            `columns`: the names of a table's columns, as in `"time,east_mm,north_mm,up_mm"`.
            `target`: the point to read from a file that holds several.
            `unit`: the unit of lengths that state none.
            `date_order`: `"dmy"`, `"mdy"` or `"ymd"`.
            `timezone`: of times that state none: `"UTC"`, `"GPS"`, `"+02:00"` or `"Europe/Vienna"`.
            `date`: the first day of a file that has only times of day or seconds.
            `format`: the format, where it is not recognised.

    Returns:
        A `Series`, in metres and UTC.

    Raises:
        GeokalmanError: if a file cannot be read, leaves something open, or does not match the others. The message
            names the file, the line and the mend.
    """
    points = read_points(path, origin=origin, **options)
    if len(points) > 1:
        raise InputError(
            f"{path_list(path)[0]} holds {len(points)} points. Choose one with --target: {listing(points)}."
        )
    return next(iter(points.values()))


def read_points(path: Paths, *, origin: Origin | None = None, **options: Any) -> dict[str, Series]:
    """Like `read`, but every point of the files by name, in order of appearance."""
    checked = Options.of(options)
    return parse_points((open_source(each) for each in path_list(path)), checked, origin)


def parse_points(
    sources: Iterable[Source], options: Options, origin: Origin | None = None
) -> dict[str, Series]:
    """`read_points` for text that is already in memory. Raises `NoRowsError` if it holds no epoch."""
    log = Log()
    points: dict[str, list[Part]] = {}
    empty = []
    # Damaged numbers become NaN and their rows are counted, so NumPy need not warn of them.
    with np.errstate(invalid="ignore", over="ignore"):
        for source in sources:
            try:
                records = _parse(source, options)
                for name, kept in points_of(records).items():
                    points.setdefault(name, []).append((records, kept))
                log.add(records.rows.log)
            except NoRowsError as error:
                empty.append(error)
                log.note(str(error))
        if not points:
            raise empty[0]
        if options.target is not None and list(points) != [""]:
            if options.target not in points:
                raise InputError(f"There is no point {options.target!r}. The points are: {listing(points)}.")
            points = {options.target: points[options.target]}
        if "" in points and len(points) > 1:
            raise InputError("Some of the files name their points and some do not. Read them one at a time.")
        series = [assemble(name, parts, log, origin) for name, parts in points.items()]
    return {each.name: each for each in series}


def detect(source: Source, options: Options) -> str:
    """The name of a file's format."""
    if options.format or source.separator:
        return options.format or "table"
    if options.columns and not source.data.lstrip().startswith(b"%") and rtklib.recognise(source):
        return "table"  # rows that merely look like RTKLIB's
    with np.errstate(invalid="ignore", over="ignore"):
        return next((name for name, module in _FORMATS.items() if module.recognise(source)), "table")


def _parse(source: Source, options: Options) -> Records:
    name = detect(source, options)
    if name == "table":
        return series_table.parse(source, options)
    if name == "gsi":
        raise source.error(
            "a GSI file holds shots, not a series. Use `geokalman survey` or `geokalman track`."
        )
    records: Records = _FORMATS[name].parse(source, options)
    if options.unit and name != "mom":
        records.rows.log.note(f"The {name} format fixes its unit, so --unit is not used.")
    if options.columns:
        records.rows.log.note(f"The {name} format fixes its columns, so --columns is not used.")
    return records
