"""Coordinate series in tables: geographic, geocentric, grid or local, of one point or many."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from geokalman._typing import Floats
from geokalman._units import ANGLES, LENGTHS
from geokalman.formats.fields import printed_step
from geokalman.formats.geodesy import metres_per_degree, on_earth, to_ecef, to_geodetic
from geokalman.formats.gnss import rtklib
from geokalman.formats.options import Options
from geokalman.formats.records import Records, coded_quality, from_correlations
from geokalman.formats.series import POSITION, Quality
from geokalman.formats.source import Source
from geokalman.formats.tables import cells
from geokalman.formats.tables.dates import table_times
from geokalman.formats.tables.headings import TIME_ROLES, key, parse_heading
from geokalman.formats.tables.table import Column, InputTable, guess_names, read_table
from geokalman.formats.tables.wide import lengthened

_OBSERVED = "_observed_m"
_SAMPLED_CELLS = 200
_QUALITY_WORDS = {key(quality.label): int(quality) for quality in Quality} | {
    "fix": int(Quality.FIXED),
    "rtkfix": int(Quality.FIXED),
    "rtkfixed": int(Quality.FIXED),
    "rtkfloat": int(Quality.FLOAT),
}


class _Axes(NamedTuple):
    """The columns that hold the coordinates, by channel."""

    kind: Literal["local", "geographic", "geocentric"]
    columns: dict[str, Column]


def parse(source: Source, options: Options) -> Records:
    """Read the coordinates in a table."""
    table = lengthened(read_table(source, options))
    if not table.has_headings:
        table = _guess(table)
    table = _prefer_observed(table)
    time = table_times(table)
    axes = _find_axes(table)
    _note_unused(table, axes)
    axes = _with_shared_unit(table, axes)
    channels = tuple(axes.columns)
    if axes.kind == "geographic":
        longitude, latitude = (_degrees(table, axes.columns[name]) for name in POSITION[:2])
        height = table.lengths(axes.columns["up"]) if "up" in channels else np.zeros(len(time))
        coordinates = to_ecef(latitude, longitude, height)
    else:
        coordinates = np.column_stack([table.lengths(column) for column in axes.columns.values()])
    target = table.find("target", "station")
    if target and _is_row_counter(target):
        target = table.find("station")
    covariance = _covariance(table, axes)
    return Records(
        rows=table.rows,
        format="table",
        time=time,
        frame="local" if axes.kind == "local" else "ecef",
        coordinates=coordinates,
        channels=channels,
        covariance=covariance,
        geocentric_covariance=axes.kind == "geocentric" and table.find("east_std") is None,
        quality=_quality(table),
        targets=table.names(target) if target else None,
        resolution=_resolution(table, axes),
    )


def _guess(table: InputTable) -> InputTable:
    """With no header, a time and three numbers are a position, and a time and one number a component."""
    return guess_names(table, {1: ["value"], 3: ["x", "y", "z"]}, "time,east_m,north_m,up_m")


def _prefer_observed(table: InputTable) -> InputTable:
    """In geokalman's own results, take the observations: the estimates are smoothed, and show no noise."""
    columns, taken = table.columns, []
    chosen = [column.heading for column in columns if column.heading.rank < 0]
    for observed in table.columns:
        if observed.heading.rank < 0 or not observed.heading.text.endswith(_OBSERVED):
            continue
        name = observed.heading.text.removesuffix(_OBSERVED)
        heading = parse_heading(f"{name}_m")
        if any((each.role or key(each.name)) == (heading.role or key(name)) for each in chosen):
            columns = [column for column in columns if column is not observed]
            continue
        taken.append(observed.heading.text)
        columns = [
            Column(heading, column.cells) if column is observed else column
            for column in columns
            if column is observed or column.heading.rank < 0 or not _describes(column, name)
        ]
    if taken:
        estimate = taken[0].removesuffix(_OBSERVED) + "_m"
        table.rows.log.note(
            f"The observations are read ({', '.join(taken)}), not the estimates and their std. "
            f"To read an estimate, name it, as in --columns {estimate}={estimate}."
        )
    return replace(table, columns=columns)


def _describes(column: Column, channel: str) -> bool:
    """Whether a column of a result holds a channel's estimate, or what follows from it."""
    text = column.heading.text
    return text.startswith(f"{channel}_") and not text.endswith(_OBSERVED)


def _may_be_angles(pair: Sequence[Column]) -> bool:
    """Whether two columns with no unit have the size and the decimals of angles."""
    if any(column.heading.unit in LENGTHS for column in pair):
        return False
    sizes = [np.abs(np.nan_to_num(cells.to_numbers(column.cells))) for column in pair]
    fine = all(column.cells.str.contains(r"[.,]\d{6}").any() for column in pair)
    return fine and all(size.max() <= 400 for size in sizes) and max(size.min() for size in sizes) > 0.5


def _find_axes(table: InputTable) -> _Axes:
    def present(**columns: Column | None) -> dict[str, Column]:
        return {channel: column for channel, column in columns.items() if column}

    up = table.find("up", "z")
    local = present(east=table.find("east"), north=_north(table), up=up)
    geographic = present(east=table.find("longitude"), north=table.find("latitude"), up=up)
    geocentric = present(east=table.find("ecef_x"), north=table.find("ecef_y"), up=table.find("ecef_z"))
    lettered = present(east=table.find("x"), north=table.find("y"), up=table.find("z") or up)
    choices = [_Axes("local", local), _Axes("geographic", geographic), _Axes("geocentric", geocentric)]
    choices = [axes for axes in choices if {"east", "north"} <= set(axes.columns)]
    choices = [axes for axes in choices if axes.kind != "geocentric" or "up" in axes.columns]
    asked = [axes for axes in choices if axes.columns["east"].heading.rank < 0]
    if choices:
        chosen, z = (asked or choices)[0], table.find("z")
        if (
            chosen.kind == "local"
            and up
            and z
            and up is not z
            and up.heading.rank >= 0
            and not table.find("x")
        ):
            table.rows.log.warn(
                f"{up.heading.text!r} is taken as the height, and {z.heading.text!r} is not used. "
                "If that is wrong, give --columns up=HEADING."
            )
        return chosen
    if {"east", "north"} <= set(lettered):
        return _lettered_axes(table, lettered)
    if table.find("direction") and table.find("zenith", "elevation_angle"):
        raise table.rows.source.error(
            "the table holds total-station shots, not coordinates. "
            "Use `geokalman survey` or `geokalman track`."
        )
    if (
        "north" in local
        and not local["north"].heading.unit
        and key(local["north"].heading.name) in ("n", "ns")
    ):
        del local["north"]  # with no east beside it, this is a count
    return _Axes("local", _other_channels(table, local))


def _north(table: InputTable) -> Column | None:
    """`n` and `ns` also head counts. They give way to another north, unless `e` or `ew` stands beside them."""
    east, north = table.find("east"), table.find("north")
    if not (east and north) or north.heading.rank < 0:
        return north
    partner = {"n": "e", "ns": "ew"}.get(key(north.heading.name), key(east.heading.name))
    if partner == key(east.heading.name):
        return north
    return replace(table, columns=[c for c in table.columns if c is not north]).find("north") or north


def _lettered_axes(table: InputTable, columns: dict[str, Column]) -> _Axes:
    """X, Y and Z are geocentric if they lie on the Earth. Otherwise the first of X and Y is east."""
    if "up" in columns:
        points = np.column_stack([cells.to_numbers(column.cells[:100]) for column in columns.values()])
        points = points * LENGTHS.get(columns["east"].heading.unit or table.options.unit or "m", 1.0)
        points = points[on_earth(points)]
        if len(points) and -1000 < to_geodetic(points[0])[2] < 10000:
            if abs(points[0, 2]) < 9000:
                raise table.error(
                    "X, Y and Z may be geocentric or a grid with heights. "
                    "Name them ecef_x, ecef_y and ecef_z, "
                    "or east, north and up, with --columns."
                )
            table.rows.log.note("X, Y and Z are taken as geocentric coordinates.")
            return _Axes("geocentric", columns)
    if not table.options.unit and _may_be_angles([columns["east"], columns["north"]]):
        raise table.rows.source.error(
            "two of the columns may be angles. Name the columns, as in --columns time,lat,lon,height or "
            "time,east_m,north_m,up_m. Total-station shots go to `geokalman survey` or `geokalman track`."
        )
    east, north = (c for c in table.columns if c is columns["east"] or c is columns["north"])
    table.rows.log.note(
        f"{east.heading.name} is taken as east and {north.heading.name} as north. "
        "If that is wrong, give --columns."
    )
    return _Axes("local", columns | {"east": east, "north": north})


def _other_channels(table: InputTable, known: dict[str, Column]) -> dict[str, Column]:
    """Without a position: the components that are known, and any other column of lengths."""
    numeric = [
        column
        for column in table.columns
        if column.kind == "number"
        and key(column.heading.name)
        and column.heading.role in ("", "x", "y", "distance")
        and not key(column.heading.name).endswith("std")
    ]
    chosen = [c for c in numeric if c.heading.unit in LENGTHS or c.heading.rank < 0]
    if not known and not chosen and len(numeric) == 1:
        chosen = numeric
    channels = known | {"_".join(column.heading.name.lower().split()): column for column in chosen}
    if not channels:
        raise table.error("no coordinates were found. Name their columns, as in --columns up_mm=HEADING.")
    return channels


def _note_unused(table: InputTable, axes: _Axes) -> None:
    """A table that gives less than a full position may hold the rest under a heading that is not known."""
    unused = [
        column.heading.text
        for column in table.columns
        if column.kind == "number"
        and column.heading.text
        and not any(column is c for c in axes.columns.values())
        if column.heading.role not in (*TIME_ROLES, "target", "quality")
        and "std" not in column.heading.text + column.heading.role
    ]
    if unused and tuple(axes.columns) != POSITION:
        lacks_height = tuple(axes.columns) == POSITION[:2]
        tell = table.rows.log.warn if lacks_height else table.rows.log.note
        tell(f"These columns are not used: {', '.join(unused[:20])}. To use one, give --columns.")


def _with_shared_unit(table: InputTable, axes: _Axes) -> _Axes:
    """`dE, dN, dH (mm)` states one unit for all. `Easting, Northing, dH (mm)` does not."""
    position = {name: column for name, column in axes.columns.items() if name in POSITION}
    stated = {column.heading.unit for column in position.values()} - {""}
    bare = [column.heading.text for column in position.values() if not column.heading.unit]
    if axes.kind == "geographic" or table.options.unit or not bare or not stated & (set(LENGTHS) - {"m"}):
        return axes
    differences = {key(column.heading.name).startswith("d") for column in position.values()}
    if len(stated) > 1 or len(differences) > 1:
        raise table.error(f"only some headings state a unit. Give that of {', '.join(bare)} with --unit.")
    (unit,) = stated
    table.rows.log.warn(
        f"Only some headings state a unit. It is taken for {', '.join(bare)} too: {unit}. "
        "If that is wrong, give --unit."
    )
    columns = {name: replace(c, heading=c.heading._replace(unit=unit)) for name, c in position.items()}
    return axes._replace(columns=axes.columns | columns)


def _resolution(table: InputTable, axes: _Axes) -> tuple[float, ...] | None:
    """By the decimals of a sample of each column. None unless they are plain numbers, in metres or degrees."""
    steps = []
    for channel, column in axes.columns.items():
        sample = column.cells.gather_every(max(1, len(column.cells) // _SAMPLED_CELLS)).drop_nulls()
        sample = sample.filter(pl.Series(~cells.is_missing(sample)))
        is_angle = axes.kind == "geographic" and channel != "up"
        plain = sample.str.contains(r"^[-+]?\d*[.,]?\d+$")
        if not len(sample) or not plain.all() or (is_angle and column.heading.unit not in ("", "deg")):
            return None
        if is_angle:
            latitude = np.nan_to_num(cells.to_numbers(axes.columns["north"].cells.drop_nulls()[:1]))
            scale = abs(metres_per_degree(float(latitude.sum()))[POSITION.index(channel)])
        else:
            scale = LENGTHS.get(column.heading.unit) or LENGTHS[table.options.unit or "m"]
        steps.append(printed_step(sample) * scale)
    return tuple(steps)


def _degrees(table: InputTable, column: Column) -> Floats:
    unit = column.heading.unit
    if column.kind != "number" or unit == "dms":
        return table.degrees(column)
    if unit in LENGTHS:
        raise table.error(
            f"{column.heading.text!r} is a length, not an angle. Name it east or north with --columns."
        )
    return table.numbers(column) * (ANGLES.get(unit, ANGLES["deg"]) / ANGLES["deg"])


def _is_row_counter(column: Column) -> bool:
    """An `id` that never repeats numbers the rows, not the points."""
    return (
        key(column.heading.name) == "id"
        and column.kind == "number"
        and not column.cells.is_duplicated().any()
    )


def _covariance(table: InputTable, axes: _Axes) -> Floats | None:
    if axes.kind == "geocentric" and table.find("east_std") is None:
        roles: Sequence[Sequence[str]] = [(f"ecef_{axis}_std", f"{axis}_std") for axis in "xyz"]
    else:
        roles = [(f"{name}_std", f"{column.heading.role}_std") for name, column in axes.columns.items()]
    by_name = {key(column.heading.name): column for column in table.columns}
    sigmas = []
    for choices, (name, axis) in zip(roles, axes.columns.items(), strict=True):
        column = table.find(*choices) or by_name.get(key(name) + "std")
        if column is None or column.heading.unit in ANGLES:
            return None
        sigma = table.lengths(column, axis.heading.unit if axis.heading.unit in LENGTHS else "")
        sigmas.append(np.where(sigma >= 0, sigma, np.nan))
    channels = list(axes.columns)
    correlations = {
        (i, j): table.numbers(column)
        for j in range(len(channels))
        for i in range(j)
        if axes.kind != "geocentric" and (column := table.find(f"{channels[i]}_{channels[j]}_corr"))
    }
    return from_correlations(sigmas, correlations)


def _quality(table: InputTable) -> NDArray[np.int8] | None:
    column = table.find("quality")
    if column is None:
        return None
    if column.kind == "number":
        if key(column.heading.name) == "q":
            table.rows.log.note("The column Q is taken as RTKLIB's quality: 1 fixed, 2 float, 5 single.")
            return coded_quality(cells.to_numbers(column.cells), rtklib.QUALITIES)
        table.rows.log.note(
            f"The column {column.heading.text!r} is not used: makers number qualities differently."
        )
        return None
    words = column.cells.str.to_lowercase().str.replace_all(r"[\W_]", "")
    codes = words.replace_strict(
        _QUALITY_WORDS, default=int(Quality.UNKNOWN), return_dtype=pl.Int8
    ).to_numpy()
    return codes if (codes != Quality.UNKNOWN).any() else None
