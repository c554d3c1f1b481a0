"""Total-station shots in tables, such as the exports of monitoring programs."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from geokalman._typing import Floats
from geokalman._units import ANGLES
from geokalman.formats.log import Rows
from geokalman.formats.options import Options
from geokalman.formats.shots import Shots, look_like_elevations, place_name
from geokalman.formats.source import Source
from geokalman.formats.tables import cells
from geokalman.formats.tables.dates import table_times
from geokalman.formats.tables.headings import key
from geokalman.formats.tables.languages import GON_LANGUAGES
from geokalman.formats.tables.table import Column, InputTable, guess_names, read_table
from geokalman.formats.tables.wide import lengthened

_EXAMPLE = "time,target,hz_gon,zenith_gon,distance_m"
_VERTICAL = ("zenith", "elevation_angle")
_ZENITH_WORDS = ("z", "anglezen", "angulocen", "angulozen", "angolozen", "зенит", "天顶", "天頂")
_FULL_CIRCLE = 2.001 * np.pi
_USE_RUN = "If the table holds coordinates, use `geokalman run`."

# For each role: its units as a factor and an offset, and the range of values that weather can have.
_CELSIUS, _FAHRENHEIT = (1.0, 0.0), (5 / 9, -160 / 9)
_WEATHER = {
    "temperature": (
        dict.fromkeys(("", "c", "°c", "ºc", "degc", "deg c", "deg"), _CELSIUS)
        | dict.fromkeys(("f", "°f", "degf"), _FAHRENHEIT)
        | {"k": (1.0, -273.15)},
        (-70, 70),
    ),
    "pressure": (
        dict.fromkeys(("", "hpa", "mbar", "mb"), (1.0, 0.0))
        | {"pa": (0.01, 0.0), "kpa": (10.0, 0.0), "mmhg": (1.333224, 0.0), "inhg": (33.86389, 0.0)},
        (400, 1200),
    ),
    "humidity": (dict.fromkeys(("", "%", "pct", "percent", "%rh"), (1.0, 0.0)), (0, 105)),
}


def parse(source: Source, options: Options) -> tuple[Shots, Rows]:
    """The shots in the table's order. They have a `name` only if the table names no targets."""
    table = lengthened(read_table(source, options))
    if not table.has_headings:
        table = guess_names(table, {3: ["hz", "zenith", "distance"]}, _EXAMPLE)
    rows = table.rows
    horizontal, vertical, slope = table.find("direction"), table.find(*_VERTICAL), table.find("distance")
    if horizontal is None or vertical is None:
        raise table.error(
            f"no direction and zenith angle were found. Name the columns, as in --columns {_EXAMPLE}. {_USE_RUN}"
        )
    time = table_times(table)
    direction, zenith = _angles(table, horizontal, vertical)
    unaimed = (np.nan_to_num(direction) == 0) & (np.nan_to_num(zenith) == 0)
    zenith = _as_zenith(table, vertical, zenith)
    distance = table.lengths(slope) if slope else np.full(len(rows), np.nan)
    if slope is None:
        rows.log.note(
            "No slope distances were found. If the table has them, give --columns distance=HEADING."
        )
    distance = np.where(distance > 0, distance, np.nan)
    names = table.find("target")
    target = table.names(names) if names else np.full(len(rows), source.stem)
    rows.drop(target == "", "no point name")
    failed = np.isnan(distance) & unaimed & rows.keep
    rows.drop(failed, "failed shot")

    def length(role: str, unit: str = "") -> Floats | None:
        column = table.find(role)
        return table.lengths(column, unit) if column else None

    ppm, station = table.find("ppm"), table.find("station")
    shots = Shots(
        target=target,
        time=time,
        direction=direction,
        zenith=zenith,
        distance=distance,
        temperature=_weather(table, "temperature"),
        pressure=_weather(table, "pressure"),
        humidity=_weather(table, "humidity"),
        ppm=table.numbers(ppm) if ppm else None,
        prism_constant=_prism_constant(table),
        reflector_height=length("reflector_height"),
        instrument_height=length("instrument_height"),
        setup=station.cells.fill_null("").replace_strict(_numbered(station)).to_numpy() if station else None,
        station=_stations(table),
        name="" if names else source.stem,
        failed=dict(Counter(target[failed].tolist())),
        format="table",
    )
    return shots, rows


def holds_shots(source: Source, options: Options) -> bool:
    """Whether the headings name both angles or, with no header, the table reads as shots."""
    table = read_table(source, options)
    if table.has_headings:
        if any(column.group for column in table.columns):
            table = lengthened(table)
        return bool(table.find("direction") and table.find(*_VERTICAL))
    angles = [column for column in table.columns if column.kind in ("number", "angle")]
    return sum(column.kind == "angle" or _looks_like_angle(column) for column in angles) >= 2 and _reads(
        source, options
    )


def _looks_like_angle(column: Column) -> bool:
    return bool(column.cells.str.contains(r"^\d{1,3}[.,]\d{4}").any())


def _reads(source: Source, options: Options) -> bool:
    try:
        parse(source, options)
    except ValueError:
        return False
    return True


def _stations(table: InputTable) -> NDArray[np.str_] | None:
    """By their names, or else by their coordinates."""
    named, east, north = map(table.find, ("station", "station_east", "station_north"))
    if named:
        return table.names(named)
    if east is None or north is None:
        return None
    places, index = np.unique(
        cells.to_numbers(east.cells) + 1j * cells.to_numbers(north.cells), return_inverse=True
    )
    return np.array([place_name(each.real, each.imag) for each in places], dtype=str)[index]


def _numbered(column: Column) -> dict[str, int]:
    return {
        name: number for number, name in enumerate(column.cells.fill_null("").unique(maintain_order=True))
    }


def _angles(table: InputTable, horizontal: Column, vertical: Column) -> tuple[Floats, Floats]:
    stated = [column.heading.unit for column in (horizontal, vertical)]
    stated = ["dms" if unit.replace(" ", "") in ("d.ms", "d.mmss", "°'\"") else unit for unit in stated]
    # In German, Grad is a degree; in English, a grad is a gon.
    stated = [
        "" if "Grad" in c.heading.text else u for c, u in zip((horizontal, vertical), stated, strict=True)
    ]
    known = [unit for unit in stated if unit in ANGLES or unit == "dms"]
    if vertical.kind == "number" and vertical.heading.role == "zenith":
        _check_zenith(table, vertical, bool(known))
    angles = []
    for column, unit in zip((horizontal, vertical), stated, strict=True):
        if column.kind != "number":
            unit = "dms"
        elif unit not in known:
            unit = (
                table.options.angle_unit
                or next(iter(known), "")
                or _evident_unit(table, horizontal, vertical)
            )
        if unit == table.options.angle_unit:
            table.rows.log.used.add("angle_unit")
        angle = np.radians(table.degrees(column)) if unit == "dms" else table.numbers(column) * ANGLES[unit]
        beyond = np.abs(angle) > _FULL_CIRCLE
        if beyond.sum() > 0.02 * len(angle) + 1 or beyond.all():
            raise table.rows.error(
                beyond,
                f"{column.heading.text!r} passes the full circle in {unit}. Check its unit. {_USE_RUN}",
            )
        table.rows.drop(beyond, "angle beyond the full circle")
        angles.append(angle)
    return angles[0], angles[1]


def _check_zenith(table: InputTable, column: Column, has_unit: bool) -> None:
    """Refuse what is a zenith angle in no unit, before the user is asked for one."""
    values = table.numbers(column)
    impossible = (values < 0) | (values > (np.inf if has_unit else _FULL_CIRCLE / ANGLES["gon"]))
    if impossible.sum() > 0.02 * len(values) + 1 or impossible.all():
        raise table.rows.error(
            impossible,
            f"{values[impossible][0]:g} cannot be a zenith angle, which lies between 0 and the full circle. "
            f"{_USE_RUN} If it holds shots, check their unit, and name the columns with --columns. "
            "Angles from the horizon are named elevation_angle.",
        )
    table.rows.drop((values < 0), "negative zenith angle")


def _as_zenith(table: InputTable, column: Column, angle: Floats) -> Floats:
    """A vertical angle may count from the zenith or from the horizon."""
    heading = column.heading
    if heading.role == "elevation_angle":
        return np.mod(np.pi / 2 - angle, 2 * np.pi)
    settled = table.has_headings and (heading.rank < 0 or key(heading.name).startswith(_ZENITH_WORDS))
    if not settled and look_like_elevations(angle):
        name = heading.text if table.has_headings else "NUMBER"
        raise table.error(
            f"as zenith angles, most of {heading.text!r} would point steeply upward. If they count from the "
            f'horizon, give --columns "elevation_angle={name}"; if from the zenith, --columns "zenith={name}".'
        )
    return angle


def _is_usual_gon(horizontal: Column, vertical: Column, sights: Floats) -> bool:
    """Headings in a language whose surveyors use gon, over sights that are nearer to level in gon."""
    words = {key(word) for language in GON_LANGUAGES for role in language.values() for word in role.split()}
    spoken = any(key(column.heading.name) in words for column in (horizontal, vertical))
    in_gon, in_degrees = (np.abs(np.cos(sights * ANGLES[unit])).mean() for unit in ("gon", "deg"))
    return spoken and "Grad" not in vertical.heading.text and bool(in_gon < in_degrees)


def _evident_unit(table: InputTable, horizontal: Column, vertical: Column) -> str:
    """Radians if no sight would be 7° from the zenith in any other unit; gon if readings pass 360."""
    direction, zenith = cells.to_numbers(horizontal.cells), cells.to_numbers(vertical.cells)
    sights = zenith[np.isfinite(zenith) & (zenith != 0)]
    readings = np.concatenate([direction[np.isfinite(direction)], sights])
    plausible = len(sights) > 0 and (sights > 0).all() and (readings >= -np.pi).all()
    plausible &= vertical.heading.role == "zenith"
    if plausible and readings.max() <= _FULL_CIRCLE and sights.min() > 0.3:
        unit = "rad"
    elif plausible and readings.max() <= 400 and (readings > 360.01).sum() > len(readings) // 200:
        unit = "gon"
    elif plausible and readings.max() <= 400 and _is_usual_gon(horizontal, vertical, sights):
        table.rows.log.warn(
            "The angles state no unit. By the language of the headings and the size of the zenith angles, "
            "gon are assumed. Give --angle-unit to settle it."
        )
        return "gon"
    else:
        hint = "" if table.has_headings else f" {_USE_RUN}"
        raise table.error(
            f"the unit of the angles is not stated. Give --angle-unit gon, deg, rad or dms.{hint}"
        )
    table.rows.log.note(
        f"The angles state no unit, and by their size are in {unit}. If not, give --angle-unit."
    )
    return unit


def _prism_constant(table: InputTable) -> Floats | None:
    column = table.find("prism_constant")
    if column is None:
        return None
    millimetres = (np.abs(table.numbers(column)) >= 1).any()  # no prism's constant reaches a metre
    return table.lengths(column, "mm" if millimetres else "m")


def _weather(table: InputTable, role: str) -> Floats | None:
    column = table.find(role)
    if column is None:
        return None
    units, (low, high) = _WEATHER[role]
    if column.heading.unit not in units:
        raise table.error(
            f"the unit of {column.heading.text!r} is not known. Use one of: {', '.join(filter(None, units))}."
        )
    factor, offset = units[column.heading.unit]
    # A shot is still good when the weather sensor is not.
    values = cells.to_numbers(column.cells) * factor + offset
    wrong = ~((values >= low) & (values <= high)) & ~cells.is_missing(column.cells)
    if wrong.any():
        table.rows.log.note(
            f"{wrong.sum():,} values of {column.heading.text!r} cannot be a {role}, and are not used."
        )
    values = np.where(wrong, np.nan, values)
    known = values[np.isfinite(values)]
    if len(known) > 10 and np.ptp(known) == 0:
        table.rows.log.note(
            f"{column.heading.text!r} never changes: it may be a placeholder, not a measurement."
        )
    return values if len(known) else None
