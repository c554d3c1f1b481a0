"""Hector's `.mom` files: one component against the modified Julian date."""

import re

import numpy as np

from geokalman._units import DAY, LENGTHS
from geokalman.formats import timescales
from geokalman.formats.fields import read_fields, usual_width
from geokalman.formats.options import Options
from geokalman.formats.records import Records
from geokalman.formats.series import ListedRelaxation
from geokalman.formats.source import Source

_ROW = re.compile(r"\s*\d{5}(\.\d*)?(\s+[-+]?\.?\d[\d.eE+-]*){1,2}\s*$")
_KEYWORD = re.compile(r"\s*#\s*(sampling period|offset|exp|log|tanh)\s+(\d.*)", re.IGNORECASE)


def recognise(source: Source) -> bool:
    """By a header keyword, or by the file's ending where it has no header."""
    marked = any(map(_KEYWORD.match, source.head[:200])) or source.name.lower().endswith((".mom", ".mom.gz"))
    return marked and any(map(_ROW.match, source.head[:400]))


def parse(source: Source, options: Options) -> Records:
    """Read the observations, and the offsets and relaxations that the header lists."""
    field, _, rows = read_fields(
        source, usual_width(source, _ROW), [0, 1], is_header=lambda line: line.lstrip().startswith("#")
    )
    if options.unit is None:
        rows.log.note("A .mom file states no unit: millimetres are assumed. If that is wrong, give --unit.")
    rows.log.used.add("unit")
    offsets, transients = [], []
    for number, line in enumerate(source.head, start=1):
        if (match := _KEYWORD.match(line)) and (kind := match[1].lower()) != "sampling period":
            try:
                numbers = np.array(match[2].split()[: 1 if kind == "offset" else 2], dtype=float)
                time = timescales.from_mjd(numbers[:1])[0]
                if np.isnat(time):
                    raise ValueError
                if kind == "offset":
                    offsets.append(time)
                else:
                    transients.append(ListedRelaxation(kind, time, float(numbers[1]) * DAY))
            except (ValueError, IndexError):
                needs = "a modified Julian date" + ("" if kind == "offset" else " and a number of days")
                raise source.error(f"`{kind}` needs {needs}.", number) from None
    time = timescales.from_mjd(field[0])
    return Records(
        rows=rows,
        format="mom",
        time=timescales.as_written(time, rows, options),
        frame="local",
        coordinates=field[1][:, None] * LENGTHS[options.unit or "mm"],
        channels=("value",),
        offsets=tuple(offsets),
        transients=tuple(transients),
    )
