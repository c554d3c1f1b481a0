"""The daily `.pos` and `.csv` series of the Plate Boundary Observatory (EarthScope)."""

import re

import numpy as np
import polars as pl

from geokalman.formats import timescales
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import Records, from_correlations
from geokalman.formats.source import Source

_POS_ROW = re.compile(r"\s*\d{8}\s+\d{6}\s+\d{5}\.\d+\s")
_CSV_ROW = re.compile(r"\s*\d{4}-\d\d-\d\d\s*,")
_CSV_LABELS = re.compile(
    r"\s*Date\s*,\s*North \(mm\)\s*,\s*East \(mm\)\s*,\s*Vertical \(mm\)\s*,\s*North Std"
)


def recognise(source: Source) -> bool:
    """By the title or the label line."""
    head = source.head[:100]
    titled = any(line.startswith("PBO Station Position") for line in head[:5])
    labelled = any(line.startswith("*YYYYMMDD HHMMSS") for line in head)
    return labelled or (titled and any(_CSV_LABELS.match(line) or _POS_ROW.match(line) for line in head))


def parse(source: Source, options: Options) -> Records:
    """Read either variant."""
    named = re.search(r"4-character ID\s*[:,]\s*(\w+)", "\n".join(source.head[:20]))
    station = named[1] if named else ""
    if any(_CSV_LABELS.match(line) for line in source.head[:100]):
        return _parse_csv(source, station)
    field, _, rows = read_fields(
        source, usual_width(source, _POS_ROW), [0, 1, 3, 4, 5, *range(18, 24)], is_header=_is_header
    )
    seconds = timescales.clock(*timescales.split_digits(field[1]))
    time = timescales.calendar(*timescales.split_digits(field[0])) + timescales.duration(seconds)
    north, east, up, north_east, north_up, east_up = (field[i] for i in range(18, 24))
    return Records(
        rows=rows,
        format="pbo",
        time=timescales.to_utc(time, rows, options, stated=None if options.timezone else "UTC"),
        frame="ecef",
        coordinates=np.column_stack([field[3], field[4], field[5]]),
        covariance=from_correlations(
            [east, north, up], {(0, 1): north_east, (0, 2): east_up, (1, 2): north_up}
        ),
        station=station,
        datum=_frame(source),
    )


def _is_header(line: str) -> bool:
    return re.match(r"\s*\d{4}(?!-character)", line) is None


def _frame(source: Source) -> str:
    frame = re.search(r"Reference Frame\s*[:,]\s*(\w+)", "\n".join(source.head[:20]))
    return f"frame {frame[1].upper()}" if frame else ""


def _parse_csv(source: Source, station: str) -> Records:
    """North, east and up in millimetres from the file's reference position, stamped at noon."""
    width = usual_width(source, _CSV_ROW, ",")
    field, word, rows = read_fields(
        source, width, range(1, 7), words=[0], is_header=_is_header, separators=","
    )
    zero = [
        line.strip(" ,")
        for line in source.head[:20]
        if line.startswith(("Offset from", "Reference position"))
    ]
    date = word[0].str.split_exact("-", 2).struct.unnest().cast(pl.Float64, strict=False)
    return Records(
        rows=rows,
        format="pbo",
        time=timescales.calendar(*date.to_numpy().T) + timescales.DAY // 2,
        frame="local",
        coordinates=np.column_stack([field[2], field[1], field[3]]) * 1e-3,
        covariance=from_correlations([field[i] * 1e-3 for i in (5, 4, 6)], {}),
        station=station,
        datum="; ".join([_frame(source), *zero]),
    )
