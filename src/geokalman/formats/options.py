"""The options that settle what a file leaves open."""

import datetime
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from geokalman._checks import nearest
from geokalman._units import ANGLES, LENGTHS, unit_symbol
from geokalman.errors import InputError

FORMATS = (
    *("rtklib", "nmea", "csrs", "pride", "gamit"),
    *("ngl", "kenv", "pbo", "jpl", "sopac", "geonet", "mom"),
    *("gsi", "table"),
)


@dataclass(frozen=True)
class Options:
    """Checked reading options. `read` describes them."""

    format: str | None = None
    columns: Sequence[str] | None = None
    target: str | None = None
    unit: str | None = None
    angle_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    date: datetime.date | None = None
    year: int | None = None
    encoding: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Check the options as a user gave them. None stands for an option that is not given."""
        names = [field.name for field in fields(cls)]
        for name in given.keys() - names:
            raise InputError(f"{name!r} is not a reading option. {nearest(name, names)}")
        return cls(**{name: _checked(name, value) for name, value in given.items() if value is not None})


def _checked(name: str, value: Any) -> Any:
    option = "--" + name.replace("_", "-")
    choices: dict[str, Sequence[str]] = {
        "format": FORMATS,
        "unit": list(LENGTHS),
        "angle_unit": [*ANGLES, "dms"],
        "date_order": ("dmy", "mdy", "ymd"),
    }
    if name in choices:
        choice = unit_symbol(str(value))
        if choice not in choices[name]:
            raise InputError(f"{option} cannot be {value!r}. Choose from: {', '.join(choices[name])}.")
        return choice
    if name == "columns":
        if isinstance(value, Mapping):
            value = [f"{role}={heading}" for role, heading in value.items()]
        return tuple(
            _name(item) for item in (value if isinstance(value, list | tuple) else str(value).split(","))
        )
    if name == "date":
        try:
            date = datetime.date.fromisoformat(str(value))
        except ValueError:
            raise InputError(f"{option} cannot be {value!r}. Write it as 2024-05-31.") from None
        _checked("year", date.year)
        return date
    if name == "year":
        if not (str(value).isdecimal() and 1800 <= int(value) <= 2200):
            raise InputError(f"The year cannot be {value}. Give all four digits, as in 2024.")
        return int(value)
    if name == "encoding":
        try:
            b"text".decode(str(value), errors="replace")
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding cannot be {value!r}. Give a name such as utf-8, cp1250, cp1251, gbk or shift_jis."
            ) from None
    return _name(value)


def _name(value: object) -> str:
    """Spelled as the names in a `Source` are."""
    return unicodedata.normalize("NFC", str(value).strip())
