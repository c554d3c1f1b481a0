"""The influences file: bounds on systematic errors, in TOML."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from geokalman._units import parse_angle, parse_duration, parse_length, parse_speed
from geokalman.errors import InputError
from geokalman.formats.source import PathLike
from geokalman.formats.stored.toml import check_keys, load_toml

_KINDS: dict[str, Callable[[str], float]] = {
    "length": parse_length,
    "speed": parse_speed,
    "duration": parse_duration,
    "angle": parse_angle,
}
_KEYS = ("name", "radius", "on", "persistent", "period")
_TACHEOMETER = {
    "temperature": "°C",
    "pressure": "hPa",
    "visual_axis": "angle",
    "collimation": "angle",
    "vertical_axis": "angle",
    "time_step": "duration",
}
_EXAMPLE = '[[influence]] with name = "antenna" and radius = "2mm" on the next lines'


@dataclass(frozen=True)
class Factor:
    """One entry. The unit of its radius decides what it is: an offset, a drift, a timing or an angle error."""

    name: str
    radius: float  # in metres, seconds and radians; of the air, in °C and hPa
    written: str  # the radius as the file has it
    kind: str  # "length", "speed", "duration", "angle", or "tacheometer" for an entry of that table
    persistent: bool
    on: tuple[str, ...] = ()  # none: all that it can act on
    period: float | None = None


@dataclass(frozen=True)
class Budget:
    path: str
    factors: tuple[Factor, ...]


def read_budget(path: PathLike) -> Budget:
    table = load_toml(path, keys=("influence", "tacheometer"))
    entries, instrument = table.get("influence", []), table.get("tacheometer", {})
    entries = [entries] if isinstance(entries, dict) else entries
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{path}: write each influence as {_EXAMPLE}.")
    if not isinstance(instrument, dict):
        raise InputError(f'{path}: write [tacheometer] once, with lines such as collimation = "0.1mgon".')
    factors = [_factor(entry, f"{path}, influence {number}") for number, entry in enumerate(entries, 1)]
    check_keys(instrument, _TACHEOMETER, f"{path}, [tacheometer]")
    factors += [_of_tacheometer(name, value, f"{path}, {name}") for name, value in instrument.items()]
    if not factors:
        raise InputError(f"{path} holds no influence. Write {_EXAMPLE}.")
    names = [factor.name for factor in factors]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{path}: two influences are named {name!r}. Give each its own name.")
    return Budget(str(path), tuple(factors))


def _quantity(value: Any, kinds: tuple[str, ...], where: str, example: str) -> tuple[float, str]:
    for kind in kinds if isinstance(value, str) or (type(value) in (int, float) and value == 0) else ():
        try:
            number = _KINDS[kind](value)
        except InputError:
            continue
        if number < 0:
            raise InputError(f"{where} is negative: {value}. Leave out the sign.")
        return number, kind
    raise InputError(f"{where} must be a number with its unit, in quotes, such as {example}; not {value!r}.")


def _factor(entry: Mapping[str, Any], where: str) -> Factor:
    check_keys(entry, _KEYS, where)
    name = entry.get("name")
    if not isinstance(name, str) or not name.strip():
        raise InputError(f'{where} needs a name, such as name = "antenna".')
    where = f"{where} ({name})"
    if "radius" not in entry:
        raise InputError(f'{where} needs a radius, such as radius = "2mm".')
    examples = '"2mm", "1mm/yr", "3s" or "0.5mgon"'
    radius, kind = _quantity(entry["radius"], tuple(_KINDS), f"{where}: the radius", examples)

    on = entry.get("on", ())
    on = [on] if isinstance(on, str) else on
    if "on" in entry and not (isinstance(on, list) and on and all(isinstance(item, str) for item in on)):
        raise InputError(f'{where}: on must name channels, such as "up" or ["east", "north"].')
    if on and kind == "duration":
        raise InputError(f"{where}: a timing error acts on all channels. Leave out on.")

    persistent, period = entry.get("persistent", kind != "duration"), None
    if not isinstance(persistent, bool):
        raise InputError(f"{where}: persistent must be true or false, without quotes.")
    if "period" in entry:
        period = _quantity(entry["period"], ("duration",), f"{where}: the period", '"1d"')[0]
        if not period or kind not in ("length", "angle"):
            raise InputError(
                f"{where}: a cycle needs a period above zero, and a length or an angle as its radius."
            )
    if not persistent and (period or kind == "speed"):
        raise InputError(f"{where}: a cycle or a drift is persistent. Leave out persistent = false.")
    channels = tuple(dict.fromkeys(item.strip() for item in on))
    return Factor(name.strip(), radius, str(entry["radius"]).strip(), kind, persistent, channels, period)


def _of_tacheometer(name: str, value: Any, where: str) -> Factor:
    kind = _TACHEOMETER[name]
    if kind in _KINDS:
        radius = _quantity(value, (kind,), where, '"0.1mgon"' if kind == "angle" else '"3s"')[0]
        timing = kind == "duration"
        return Factor(name, radius, str(value).strip(), kind if timing else "tacheometer", not timing)
    if type(value) not in (int, float) or not 0 <= value < math.inf:
        raise InputError(
            f"{where} must be a number of {kind} that is not negative, without quotes; not {value!r}."
        )
    return Factor(name, float(value), f"{value:g} {kind}", "tacheometer", True)
