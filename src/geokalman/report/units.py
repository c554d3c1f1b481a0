"""Quantities and times, as people read them."""

import math

import numpy as np

from geokalman._typing import Times
from geokalman._units import ANGLES, DURATIONS, Z95
from geokalman.stats.sampling import seconds_between


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def format_length(metres: float) -> str:
    """Three digits in millimetres, and whole millimetres from a metre up. Under 0.1 µm it is zero."""
    if abs(metres) >= 0.9995:
        return f"{metres:.3f} m"
    return f"{_three_digits(0 if abs(metres) < 1e-7 else metres * 1e3)} mm"


def format_duration(seconds: float) -> str:
    """In the largest unit of which it holds two."""
    unit = next((unit for unit in ("yr", "d", "h", "min") if abs(seconds) >= 2 * DURATIONS[unit]), "s")
    return f"{_three_digits(seconds / DURATIONS[unit])} {unit}"


def format_angle(radians: float) -> str:
    return f"{radians / ANGLES['arcsec']:.1f}″"


def format_speed(speed: float, limit: float | None = None) -> str:
    """In the unit of time in which its limit is the shortest number, as it was probably typed."""
    typed = speed if limit is None else limit
    unit = min(("d", "h", "min", "s", "w", "yr"), key=lambda u: len(f"{typed * 1e3 * DURATIONS[u]:.6g}"))
    return f"{format_length(speed * DURATIONS[unit])}/{unit}"


def with_band(metres: float | None, std: float | None, per: str = "") -> str:
    """A length with its 95 % band, in millimetres to two digits of the band. `per` follows the unit."""
    if metres is None or std is None or not math.isfinite(metres + std):
        return "undetermined"
    half = 1e3 * Z95 * std
    decimals = min(max(1 - math.floor(math.log10(half)), 0), 6) if half > 0 else 3
    return f"{1e3 * metres:+z.{decimals}f} ± {half:.{decimals}f} mm{per}"


def speed_with_band(speed: float, std: float, duration: float) -> str:
    """In the unit of time that suits a movement of this duration."""
    unit = next((unit for unit in ("yr", "d", "h", "min") if duration >= 0.5 * DURATIONS[unit]), "s")
    return with_band(speed * DURATIONS[unit], std * DURATIONS[unit], f"/{unit}")


def iso_time(time: np.datetime64) -> str:
    """ISO 8601 in UTC, with no more decimals than the time has."""
    return np.datetime_as_string(time.astype("datetime64[ns]")).rstrip("0").rstrip(".") + "Z"


def iso_day(time: np.datetime64) -> str:
    return str(time.astype("datetime64[D]"))


def format_span(time: Times) -> str:
    """From the earliest of these times to the latest."""
    first, last = time.min(), time.max()
    return f"{iso_time(first)} to {iso_time(last)} ({format_duration(seconds_between(first, last))})"
