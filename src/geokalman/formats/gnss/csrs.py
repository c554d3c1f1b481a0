"""The `.pos` files of CSRS-PPP, Natural Resources Canada's positioning service."""

import re

import polars as pl

from geokalman.formats import plausible, timescales
from geokalman.formats.datum import ELLIPSOIDAL, FRAME, STATION, Trait, header_traits
from geokalman.formats.fields import read_fields
from geokalman.formats.geodesy import sexagesimal, to_ecef
from geokalman.formats.log import FORWARD_PASS
from geokalman.formats.options import Options
from geokalman.formats.records import STATIC_MODE, Records, covariance_matrices
from geokalman.formats.source import Source

_LABELS = re.compile(r"\s*DIR\s+FRAME\s")
_POSITION = ("LATDD", "LATMN", "LATSS", "LONDD", "LONMN", "LONSS", "HGT(m)")
_OLD_LABELS = {
    f"{axis}({part})": axis + new
    for axis in ("LAT", "LON")
    for part, new in zip("dms", ("DD", "MN", "SS"), strict=True)
}
# The uncertainties of east, north and up, and how many standard deviations they span.
_SIGMAS: dict[tuple[str, ...], float] = {
    ("SDLON(95%)", "SDLAT(95%)", "SDHGT(95%)"): 1.96,
    ("SLON(m)", "SLAT(m)", "SHGT(m)"): 1.0,
}


def recognise(source: Source) -> bool:
    """By the label line."""
    return any(_LABELS.match(line) for line in source.head[:100])


def parse(source: Source, options: Options) -> Records:
    """Read the absolute positions; the differences in the file refer to its own a priori position."""
    labels = next((line for line in source.head if _LABELS.match(line)), "").replace(":", " ").split()
    column = {_OLD_LABELS.get(label, label): index for index, label in enumerate(labels)}
    for label in ("FRAME", "STN", "YEAR-MM-DD", "HR", *_POSITION):
        if label not in column:
            raise source.error(f"the CSRS-PPP label line has no column {label}.")
    sigmas = next((names for names in _SIGMAS if all(name in column for name in names)), ())
    hour = column["HR"]
    datum = [ELLIPSOIDAL]

    def is_header(line: str) -> bool:
        if _LABELS.match(line) and line.replace(":", " ").split() != labels:
            raise source.error("the columns change inside the file. Split it, and give the parts together.")
        datum.extend(
            header_traits(line, {"epoch": r"^\s*NOTE.*positions.* (?:at the|to) epoch (of data|\d+\.\d\d)"})
        )
        return line.lstrip().startswith(("HDR", "NOTE", "DIR"))

    field, word, rows = read_fields(
        source,
        len(labels),
        [
            hour,
            hour + 1,
            hour + 2,
            *(column[label] for label in (*_POSITION, *sigmas)),
        ],
        words=[0, column["FRAME"], column["STN"], column["YEAR-MM-DD"]],
        is_header=is_header,
        separators=":",
    )
    if (word[0] == "SCA").any():
        rows.log.warn(STATIC_MODE)
        rows.drop((word[0] == "SCA").to_numpy(), "final static result")
    if (word[0] == "BWD").any():
        rows.drop((word[0] == "FWD").to_numpy(), FORWARD_PASS)
    date = word[column["YEAR-MM-DD"]].str.split_exact("-", 2).struct.unnest().cast(pl.Float64, strict=False)
    seconds = timescales.clock(field[hour], field[hour + 1], field[hour + 2])
    time = timescales.calendar(*date.to_numpy().T) + timescales.duration(seconds)
    position = [field[column[label]] for label in _POSITION]
    plausible.require_whole(rows, position[:1], -90, 90, "the degrees of a latitude")
    plausible.require_whole(rows, position[3:4], -360, 360, "the degrees of a longitude")
    plausible.require_whole(rows, [position[1], position[4]], -60, 60, "the minutes of an angle")
    plausible.require_uncertainties(rows, [field[column[name]] for name in sigmas])
    for kind, label in ((FRAME, "FRAME"), (STATION, "STN")):
        values = word[column[label]].filter(pl.Series(rows.keep)).unique(maintain_order=True)
        datum += [Trait(kind, value) for value in values[:2]]
    covariance = None
    if sigmas:
        covariance = covariance_matrices(
            [(field[column[name]] / _SIGMAS[sigmas]) ** 2 for name in sigmas], {}
        )
    return Records(
        rows=rows,
        format="csrs",
        time=timescales.to_utc(time, rows, options),
        frame="ecef",
        coordinates=to_ecef(sexagesimal(*position[:3]), sexagesimal(*position[3:6]), position[6]),
        covariance=covariance,
        datum=tuple(datum),
    )
