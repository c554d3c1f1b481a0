"""What a report and a plot are made of. All strings are plain text, and are never read as markup."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from geokalman._typing import Booleans, Floats


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    links: Sequence[str | None] = ()  # per row: a relative path that its first cell leads to

    def lines(self) -> list[str]:
        """Aligned columns, for the terminal."""
        rows = [self.header, *self.rows]
        widths = [max(len(row[i]) for row in rows) for i in range(len(self.header))]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


@dataclass(frozen=True)
class Picture:
    png: bytes
    description: str


@dataclass(frozen=True)
class Section:
    heading: str
    parts: Sequence[str | Table | Picture]


@dataclass(frozen=True)
class Page:
    """A report: the verdict first, then its grounds."""

    title: str
    subtitle: str
    verdict: str
    tone: Literal["still", "moved", "unsure"]
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()


@dataclass(frozen=True)
class Panel:
    """One series over time, in metres. The plot shows it multiplied by `scale`."""

    label: str  # with the unit, as in "East (mm)"
    time: Any  # datetime64 or seconds
    estimate: Floats | None = None
    std: Floats | None = None  # drawn as the 95 % band
    radius: Floats | None = None  # of the imprecision, drawn outside that band
    observed: Floats | None = None
    rejected: Booleans | None = None
    truth: Floats | None = None
    steps: Sequence[Any] = ()  # times
    others: Sequence[tuple[str, Floats]] = ()  # further named lines
    scale: float = 1000.0
    estimate_label: str = "estimate"
