"""The daily `.series` files of NASA's Jet Propulsion Laboratory."""

import re

import numpy as np

from geokalman.formats import plausible, timescales
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import RESIDUALS, Records, from_correlations
from geokalman.formats.source import Source
from geokalman.formats.tables.headings import names_columns

# A decimal year, east, north and up, their sigmas and correlations, seconds since 2000, and the date and time.
_ROW = re.compile(r"\s*\d{4}\.\d+(\s+\S+){7,11}\s+-?\d{4,10}\.\d+\s+(19|20)\d\d(\s+\d\d?){5}\s*$")
_WIDTH = 17


def recognise(source: Source) -> bool:
    """By its rows. The format has no labels, so a file that has some is a table."""
    return any(map(_ROW.match, source.head[:20])) and not any(map(names_columns, source.head[:20]))


def parse(source: Source, options: Options) -> Records:
    """Read east, north and up. The correlations are left out: published files have some beyond ±1."""
    plausible.require_width(source, usual_width(source, _ROW), [_WIDTH])
    field, _, rows = read_fields(
        source, _WIDTH, [*range(1, 7), *range(10, 17)], is_header=lambda line: line.lstrip().startswith("#")
    )
    time = timescales.J2000 + timescales.duration(field[10])
    plausible.require_same_time(rows, time, timescales.from_fields([field[i] for i in range(11, 17)]), 60)
    sigmas = [field[4], field[5], field[6]]
    plausible.require_uncertainties(rows, sigmas)
    if source.name.lower().removesuffix(".gz").endswith(".resid"):
        rows.log.warn(RESIDUALS.format(source.name))
    return Records(
        rows=rows,
        format="jpl",
        time=timescales.as_written(time, rows, options),
        frame="local",
        coordinates=np.column_stack([field[1], field[2], field[3]]),
        covariance=from_correlations(sigmas, {}),
    )
