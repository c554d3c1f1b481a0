"""The five-minute `.kenv` series of the Nevada Geodetic Laboratory."""

import re

import numpy as np

from geokalman.formats import plausible, timescales
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import Records, from_correlations, named_points
from geokalman.formats.source import Source

_ROW = re.compile(r"\s*\S+\s+-?\d{6,10}\s+\d{5}\s+(19|20)\d\d\s+\d\d?\s+\d\d?\s+\d{1,3}\s+\d{1,5}\s")
_LABELS = (
    "site sec-J2000 MJD year mm dd doy s-day e-ref(m) n-ref(m) v-ref(m) e-mean(m) n-mean(m) v-mean(m) "
    "sig_e(m) sig_n(m) sig_v(m)"
)
_WIDTH = 17


def recognise(source: Source) -> bool:
    """By the label line, or by rows that begin with a station and the time in three forms."""
    return any(_is_label_line(line) or _ROW.match(line) for line in source.head[:20])


def parse(source: Source, options: Options) -> Records:
    """Read the offsets from the reference position. Those from the daily mean jump at midnight."""

    def is_header(line: str) -> bool:
        if _is_label_line(line):
            plausible.require_labels(source, line, _LABELS)
        return _is_label_line(line)

    plausible.require_width(source, usual_width(source, _ROW), [_WIDTH])
    field, word, rows = read_fields(
        source, _WIDTH, [1, 2, 7, 8, 9, 10, 14, 15, 16], words=[0], is_header=is_header
    )
    time = timescales.J2000 + timescales.duration(field[1])
    plausible.require_same_time(rows, time, timescales.from_mjd(field[2] + field[7] / 86400), seconds=1)
    sigmas = [field[14], field[15], field[16]]
    plausible.require_uncertainties(rows, sigmas)
    targets, station = named_points(word[0], rows)
    return Records(
        rows=rows,
        format="kenv",
        time=timescales.to_utc(time, rows, options, stated="GPST"),
        frame="local",
        coordinates=np.column_stack([field[8], field[9], field[10]]),
        covariance=from_correlations(sigmas, {}),
        targets=targets,
        datum=station,
    )


def _is_label_line(line: str) -> bool:
    return "sec-J2000" in line.split()
