"""The kinematic position files (`kin_`) of PRIDE PPP-AR, old and new."""

import re

import numpy as np

from geokalman.formats import timescales
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import Records
from geokalman.formats.source import Source

_ROW = re.compile(r"\s*\d{5}\s+\d+\.\d+[\s*]+(-?\d+\.\d+\s*){3}")
_FLAGGED = re.compile(rb"^ *\d{5} +[\d.]+ *\*", re.MULTILINE)


def recognise(source: Source) -> bool:
    """By a header in the style of RINEX that is not a RINEX file's."""
    ended = any("END OF HEADER" in line for line in source.head[:300])
    return ended and not any("RINEX VERSION" in line for line in source.head[:1])


def parse(source: Source, options: Options) -> Records:
    """Read the geocentric positions, without the epochs that PRIDE marks as too weak."""
    end = next((index for index, line in enumerate(source.head) if "END OF HEADER" in line), 0)
    header = {line[60:].strip(): line[:60].strip() for line in source.head[:end]}

    def is_header(line: str) -> bool:
        return line.startswith("*") or line[60:].strip() in header or "END OF HEADER" in line

    field, _, rows = read_fields(
        source, usual_width(source, _ROW, "*"), range(5), is_header=is_header, separators="*"
    )
    flags = [match.start() for match in _FLAGGED.finditer(source.data)]
    if flags:
        line_ends = np.flatnonzero(np.frombuffer(source.data, dtype=np.uint8) == ord("\n"))
        rows.drop(
            np.isin(rows.lines, np.searchsorted(line_ends, flags) + 1), "flagged for too few satellites"
        )
    seconds = np.where(np.abs(field[1]) < 1e7, field[1], np.nan)
    time = timescales.from_mjd(field[0]) + timescales.duration(seconds)
    return Records(
        rows=rows,
        format="pride",
        time=timescales.to_utc(time, rows, options, stated="GPST"),
        frame="ecef",
        coordinates=np.column_stack([field[2], field[3], field[4]]),
        station=header.get("STATION", ""),
        datum="WGS84, ellipsoidal heights",
    )
