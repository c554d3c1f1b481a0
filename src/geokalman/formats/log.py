"""The account of a reading: which rows were dropped and why, and what was assumed."""

from dataclasses import dataclass, field

import numpy as np

from geokalman._typing import Booleans, Integers
from geokalman.errors import InputError
from geokalman.formats.source import Source

CUT_SHORT = "last line cut short"
UNREADABLE = "unreadable row"
BAD_TIME = "unreadable time"
NO_POSITION = "no position"

UNDATED, NEW_YEAR = "undated", "new year"  # the codes of remarks on where the dates come from


@dataclass
class Log:
    """Notes and counts of dropped rows, gathered over one or more files."""

    remarks: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)
    codes: dict[str, str] = field(default_factory=dict)  # by remark, of those that a program acts on

    def note(self, sentence: str, code: str | None = None) -> None:
        """Tell the user something, once."""
        if code:
            self.codes[sentence] = code
        if sentence not in self.remarks:
            self.remarks.append(sentence)

    def drop(self, reason: str, count: int, place: str) -> None:
        """Count dropped rows; `place` says where the first of them is."""
        if count:
            self.dropped[reason] = self.dropped.get(reason, 0) + count
            self.places.setdefault(reason, place)

    def add(self, other: "Log") -> None:
        """Take over another log's entries."""
        for sentence in other.remarks:
            self.note(sentence, other.codes.get(sentence))
        for reason, count in other.dropped.items():
            self.drop(reason, count, other.places[reason])

    def losses(self) -> list[str]:
        """A sentence for each reason for which rows were dropped."""
        return [
            f"Dropped {count:,} rows: {reason} (first at {self.places[reason]})."
            if count > 1
            else f"Dropped 1 row: {reason} ({self.places[reason]})."
            for reason, count in self.dropped.items()
        ]

    def notes(self) -> tuple[str, ...]:
        """All that the user should be told."""
        return (*self.remarks, *self.losses())


class NoRowsError(InputError):
    """A file of a known format holds no usable row, as a log does before its first fix."""


class Rows:
    """The rows of one file as a parser sifts them. A row is counted under the first reason that drops it."""

    def __init__(self, source: Source, lines: Integers) -> None:
        self.source = source
        self.lines = lines
        self.keep: Booleans = np.ones(len(lines), dtype=bool)
        self.log = Log()

    def __len__(self) -> int:
        return len(self.lines)

    def skip(self, rows: Booleans) -> None:
        """Leave out lines that are not data, such as comments, without counting them."""
        self.keep &= ~rows

    def drop(self, rows: Booleans, reason: str) -> None:
        """Leave out rows of data, and count them."""
        rows = rows & self.keep
        if rows.any():
            self.log.drop(reason, int(rows.sum()), f"line {self.lines[rows.argmax()]} of {self.source.name}")
            self.keep &= ~rows

    def compact(self) -> Booleans:
        """Forget the rows left out so far, and return the mask of those that stay."""
        keep = self.keep
        self.lines, self.keep = self.lines[keep], keep[keep]
        return keep

    def error(self, rows: Booleans, message: str) -> InputError:
        """An error that names the first of these rows."""
        return self.source.error(message, int(self.lines[rows.argmax()]))

    def require_some(self) -> None:
        """Refuse a file of which nothing is left."""
        if not self.keep.any():
            raise NoRowsError(" ".join([f"{self.source.name}: no usable row of data.", *self.log.losses()]))
