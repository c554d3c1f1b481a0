"""The daily `.pos` and `.csv` series of the Plate Boundary Observatory (EarthScope)."""

import re

import numpy as np
import polars as pl

from geokalman.formats import plausible, timescales
from geokalman.formats.datum import ELLIPSOIDAL, FRAME, STATION, ZERO, Trait, header_traits
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import Records, from_correlations
from geokalman.formats.source import Source

_POS_ROW = re.compile(r"\s*\d{8}\s+\d{6}\s+\d{5}\.\d+\s")
_CSV_ROW = re.compile(r"\s*\d{4}-\d\d-\d\d\s*,")
_CSV_LABELS = re.compile(
    r"\s*Date\s*,\s*North \(mm\)\s*,\s*East \(mm\)\s*,\s*Vertical \(mm\)\s*,\s*North Std"
)
_POS_LABELS = (
    "YYYYMMDD HHMMSS JJJJJ.JJJJ X Y Z Sx Sy Sz Rxy Rxz Ryz NLat Elong Height dN dE dU Sn Se Su Rne Rnu Reu"
)
_POS_WIDTHS = (24, 25)  # the last names the solution
_TRAITS = {STATION: r"4-character ID\s*[:,]\s*(\w+)", FRAME: r"Reference Frame\s*[:,]\s*(\w+)"}
_CSV_TRAITS = _TRAITS | {ZERO: r"^Reference position\W*?([-\w].*)", "offset from": r"^Offset from(.*)"}


def recognise(source: Source) -> bool:
    """By the title or the label line."""
    head = source.head[:100]
    titled = any(line.startswith("PBO Station Position") for line in head[:5])
    labelled = any(line.startswith("*YYYYMMDD HHMMSS") for line in head)
    as_csv = any(map(_CSV_LABELS.match, head)) and any(map(_CSV_ROW.match, head))
    return labelled or (titled and (as_csv or any(map(_POS_ROW.match, head))))


def parse(source: Source, options: Options) -> Records:
    """Read either variant."""
    if any(_CSV_LABELS.match(line) for line in source.head[:100]):
        return _parse_csv(source, options)
    width, datum = usual_width(source, _POS_ROW), [ELLIPSOIDAL]
    labels = next((line.split() for line in source.head if line.startswith("*YYYYMMDD")), [])
    if width != len(labels):
        plausible.require_width(source, width, _POS_WIDTHS)

    def is_header(line: str) -> bool:
        if line.startswith("*YYYYMMDD"):
            plausible.require_labels(source, re.sub(r"J+\.J+", "JJJJJ.JJJJ", line), _POS_LABELS)
        datum.extend(header_traits(line, _TRAITS))
        return _is_header(line)

    field, _, rows = read_fields(source, width, [*range(6), *range(18, 24)], is_header=is_header)
    time = timescales.from_fields([*timescales.split_digits(field[0]), *timescales.split_digits(field[1])])
    north, east, up, north_east, north_up, east_up = (field[i] for i in range(18, 24))
    plausible.require_same_time(rows, time, timescales.from_mjd(field[2]), seconds=86400)
    plausible.require_uncertainties(rows, [north, east, up], [north_east, north_up, east_up])
    return Records(
        rows=rows,
        format="pbo",
        time=timescales.as_written(time, rows, options),
        frame="ecef",
        coordinates=np.column_stack([field[3], field[4], field[5]]),
        covariance=from_correlations(
            [east, north, up], {(0, 1): north_east, (0, 2): east_up, (1, 2): north_up}
        ),
        datum=tuple(datum),
    )


def _is_header(line: str) -> bool:
    return re.match(r"\s*\d{4}(?!-character)", line) is None


def _parse_csv(source: Source, options: Options) -> Records:
    """North, east and up in millimetres from the file's reference position, stamped at noon."""
    width = usual_width(source, _CSV_ROW, ",")
    labels = next(line for line in source.head if _CSV_LABELS.match(line))
    plausible.require_width(source, width, [len(labels.strip(" ,").split(","))])
    datum: list[Trait] = []

    def is_header(line: str) -> bool:
        datum.extend(header_traits(line, _CSV_TRAITS))
        return _is_header(line)

    field, word, rows = read_fields(
        source, width, range(1, 7), words=[0], is_header=is_header, separators=","
    )
    plausible.require_uncertainties(rows, [field[4], field[5], field[6]])
    date = word[0].str.split_exact("-", 2).struct.unnest().cast(pl.Float64, strict=False)
    noon = timescales.calendar(*date.to_numpy().T) + timescales.DAY // 2
    return Records(
        rows=rows,
        format="pbo",
        time=timescales.as_written(noon, rows, options),
        frame="local",
        coordinates=np.column_stack([field[2], field[1], field[3]]) * 1e-3,
        covariance=from_correlations([field[i] * 1e-3 for i in (5, 4, 6)], {}),
        datum=tuple(datum),
    )
