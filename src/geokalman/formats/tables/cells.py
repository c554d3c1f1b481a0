"""The cells of a table, as people and spreadsheets spell them."""

import re

import numpy as np
import polars as pl

from geokalman._typing import Booleans, Floats
from geokalman.formats.geodesy import sexagesimal

# These patterns serve both Python's and Polars' regular expressions.
MISSING = r"(?i)^(?:|[-–—?*.]+|[-+]?nan|n/?a|n\.a\.|nat|null|none|#[a-z/0]+[!?]?)$"
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{MONTHS})[a-z]*"
DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ]) ?(?P<b>\d{{1,2}}|{_MONTH})"
    rf"[-/., ] ?(?P<c>\d{{4}}|\d{{1,2}})\.?"
)
CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d{1,2})(?::(?P<second>\d{1,2}(?:[.,]\d*)?))? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>(?:utc|gmt)?[-+]\d{1,2}(?::?\d\d)?|[a-z]{1,4})?"
)
COMPACT = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
_SEXAGESIMAL = (
    r"(?i)^(?P<before>[nsew])? *(?P<degrees>[-+]?\d+(?:\.\d+)?) *[°º:d -] *"
    r"""(?:(?P<minutes>\d+(?:\.\d+)?) *['′’:m -]? *(?:(?P<seconds>\d+(?:\.\d+)?) *(?:"|″|”|'')?)?)?"""
    r" *(?P<after>[nsew])?$"
)

_KINDS = {
    "missing": re.compile(MISSING),
    "datetime": re.compile(rf"(?:{DATE}[t ,_-]+{CLOCK}|{COMPACT}[t_ ]?\d{{6}}(?:\.\d+)?z?)$"),
    "number": re.compile(
        r"[-+−]?(?:\d*[.,]?\d+|\d+\.|\d{1,3}(?:[,'’\xa0\u202f ]\d{3})+\.\d+"
        r"|\d{1,3}(?:[.'’\xa0\u202f ]\d{3})+,\d+)"
        r"(?:e[-+]?\d+)?$"
    ),
    "date": re.compile(rf"(?!\d+[ .]\d+ \d+$|\d+ \d+\.\d+$){DATE}$|\d{{4}}-\d\d$"),
    "clock": re.compile(f"{CLOCK}$"),
    "angle": re.compile(r"""[nsew]? *[-+]?\d+[\d.,]* *[°º][\d.,'′’"″” ]*[nsew]?$"""),
}
TIME_KINDS = ("datetime", "date", "clock")
_GROUPED = r"^[-+]?[1-9]\d{0,2},\d{3}$"
_LARGEST = 1e19


def kind_of(cell: str) -> str:
    """What a cell holds: missing, datetime, number, date, clock, angle or text."""
    cell = cell.strip().lower()[:80]
    return next((kind for kind, pattern in _KINDS.items() if pattern.match(cell)), "text")


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a time or an angle."""
    return kind_of(cell) not in ("missing", "text")


def is_missing(cells: pl.Series) -> Booleans:
    """Which cells are empty, or hold a mark for nothing such as `---`."""
    return cells.str.contains(MISSING).fill_null(True).to_numpy()


def has_unclear_commas(cells: pl.Series) -> Booleans:
    """The cells such as 1,234, if nothing else in the column tells a decimal comma from a thousands mark."""
    grouped = cells.str.contains(_GROUPED).fill_null(False)
    return (grouped & (cells.str.contains(",", literal=True) == grouped).all()).to_numpy()


def to_numbers(cells: pl.Series) -> Floats:
    """Numbers with a decimal point or comma, and with or without thousands marks; NaN for anything else."""
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        cells = cells.str.replace("−", "-").str.replace_all(r"(\d)['’\xa0\u202f ](\d{3})", "${1}${2}")
        cells = cells.str.replace_all(r"(\d{3})['’\xa0\u202f ](\d{3})", "${1}${2}")
        points = cells.str.contains(r"^[-+]?\d{1,3}(,\d{3})+\.\d*$")
        commas = cells.str.contains(r"^[-+]?\d{1,3}(\.\d{3})+,\d*$")
        if points.any():
            cells = cells.str.replace_all(r",(\d{3})", "${1}")
        elif commas.any():
            cells = cells.str.replace_all(r"\.(\d{3})", "${1}").str.replace(",", ".", literal=True)
        else:
            cells = cells.str.replace(",", ".", literal=True)
        numbers = cells.cast(pl.Float64, strict=False)
    values = numbers.to_numpy()
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def to_degrees(cells: pl.Series) -> Floats:
    """Angles such as `-0° 30' 15.2"`, `47 30 15 N`, `12:30:15` or `47.5°`; NaN for anything else."""
    text = cells.str.replace_all(",", ".", literal=True).str.replace("−", "-")
    parts = text.str.replace(r"(?i)^([nsew]? *[-+]?[\d.]+) *([nsew]?)$", "${1}°${2}").str.extract_groups(
        _SEXAGESIMAL
    )
    degrees, minutes, seconds = (
        parts.struct.field(name).cast(pl.Float64, strict=False).to_numpy()
        for name in ("degrees", "minutes", "seconds")
    )
    angle = sexagesimal(degrees, np.nan_to_num(minutes), np.nan_to_num(seconds))
    angle = np.where(
        text.str.ends_with("-").fill_null(False).to_numpy(), np.nan, angle
    )  # a sign, not a separator
    negative = text.str.contains(r"(?i)^[sw]|[sw]$").fill_null(False).to_numpy()
    return np.where(negative, -np.abs(angle), angle)


def unpack_degrees(packed: Floats) -> Floats:
    """Degrees from the surveyor's ddd.mmss."""
    degrees, rest = np.divmod(np.round(np.abs(packed) * 1e4, 6), 1e4)
    return np.copysign(sexagesimal(degrees, *np.divmod(rest, 100)), packed)
