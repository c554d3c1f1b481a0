"""The daily `.tenv3` and `.tenv` series of the Nevada Geodetic Laboratory."""

import re

import numpy as np
import polars as pl

from geokalman._typing import Floats
from geokalman.formats import plausible, timescales
from geokalman.formats.datum import Trait
from geokalman.formats.fields import first_rows, read_fields
from geokalman.formats.log import Rows
from geokalman.formats.options import Options
from geokalman.formats.records import Records, from_correlations, named_points
from geokalman.formats.source import Source

_ROW = re.compile(r"\s*\S+\s+\d\d[A-Z]{3}\d\d\s+\d{4}\.\d+\s+\d{5}\s")
_LABEL_LINE = re.compile(r"\s_*(e0|n0)\(m\)\s")
_MERIDIAN = re.compile(r"-?\d{1,3}\.\d")
_TENV3_LABELS = (
    "site YYMMMDD yyyy.yyyy MJD week d reflon e0(m) east(m) n0(m) north(m) u0(m) up(m) ant(m) "
    "sig_e(m) sig_n(m) sig_u(m) corr_en corr_eu corr_nu"
)
_TENV3_WIDTHS = (20, 23)  # the longer ends in latitude, longitude and height
_HIGHEST_ANTENNA = 100.0  # metres


def recognise(source: Source) -> bool:
    """By the label line, or by rows that begin with a station, a date such as 95MAY18 and two more forms of it."""
    return any(_ROW.match(line) or _LABEL_LINE.search(line) for line in source.head[:20])


def parse(source: Source, options: Options) -> Records:
    """Read east, north and up. A daily solution is stamped at noon, the middle of its data."""
    sample = first_rows(source, _ROW)
    width = len(sample[0])
    # Older .tenv files count from the first position. All others count from a meridian, in column 7.
    has_meridian = width > 6 and 2 * sum(bool(_MERIDIAN.fullmatch(row[6])) for row in sample) > len(sample)
    plausible.require_width(source, width, (17, *_TENV3_WIDTHS) if has_meridian else (16,))
    tenv3 = width in _TENV3_WIDTHS
    antenna = 13 if tenv3 else width - 7

    def is_header(line: str) -> bool:
        if tenv3 and _LABEL_LINE.search(line):
            plausible.require_labels(source, line, _TENV3_LABELS)
        return "YYMMMDD" in line

    field, word, rows = read_fields(source, width, range(2, antenna + 7), words=[0], is_header=is_header)
    time = timescales.from_mjd(field[3] + 0.5)
    sigmas, (east_north, east_up, north_up) = ([field[antenna + k + i] for i in range(3)] for k in (1, 4))
    plausible.require_range(
        rows, [field[2] - (field[3] - 51544) / 365.25], 1999.9, 2000.1, "the decimal year"
    )
    plausible.require_range(rows, [field[4] - (field[3] - 44244) // 7], -1, 1, "the GPS week")
    plausible.require_whole(rows, [field[5]], 0, 6, "the day of the week")
    plausible.require_range(rows, [field[antenna]], -_HIGHEST_ANTENNA, _HIGHEST_ANTENNA, "an antenna height")
    plausible.require_uncertainties(rows, sigmas, [east_north, east_up, north_up])
    if tenv3:
        plausible.require_whole(rows, [field[7], field[9], field[11]], -2e7, 2e7, "whole metres")
        coordinates = [field[i] + field[i + 1] for i in (7, 9, 11)]
    else:
        coordinates = [field[i] for i in range(antenna - 3, antenna)]
    if has_meridian:
        # The meridian is the nearest tenth of a degree, which is at most 5.6 km away.
        plausible.require_range(rows, coordinates[:1], -2e4, 2e4, "the distance from the meridian")
        plausible.require_range(rows, coordinates[2:], -1e3, 1e4, "a height")
    targets, station = named_points(word[0], rows)
    return Records(
        rows=rows,
        format="ngl",
        time=timescales.as_written(time, rows, options),
        frame="local",
        coordinates=np.column_stack(coordinates),
        covariance=from_correlations(sigmas, {(0, 1): east_north, (0, 2): east_up, (1, 2): north_up}),
        targets=targets,
        datum=(*station, *_zeros(word[0], field[6] if has_meridian else None, rows)),
    )


def _zeros(stations: pl.Series, meridians: Floats | None, rows: Rows) -> list[Trait]:
    """What the east of each station counts from."""
    if meridians is None:
        return [
            Trait(f"{name} counted from", "its first position")
            for name in stations.unique(maintain_order=True)
        ]
    pairs = pl.DataFrame({"station": stations, "meridian": meridians}).filter(pl.Series(rows.keep))
    return [
        Trait(f"{name} counted from", f"the meridian {meridian}")
        for name, meridian in pairs.unique(maintain_order=True).rows()
    ]
