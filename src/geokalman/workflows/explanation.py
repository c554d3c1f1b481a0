"""What the daily model and the forces add to the result of one axis."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from geokalman._typing import Floats
from geokalman._units import Z95


@dataclass(frozen=True)
class Explanation:
    """Ready for the outputs of `run`."""

    finding: str | None = None  # stands for the usual sentence on the axis' movement
    assumption: str | None = None  # stands for the usual one
    responses: tuple[str, ...] = ()  # sentences on the forces; with them, the verdict is on what they leave
    warnings: tuple[str, ...] = ()
    rows: tuple[tuple[str, str], ...] = ()  # each estimate's name and value, for the page
    summary: Mapping[str, Any] = field(default_factory=dict)  # joins the axis' model in summary.json
    columns: Mapping[str, Floats] = field(default_factory=dict)  # by what follows the axis' name


def significant_digits(value: float, std: float, unit: str) -> str:
    """A value of any size with its 95 % band, to two digits of the band."""
    half = Z95 * std
    if not 0 < half < float("inf"):
        return "undetermined"
    decimals = max(0, 1 - int(f"{half:e}".split("e")[1]))
    return f"{value:+.{decimals}f} ± {half:.{decimals}f} {unit}"
