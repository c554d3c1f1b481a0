"""The daily `.tenv3` and `.tenv` series of the Nevada Geodetic Laboratory."""

import re

import numpy as np

from geokalman.formats import timescales
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import Records, from_correlations
from geokalman.formats.source import Source

_ROW = re.compile(r"\s*\S+\s+\d\d[A-Z]{3}\d\d\s+\d{4}\.\d+\s+\d{5}\s")
_TENV_WIDTHS = (16, 17)


def recognise(source: Source) -> bool:
    """By rows that begin with a station, a date such as 95MAY18, a decimal year and a day number."""
    return any(_ROW.match(line) for line in source.head[:20])


def parse(source: Source, options: Options) -> Records:
    """Read east, north and up. A daily solution is stamped at noon, the middle of its data."""
    width = usual_width(source, _ROW)
    tenv = width in _TENV_WIDTHS
    sigma = width - 6 if tenv else 14
    field, word, rows = read_fields(
        source, width, [3, *range(6, sigma + 6)], words=[0], is_header=lambda line: "YYMMMDD" in line
    )
    if tenv:
        coordinates, datum = [field[6], field[7], field[8]], ""
    else:
        coordinates, datum = [field[i] + field[i + 1] for i in (7, 9, 11)], f"meridian {field[6][0]}"
        station = word[0].to_numpy()
        moved = (np.diff(field[6], prepend=field[6][0]) != 0) & (station == np.roll(station, 1))
        if moved.any():
            raise rows.error(moved, "the reference meridian changes, and east with it. Split the file here.")
    correlations = {(0, 1): field[sigma + 3], (0, 2): field[sigma + 4], (1, 2): field[sigma + 5]}
    several = word[0].n_unique() > 1
    return Records(
        rows=rows,
        format="ngl",
        time=timescales.from_mjd(field[3] + 0.5),
        frame="local",
        coordinates=np.column_stack(coordinates),
        covariance=from_correlations([field[sigma + i] for i in range(3)], correlations),
        targets=word[0].to_numpy().astype(str) if several else None,
        station="" if several else word[0][0],
        datum="" if several else datum,
    )
