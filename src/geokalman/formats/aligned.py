"""Decimal numbers in lines that are aligned to the character, as programs print them.

Reading such lines column by column is quicker than a general parser, and gives the same floats.
"""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from geokalman._typing import Floats

_BLANK, _MINUS, _POINT, _ZERO, _NINE = b" -.09"
_EXACT_DIGITS = 15  # a float holds any integer of this many digits
_FOLD = 32  # lines taken as one while finding each column's range, for longer vector loops


def read_aligned(
    text: NDArray[np.uint8], first: bytes, width: int, numbers: Collection[int], out: Floats
) -> bool:
    """Fill `out`, one row for each field in `numbers`. False if any line is not laid out like the first.

    `first` is the first line of `text`, with its line end, and with blanks for its separators.
    """
    fields = [match.span() for match in re.finditer(rb"\S+", first)]
    if len(fields) != width or len(text) != len(first) * out.shape[1]:
        return False
    lines = text.reshape(-1, len(first))
    low, high = _column_ranges(lines)
    ends = [end for _, end in fields]
    if any(low[column] != high[column] for column in [*ends, len(first) - 1]):
        return False
    for row, index in zip(out, numbers, strict=True):
        start, end = ends[index - 1] + 1 if index else 0, ends[index]
        if not _read_field(lines[:, start:end], low[start:end], high[start:end], row):
            return False
    return True


def _column_ranges(lines: NDArray[np.uint8]) -> tuple[list[int], list[int]]:
    whole = len(lines) // _FOLD * _FOLD
    folded = lines[:whole].reshape(-1, _FOLD * lines.shape[1])
    extremes = [folded.min(axis=0), folded.max(axis=0)] if whole else []
    rest = np.concatenate([*extremes, lines[whole:].ravel()]).reshape(-1, lines.shape[1])
    return rest.min(axis=0).tolist(), rest.max(axis=0).tolist()


def _read_field(field: NDArray[np.uint8], low: list[int], high: list[int], out: Floats) -> bool:
    """Blanks, an optional minus and digits, with the decimal point in the same column throughout."""
    point = next(
        (column for column, pair in enumerate(zip(low, high, strict=True)) if pair == (_POINT, _POINT)), None
    )
    first = next(column for column, largest in enumerate(high) if largest != _BLANK or low[column] != _BLANK)
    columns = [column for column in range(first, len(low)) if column != point]
    decimals = 0 if point is None else len(low) - 1 - point
    if not decimals < len(columns) <= _EXACT_DIGITS:
        return False
    out[:] = 0
    constant, begun = 0, np.zeros(len(out), dtype=bool)
    negative, all_begun = begun, False
    for power, column in zip(range(len(columns) - 1, -1, -1), columns, strict=True):
        if low[column] >= _ZERO and high[column] <= _NINE:
            all_begun = True
            if low[column] == high[column]:
                constant += (low[column] - _ZERO) * 10**power
            else:
                out += (field[:, column] - np.uint8(_ZERO)) * 10.0**power
            continue
        characters = field[:, column].copy()
        digits = characters - np.uint8(_ZERO)
        is_digit, is_minus, is_blank = digits < 10, characters == _MINUS, characters == _BLANK
        if all_begun or power <= decimals or not (is_digit | (~begun & (is_minus | is_blank))).all():
            return False
        begun, negative = ~is_blank, negative | is_minus
        out += (digits * is_digit) * 10.0**power
    out += constant
    out /= 10.0**decimals
    if negative.any():
        out *= 1 - 2 * negative.view(np.int8)
    return True
