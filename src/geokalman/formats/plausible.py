"""Checks that the columns of a fixed layout hold what they should.

A column that is added, missing or moved puts numbers of one kind in the place of another. If most rows fail a
check, the layout is not the one that the reader knows, and the file is refused. A few such rows are dropped.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np

from geokalman._typing import Booleans, Floats, Times
from geokalman.errors import InputError
from geokalman.formats.geodesy import to_ecef
from geokalman.formats.log import Rows
from geokalman.formats.source import Source

IMPLAUSIBLE = "a value that its column cannot hold"
LARGEST_SIGMA = 1e5  # metres


def unknown_layout(source: Source, reason: str, line: int | None = None) -> InputError:
    """The refusal of a file that is nearly of a known format."""
    return source.error(
        f"this layout is not known: {reason}. To read it as a table, give --format table and --columns.", line
    )


def require(rows: Rows, sound: Booleans, reason: str) -> None:
    """Drop the rows that are not sound, or refuse the file if they are half or more."""
    if sound.all():
        return
    wrong = ~sound & rows.keep
    if wrong.any() and 2 * wrong.sum() >= rows.keep.sum():
        raise unknown_layout(rows.source, reason, int(rows.lines[wrong.argmax()]))
    rows.drop(wrong, IMPLAUSIBLE)


def require_range(rows: Rows, columns: Sequence[Floats], low: float, high: float, what: str) -> None:
    """Every value lies from `low` to `high`."""
    for values in columns:
        if not low <= values.min() <= values.max() <= high:
            require(rows, (values >= low) & (values <= high), f"a column is not {what}")


def require_whole(rows: Rows, columns: Sequence[Floats], low: float, high: float, what: str) -> None:
    """Every value is a whole number from `low` to `high`."""
    require_range(rows, columns, low, high, what)
    for values in columns:
        require(rows, values == np.rint(values), f"a column is not {what}")


def require_uncertainties(rows: Rows, sigmas: Sequence[Floats], correlations: Sequence[Floats] = ()) -> None:
    """Standard deviations are not negative, and correlations lie within ±1."""
    require_range(rows, sigmas, 0, LARGEST_SIGMA, "a standard deviation")
    require_range(rows, correlations, -1, 1, "a correlation")


def require_same_time(rows: Rows, time: Times, other: Times, seconds: float) -> None:
    """Two forms of each row's time agree."""
    require(rows, np.abs(time - other) <= np.timedelta64(int(seconds), "s"), "its columns of time disagree")


def same_place(geocentric: Sequence[Floats], geographic: Sequence[Floats], metres: float) -> Booleans:
    """Where X, Y and Z agree with latitude, longitude and height."""
    apart = np.column_stack(geocentric) - to_ecef(*geographic)
    return np.asarray(np.abs(apart).max(axis=1) <= metres)


def require_width(source: Source, width: int, known: Collection[int]) -> None:
    """The rows have one of the known numbers of fields."""
    if width not in known:
        raise unknown_layout(source, f"its rows have {width} fields, not {' or '.join(map(str, known))}")


def require_labels(source: Source, line: str, known: str) -> None:
    """As far as a label line goes, it names the known columns in their order."""
    for label, expected in zip(line.split(), known.split(), strict=False):
        if _letters(label) != _letters(expected):
            raise unknown_layout(source, f"the label {label[:40]!r} stands where {expected!r} belongs")


def _letters(label: str) -> str:
    return re.sub(r"[\W_]", "", label.lower())
