"""The limits on a point's displacement, from the options and from the file of limits for each point."""

import unicodedata
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from geokalman._options import flag
from geokalman._units import parse_length
from geokalman.errors import InputError

_PARTS = {
    "max_displacement": "whole",
    "max_horizontal": "horizontal",
    "max_vertical": "vertical",
    "warn_displacement": "whole",
}
_AXES = {"horizontal": ("east", "north", "x", "y"), "vertical": ("up", "z")}
LIMIT_NAMES = tuple(_PARTS)


class Limit(NamedTuple):
    name: str  # of its option
    size: float

    @property
    def part(self) -> str:
        return _PARTS[self.name]

    @property
    def warns(self) -> bool:
        """Whether it is the lower limit, which raises attention and never an alarm."""
        return self.name == "warn_displacement"

    def covers(self, axes: Sequence[str]) -> list[bool]:
        return [self.part == "whole" or axis in _AXES[self.part] for axis in axes]


def check_axes(limits: Sequence[Limit], axes: Sequence[str]) -> None:
    for limit in limits:
        if not any(limit.covers(axes)):
            raise InputError(
                f"{flag(limit.name)} needs a {limit.part} axis, and the input has only {', '.join(axes)}. "
                "Name the axes with --columns, or use --max-displacement."
            )


def check_order(sizes: Mapping[str, float | None], where: str = "") -> None:
    warning, limit = sizes.get("warn_displacement"), sizes.get("max_displacement")
    if warning and limit and warning >= limit:
        raise InputError(f"{where}--warn-displacement must be lower than --max-displacement.")


def read_limits(path: str | PathLike[str]) -> dict[str, dict[str, float]]:
    """A TOML file with a table for each point, whose keys are the options' names."""
    from geokalman.formats.stored.toml import check_keys, load_toml

    found = {}
    for point, entries in load_toml(Path(path)).items():
        where = f"{path}: {point}"
        if not isinstance(entries, dict):
            raise InputError(f'{where} must be a table: [{point}], and below it max_displacement = "10mm".')
        entries = {key.replace("-", "_"): value for key, value in entries.items()}
        check_keys(entries, LIMIT_NAMES, where)
        try:
            sizes = {key: parse_length(value) for key, value in entries.items()}
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
        if any(size <= 0 for size in sizes.values()):
            raise InputError(f"{where}: a limit must be positive.")
        check_order(sizes, f"{where}: ")
        found[unicodedata.normalize("NFC", point)] = sizes
    return found
