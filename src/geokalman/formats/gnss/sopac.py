"""The daily `.neu` and `.xyz` series of the Scripps Orbit and Permanent Array Center (SOPAC)."""

import re

import numpy as np

from geokalman._typing import Floats, Times
from geokalman._units import LENGTHS
from geokalman.formats import plausible, timescales
from geokalman.formats.datum import ZERO, Trait, header_traits
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.geodesy import on_earth
from geokalman.formats.log import Rows
from geokalman.formats.options import Options
from geokalman.formats.records import RESIDUALS, Records, from_correlations, named_points
from geokalman.formats.source import Source
from geokalman.formats.tables.headings import names_columns

_NEU_ROW = re.compile(r"\s*(19|20)\d\d\.\d+\s+(19|20)\d\d\s+\d{1,3}\s+-?\d")
_XYZ_ROW = re.compile(r"\s*\w{4}\s+\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\s+-?\d+\.\d+){8,10}\s*$")
_NEU_WIDTHS = (9, 12, 13)  # newer files add three correlations, and a chi-square
_NEU_LABELS = re.compile(r"\s*#\s*Dec Yr\s+Yr\s+DayOfYr\s(.*)")
_LARGEST_SIGMA_IN_M = 0.1  # a daily solution's lies from 0.5 to 20 mm, so its size shows the unit


def recognise(source: Source) -> bool:
    """By its rows, and for `.neu` by its header or its name too, since other programs put east first."""
    return _is_neu(source) or _is_xyz(source)


def parse(source: Source, options: Options) -> Records:
    """Read either variant."""
    if any(map(_NEU_ROW.match, source.head[:400])):
        return _parse_neu(source, options)
    return _parse_xyz(source, options)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _is_neu(source: Source) -> bool:
    head = source.head[:400]
    if not any(map(_NEU_ROW.match, head)):
        return False
    if any(_NEU_LABELS.match(line) or (_is_comment(line) and "Model Terms" in line) for line in head):
        return True
    return source.name.lower().endswith((".neu", ".neu.gz")) and not any(map(names_columns, head[:20]))


def _is_xyz(source: Source) -> bool:
    head = source.head[:20]
    rows = [line.split() for line in head if _XYZ_ROW.match(line)]
    return any(_holds_xyz(np.array(row[2:], dtype=float)) for row in rows) and not any(
        map(names_columns, head)
    )


def _holds_xyz(numbers: Floats) -> bool:
    """Three numbers that are too large for a height, and lie on the Earth."""
    large = numbers[np.abs(numbers) > 9000]
    return len(large) == 3 and bool(on_earth(large[None, :])[0])


def _parse_neu(source: Source, options: Options) -> Records:
    """North comes first. Older files are in metres, newer ones in millimetres."""
    width = usual_width(source, _NEU_ROW)
    plausible.require_width(source, width, _NEU_WIDTHS)
    datum: list[Trait] = []
    units: set[str] = set()

    def is_header(line: str) -> bool:
        if labels := _NEU_LABELS.match(line):
            names = re.sub(r"\(\w+\)", "", labels[1])
            plausible.require_labels(source, names, "N E U N sig E sig U sig CorrNE CorrNU CorrEU")
            units.update(re.findall(r"\((mm|m)\)", labels[1]))
        datum.extend(header_traits(line, {ZERO: r"Reference position\s*:(.*\d.*)"}))
        return _is_comment(line)

    field, _, rows = read_fields(source, width, range(min(width, 12)), is_header=is_header)
    north, east, up, sigma_north, sigma_east, sigma_up = (field[i] for i in range(3, 9))
    correlations = {(0, 1): field[9], (1, 2): field[10], (0, 2): field[11]} if width > 9 else {}
    plausible.require_uncertainties(rows, [sigma_north, sigma_east, sigma_up], list(correlations.values()))
    scale = LENGTHS[_unit(units, sigma_north, rows, options)]
    if re.search("resid|detrend", source.stem, re.IGNORECASE):
        rows.log.warn(RESIDUALS.format(source.name))
    return Records(
        rows=rows,
        format="sopac",
        time=timescales.as_written(_noon(field[0], field[1], field[2], rows), rows, options),
        frame="local",
        coordinates=np.column_stack([east, north, up]) * scale,
        covariance=from_correlations([scale * s for s in (sigma_east, sigma_north, sigma_up)], correlations),
        datum=tuple(datum),
    )


def _unit(stated: set[str], sigma: Floats, rows: Rows, options: Options) -> str:
    if len(stated) > 1:
        raise plausible.unknown_layout(rows.source, "its labels name both m and mm")
    unit = next(iter(stated), options.unit)
    if unit is None:
        in_metres = sigma < _LARGEST_SIGMA_IN_M
        unit = "m" if in_metres.mean() > 0.5 else "mm"
        plausible.require(rows, in_metres == (unit == "m"), "its unit changes")
        rows.log.note(
            f"The file labels no unit. By the size of its sigmas it is in {unit}. If not, give --unit."
        )
    if unit == options.unit:
        rows.log.used.add("unit")
    return unit


def _noon(decimal_year: Floats, year: Floats, day: Floats, rows: Rows) -> Times:
    """Some files count the days of the year from 0. The decimal year shows which."""
    noon, stated = timescales.from_day_of_year(year, day + 0.5), timescales.from_decimal_year(decimal_year)
    if np.median(np.nan_to_num((stated - noon) / timescales.DAY)) > 0.5:
        noon = noon + timescales.DAY
    plausible.require_same_time(rows, noon, stated, seconds=86400)
    return noon


def _parse_xyz(source: Source, options: Options) -> Records:
    """A station, a time, X, Y and Z, their sigmas, and the correlations XY, XZ and YZ."""
    width = usual_width(source, _XYZ_ROW)
    plausible.require_width(source, width, [11])
    field, word, rows = read_fields(source, width, range(2, 11), words=[0, 1], is_header=_is_comment)
    sigmas = [field[5], field[6], field[7]]
    correlations = {(0, 1): field[8], (0, 2): field[9], (1, 2): field[10]}
    plausible.require_uncertainties(rows, sigmas, list(correlations.values()))
    time = word[1].str.to_datetime("%Y-%m-%dT%H:%M:%S", time_unit="us", strict=False).to_numpy()
    dated = (time > np.datetime64("1980")) & (time < np.datetime64("2200"))
    time = np.where(dated, time, np.datetime64("NaT", "us")).astype("datetime64[ns]")
    targets, station = named_points(word[0], rows)
    return Records(
        rows=rows,
        format="sopac",
        time=timescales.as_written(time, rows, options),
        frame="ecef",
        coordinates=np.column_stack([field[2], field[3], field[4]]),
        covariance=from_correlations(sigmas, correlations),
        geocentric_covariance=True,
        targets=targets,
        datum=station,
    )
