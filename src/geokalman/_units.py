"""Quantities with units, as people type them. Inside, all is metres, seconds and radians."""

import math
import re
from collections.abc import Mapping

from geokalman.errors import InputError

DAY = 86400.0
YEAR = 365.25 * DAY
Z95 = 1.959963984540054  # the half width of a 95 % band, in standard deviations

LENGTHS = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "um": 1e-6, "ft": 0.3048, "usft": 1200 / 3937}
DURATIONS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": DAY, "w": 7 * DAY, "yr": YEAR}
ANGLES = {
    "gon": math.pi / 200,
    "mgon": math.pi / 200e3,
    "cc": math.pi / 200e4,
    "deg": math.pi / 180,
    "arcsec": math.pi / 648e3,
    "rad": 1.0,
    "mrad": 1e-3,
    "urad": 1e-6,
    "mil": math.pi / 3200,
}

_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "m": "metre metres meter meters",
        "mm": "millimetre millimetres millimeter millimeters",
        "cm": "centimetre centimetres centimeter centimeters",
        "um": "µm μm",
        "ft": "foot feet",
        "usft": "ftus",
        "s": "sec secs second seconds",
        "min": "mins minute minutes",
        "h": "hr hrs hour hours",
        "d": "day days",
        "w": "week weeks",
        "yr": "y a year years",
        "gon": "gons grad grads",
        "deg": "° º degree degrees",
        "arcsec": '" ″',
        "rad": "radian radians",
        "urad": "µrad μrad",
    }.items()
    for spelling in spellings.split()
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def unit_symbol(spelling: str) -> str:
    """The key under which the tables above list a unit: `Metres` gives `m`."""
    spelling = spelling.strip().lower()
    return _SPELLINGS.get(spelling, spelling)


def _parse(text: str, units: Mapping[str, float], kind: str, example: str, listed: str = "") -> float:
    if match := _QUANTITY.fullmatch(str(text)):
        value = float(match[1])
        unit = "/".join(unit_symbol(part) for part in match[2].split("/"))
        if unit in units and math.isfinite(value * units[unit]):
            return value * units[unit]
        if value == 0 and not unit:
            return 0.0
    raise InputError(
        f"{text!r} is not {kind}. Write a number and a unit, such as {example} "
        f"(units: {listed or ', '.join(units)})."
    )


def parse_duration(text: str) -> float:
    """Seconds in a duration such as `6d`."""
    return _parse(text, DURATIONS, "a duration", "6d or 30min")


def parse_length(text: str) -> float:
    """Metres in a length such as `5mm`."""
    return _parse(text, LENGTHS, "a length", "5mm")


def parse_angle(text: str) -> float:
    """Radians in an angle such as `0.5mgon`."""
    return _parse(text, ANGLES, "an angle", "0.5mgon or 1arcsec")


def parse_speed(text: str) -> float:
    """Metres per second in a speed such as `2mm/d`."""
    speeds = {
        f"{a}/{b}": metres / seconds for a, metres in LENGTHS.items() for b, seconds in DURATIONS.items()
    }
    return _parse(text, speeds, "a speed", "2mm/d", "a length over a duration")
