"""RTKLIB solution files: degrees, d-m-s, geocentric and baseline layouts, with any separator."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats, Times
from geokalman.formats import timescales
from geokalman.formats.fields import blanking, read_fields, usual_width
from geokalman.formats.geodesy import on_earth, sexagesimal, to_ecef
from geokalman.formats.log import NO_POSITION, Rows
from geokalman.formats.options import Options
from geokalman.formats.records import STATIC_MODE, Records, coded_quality, covariance_matrices
from geokalman.formats.series import Quality
from geokalman.formats.source import Source

QUALITIES = {
    1: Quality.FIXED,
    2: Quality.FLOAT,
    3: Quality.SBAS,
    4: Quality.DGPS,
    5: Quality.SINGLE,
    6: Quality.PPP,
    7: Quality.DEAD_RECKONING,
}
_SEPARATORS = "/:,;|"
_LAYOUTS = {
    "latitude(deg)": "degrees",
    "latitude(d'\")": "dms",
    "x-ecef(m)": "ecef",
    "e-baseline(m)": "baseline",
}
_LABELS = re.compile(rf"%\W*(GPST|UTC|JST)?.*?({'|'.join(map(re.escape, _LAYOUTS))})")
_ROW = re.compile(r"\s*(\d{4}/\d\d/\d\d \d\d:\d\d:\d\d|\d{3,4}[\s,;|]+\d+([.,]\d+)?[\s,;|])")
_DECIMAL_COMMAS = re.compile(r"\s*\d[^.]*?([\s;]+-?\d+,\d+){3}[\s;][^.]*$")


class _Layout(NamedTuple):
    name: str
    scale: str | None


def recognise(source: Source) -> bool:
    """By the label line or, in a file with no header, by rows that have RTKLIB's fields."""
    if any(_LABELS.match(line) for line in source.head[:200]):
        return True
    first = next((line for line in source.head if line.strip() and not line.startswith("%")), "")
    return _layout_of_row(first) is not None


def parse(source: Source, options: Options) -> Records:
    """Read the rows of a solution file."""
    if any(_DECIMAL_COMMAS.match(line) for line in source.head[:400]):
        source = replace(source, data=source.data.replace(b",", b"."))
    width = usual_width(source, _ROW, _SEPARATORS)
    first = next(line for line in source.head if _ROW.match(line))
    labelled = _labelled_layout(source)
    layout = labelled or _Layout(_layout_of_row(first) or "", None)
    if not layout.name:
        raise source.error("the rows are not those of an RTKLIB solution. Try --format table with --columns.")
    start = 6 if "/" in first[:12] else 2
    q = start + (7 if layout.name == "dms" else 3)
    has_sigmas = width >= q + 8
    numbers = [*range(min(q + 1, max(width, q))), *(range(q + 2, q + 8) if has_sigmas else ())]

    def is_header(line: str) -> bool:
        if (labels := _LABELS.match(line)) and _Layout(_LAYOUTS[labels[2]], labels[1]) != labelled:
            raise source.error(
                "the layout or the time scale changes inside the file. Split it at that header."
            )
        if line.startswith("%") and ":" in line:
            label, _, value = line[1:].partition(":")
            settings.setdefault(label.strip(), []).append(" ".join(value.split()))
        return line.startswith("%")

    settings: dict[str, list[str]] = {}
    field, _, rows = read_fields(source, width, numbers, is_header=is_header, separators=_SEPARATORS)
    if not labelled:
        rows.log.note(
            f"The file has no header: its rows are read as an RTKLIB solution in the {layout.name} layout."
        )
    if any("static" in mode.lower() and "start" not in mode.lower() for mode in settings.get("pos mode", ())):
        rows.log.note(STATIC_MODE)
    if len(set(settings.get("ref pos", ()))) > 1:
        rows.log.note("The base position changes inside the file, and the rover's positions jump with it.")
    if q in field:
        rows.drop(field[q] == 0, NO_POSITION)
    return Records(
        rows=rows,
        format="rtklib",
        time=_time(field, start, layout, rows, options),
        frame="local" if layout.name == "baseline" else "ecef",
        coordinates=_coordinates([field[i] for i in range(start, q)], layout.name),
        covariance=_covariance([field[i] for i in range(q + 2, q + 8)], layout.name) if has_sigmas else None,
        geocentric_covariance=layout.name == "ecef",
        quality=coded_quality(field[q], QUALITIES) if q in field else None,
        datum=_datum(source, layout.name, settings),
    )


def _labelled_layout(source: Source) -> _Layout | None:
    labels = next(filter(None, map(_LABELS.match, source.head[:400])), None)
    return _Layout(_LAYOUTS[labels[2]], labels[1]) if labels else None


def _layout_of_row(line: str) -> str | None:
    """The layout of a row with no header, told by its number of fields and its decimals."""
    if not _ROW.match(line):
        return None
    fields = line.encode().translate(blanking(_SEPARATORS)).split()[6 if "/" in line[:12] else 2 :]
    try:
        numbers = np.array([float(field) for field in fields])
    except ValueError:
        return None
    q = {13: 3, 22: 3, 17: 7, 26: 7}.get(len(fields))
    if q is None or numbers[q] not in QUALITIES or numbers[q + 1] % 1 or (numbers[q + 2 : q + 5] < 0).any():
        return None
    if q == 7:
        return "dms"
    if on_earth(numbers[None, :3])[0]:
        return "ecef"
    return "degrees" if len(fields[0].partition(b".")[2]) > 6 else "baseline"


def _time(field: dict[int, Floats], count: int, layout: _Layout, rows: Rows, options: Options) -> Times:
    if count == 2:
        time = timescales.from_gps_week(field[0], field[1])
    else:
        seconds = timescales.clock(field[3], field[4], field[5])
        time = timescales.calendar(field[0], field[1], field[2]) + timescales.duration(seconds)
    utc = timescales.to_utc(time, rows, options, stated=layout.scale, usual="GPST")
    if count == 6 and layout.scale in ("UTC", "JST"):
        timescales.drop_leap_seconds(utc, field[5] >= 60, rows)
    return utc


def _coordinates(fields: list[Floats], layout: str) -> Floats:
    if layout == "dms":
        return to_ecef(sexagesimal(*fields[:3]), sexagesimal(*fields[3:6]), fields[6])
    return to_ecef(*fields) if layout == "degrees" else np.column_stack(fields)


def _covariance(roots: list[Floats], layout: str) -> Floats | None:
    """All six terms are square roots that carry the sign of the covariance. They are squared in place."""
    if not any(root.any() for root in roots[:3]):
        return None  # other programs fill the columns with zeros
    a, b, c, ab, bc, ca = (np.multiply(root, np.abs(root), out=root) for root in roots)
    if layout in ("degrees", "dms"):  # north comes first
        return covariance_matrices([b, a, c], {(0, 1): ab, (0, 2): bc, (1, 2): ca})
    return covariance_matrices([a, b, c], {(0, 1): ab, (1, 2): bc, (0, 2): ca})


def _datum(source: Source, layout: str, settings: dict[str, list[str]]) -> str:
    if layout == "baseline":
        return f"base at {settings['ref pos'][0]}" if "ref pos" in settings else ""
    legend = re.search(r"height=(\w+)/(\w+)", "\n".join(source.head[:200]))
    if legend:
        return f"{legend[1]}, {legend[2]} heights"
    return "WGS84, ellipsoidal heights" if layout == "ecef" else ""
