"""The base of each job's settings class.

A field says once what an option is. Its check, its command-line flag, its key in a settings file and its entry in
summary.json follow from that. Settings modules import nothing heavy, so that `geokalman --help` stays quick.
"""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import Enum
from numbers import Real
from os import PathLike
from typing import Any, Self

from geokalman._checks import check_choice, whole_number
from geokalman.errors import InputError


class Kind(Enum):
    TEXT = "text"
    FILE = "file"
    NAMES = "names"
    FLAG = "flag"
    COUNT = "count"
    NUMBER = "number"
    DURATION = "duration"
    LENGTH = "length"
    SPEED = "speed"
    ANGLE = "angle"


UNIT_SUFFIXES = {Kind.SPEED: "_m_per_s", Kind.DURATION: "_s", Kind.LENGTH: "_m", Kind.ANGLE: "_rad"}


@dataclass(frozen=True)
class Option:
    kind: Kind
    help: str  # empty for an option that only Python has
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    least: float | None = None  # the lowest value that is allowed; by default a number must be positive
    most: float = math.inf

    def checked(self, name: str, value: Any) -> Any:
        """The value in its one form inside the program."""
        if self.choices:
            return check_choice(name, value, self.choices)
        if self.kind is Kind.NAMES:
            names = value.split(",") if isinstance(value, str) else value or ()
            return tuple(filter(None, (unicodedata.normalize("NFC", str(each).strip()) for each in names)))
        if value is None or self.kind in (Kind.TEXT, Kind.FILE):
            return value
        if self.kind is Kind.FLAG:
            return bool(value)
        if self.kind is Kind.COUNT:
            value = whole_number(value, name, 1 if self.least is None else int(self.least))
        else:
            value = self._number(name, value)
        if value > self.most:
            raise InputError(f"{flag(name)} can be at most {self.most:g}, not {value!r}.")
        return value

    def _number(self, name: str, value: Any) -> float:
        finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if finite and (value > 0 if self.least is None else value >= self.least):
            return float(value)
        if self.least is not None:
            raise InputError(
                f"{flag(name)} must be {'zero or positive' if self.least == 0 else 'finite'}, not {value!r}."
            )
        raise InputError(
            f"{flag(name)} must be positive, not {value!r}. "
            f"In Python, {name} is a positive {self.kind.value} in SI units."
        )


def option(default: Any, kind: Kind, help: str = "", metavar: str | None = None, **limits: Any) -> Any:
    """A field of a settings class."""
    return field(default=default, metadata={"option": Option(kind, help, metavar, **limits)})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Lengths are in metres, durations in seconds and angles in radians."""

    reading: Mapping[str, Any] = field(default_factory=dict)  # the options of `read` or `read_shots`

    def __post_init__(self) -> None:
        for name, each in self.options().items():
            object.__setattr__(self, name, each.checked(name, getattr(self, name)))

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls) if each.metadata}

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """The settings among a job's arguments, or among the settings of a larger job."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments})

    def described(self) -> dict[str, Any]:
        """For summary.json and the report. Each key ends in its unit."""
        described = {}
        for name, each in self.options().items():
            value = getattr(self, name)
            if each.kind is Kind.FILE and not isinstance(value, str | PathLike | None):
                value = getattr(value, "name", None) or repr(value)  # it was given as an object
            if each.help:
                described[name + UNIT_SUFFIXES.get(each.kind, "")] = value
        return described | dict(self.reading)
