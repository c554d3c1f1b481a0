"""The daily `.pos` files (F5, F3 and their rapid forms) of GEONET, Japan's network of GNSS stations."""

import re

import numpy as np

from geokalman.formats import plausible, timescales
from geokalman.formats.datum import ELLIPSOIDAL, FRAME, STATION, Trait, header_traits
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import Records
from geokalman.formats.source import Source

_ROW = re.compile(r"\s*\d{4}\s+\d\d\s+\d\d\s+\d\d:\d\d:\d\d\s")
_LABEL_LINE = re.compile(r"\s*\*yyyy\s+mm\s+dd\s+HH:MM:SS\s")
_LABELS = "yyyy mm dd HH:MM:SS X (m) Y (m) Z (m) Lat. (deg.) Lon. (deg.) Height (m)"
_TRAITS = {
    STATION: r"^\s*ID\s+(\w+)",
    FRAME: r"^\s*COORDINATE\s+(\w+)",
    "solution": r"^\s*SOLUTION_ID\s+[A-Z](\d)",  # the generations differ by centimetres
}
_WIDTH = 12
_ROUNDING = 0.05  # metres; longitude is printed to a millimetre


def recognise(source: Source) -> bool:
    """By the label line."""
    return any(map(_LABEL_LINE.match, source.head[:100]))


def parse(source: Source, options: Options) -> Records:
    """Read the geocentric positions. The file states no uncertainties."""
    datum: list[Trait] = [ELLIPSOIDAL]

    def is_header(line: str) -> bool:
        if _LABEL_LINE.match(line):
            plausible.require_labels(source, line, _LABELS)
        datum.extend(header_traits(line, _TRAITS))
        return re.match(r"\s*([-+*]|[A-Z_]+(\s|$))", line) is not None

    plausible.require_width(source, usual_width(source, _ROW, ":"), [_WIDTH])
    field, _, rows = read_fields(source, _WIDTH, range(_WIDTH), is_header=is_header, separators=":")
    columns = [field[i] for i in range(_WIDTH)]
    agree = plausible.same_place(columns[6:9], columns[9:], _ROUNDING)
    plausible.require(rows, agree, "X, Y and Z disagree with latitude, longitude and height")
    return Records(
        rows=rows,
        format="geonet",
        time=timescales.as_written(timescales.from_fields(columns[:6]), rows, options),
        frame="ecef",
        coordinates=np.column_stack(columns[6:9]),
        datum=tuple(datum),
    )
