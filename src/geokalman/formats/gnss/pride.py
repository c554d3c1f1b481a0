"""The kinematic position files (`kin_`) of PRIDE PPP-AR, old and new."""

import re

import numpy as np
import polars as pl

from geokalman.formats import plausible, timescales
from geokalman.formats.datum import ELLIPSOIDAL, FRAME, STATION, header_traits
from geokalman.formats.fields import first_rows, printed_step, read_fields
from geokalman.formats.options import Options
from geokalman.formats.records import Records
from geokalman.formats.source import Source

_ROW = re.compile(r"\s*\d{5}\s+\d+\.\d+[\s*]+(-?\d+\.\d+\s*){3}")
_TRAITS = {
    STATION: r"^\s*(\w+) +STATION\s*$",
    "site": r"^Kinematic Trajectory +(\w+)",  # of the old versions
    FRAME: r"(?i)^(IGS\d\d).* TABLE ANTEX",  # each frame has its own antenna models
}
_OLD_WIDTH = 5  # later versions add latitude, longitude, height and more
_ROUNDING = 100.0  # metres; only a column in the wrong place is to be found
_FLAGGED = re.compile(rb"^ *\d{5} +[\d.]+ *\*", re.MULTILINE)


def recognise(source: Source) -> bool:
    """By a header in the style of RINEX that is not a RINEX file's."""
    ended = any("END OF HEADER" in line for line in source.head[:300])
    return ended and not any("RINEX VERSION" in line for line in source.head[:1])


def parse(source: Source, options: Options) -> Records:
    """Read the geocentric positions, without the epochs that PRIDE marks as too weak."""
    end = next((index for index, line in enumerate(source.head) if "END OF HEADER" in line), 0)
    header = {line[60:].strip(): line[:60].strip() for line in source.head[:end]}

    sample, datum = first_rows(source, _ROW, "*"), [ELLIPSOIDAL]
    _check_layout(source, sample)

    def is_header(line: str) -> bool:
        datum.extend(header_traits(line, _TRAITS))
        return line.startswith("*") or line[60:].strip() in header or "END OF HEADER" in line

    field, _, rows = read_fields(source, len(sample[0]), range(5), is_header=is_header, separators="*")
    flags = [match.start() for match in _FLAGGED.finditer(source.data)]
    if flags:
        line_ends = np.flatnonzero(np.frombuffer(source.data, dtype=np.uint8) == ord("\n"))
        rows.drop(
            np.isin(rows.lines, np.searchsorted(line_ends, flags) + 1), "flagged for too few satellites"
        )
    plausible.require_whole(rows, [field[0]], 40000, 99999, "a modified Julian date")
    seconds = np.where(np.abs(field[1]) < 1e7, field[1], np.nan)
    time = timescales.from_mjd(field[0]) + timescales.duration(seconds)
    return Records(
        rows=rows,
        format="pride",
        time=timescales.to_utc(time, rows, options, stated="GPST"),
        frame="ecef",
        coordinates=np.column_stack([field[2], field[3], field[4]]),
        datum=tuple(datum),
        resolution=(printed_step(row[2] for row in sample),) * 3,
    )


def _check_layout(source: Source, sample: list[list[str]]) -> None:
    """The first rows show whether X, Y and Z are the point that latitude, longitude and height give."""
    if len(sample[0]) == _OLD_WIDTH:
        return
    numbers = pl.DataFrame([row[2:8] for row in sample], orient="row").cast(pl.Float64, strict=False)
    columns = list(numbers.to_numpy().T)
    if len(columns) < 6 or plausible.same_place(columns[:3], columns[3:], _ROUNDING).mean() < 0.5:
        raise plausible.unknown_layout(
            source, "X, Y and Z are not followed by their latitude, longitude and height"
        )
