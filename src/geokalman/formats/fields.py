"""The fast path of all formats whose rows are a fixed number of blank-separated fields."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator

import numpy as np
import polars as pl

from geokalman._typing import Floats
from geokalman.formats.log import CUT_SHORT, UNREADABLE, NoRowsError, Rows
from geokalman.formats.source import Source

_BLANK, _NEWLINE = 32, 10
_PIECE = 1 << 18  # bytes squeezed at a time, so that the masks stay in the cache
_BATCH = 1 << 24  # bytes parsed at a time, so that the squeezed copy stays small
_LARGEST = 1e15


def lines_of(data: bytes) -> pl.Series:
    """The lines of a text, empty ones included."""
    return pl.Series([data.decode(errors="replace")]).str.split("\n").explode()


def blanking(separators: str) -> bytes:
    """A table for `bytes.translate` that turns tabs and these characters into blanks."""
    characters = f"\t{separators}".encode()
    return bytes.maketrans(characters, b" " * len(characters))


def usual_width(source: Source, row: re.Pattern[str], separators: str = "") -> int:
    """The number of fields that most of the first rows of data have."""
    table = blanking(separators)
    rows = [line for line in source.head[:400] if row.match(line)]
    if not rows:
        raise NoRowsError(f"{source.name}: no usable row of data.")
    return Counter(len(line.encode().translate(table).split()) for line in rows).most_common(1)[0][0]


def ends_cut_short(data: bytes, decimal_comma: bool = False) -> bool:
    """Whether a last line with no line end stops inside its last field, by the pattern of the lines above."""
    *above, last = (line.strip(b" ") for line in data[-8192:].split(b"\n")[1:] or [b""])
    rows = [line for line in above if line[-1:].isdigit() and not line.startswith((b"#", b"%"))]
    endings = {_ending(line) for line in rows}
    if not last or len(rows) < 2 or len(endings) > 1 or len(rows) < len(list(filter(None, above))) / 4:
        return False
    mark, digits = endings.pop()
    if mark == b"," and not decimal_comma:
        return False
    return bool(mark) and (_ending(last)[0] != mark or _ending(last)[1] < digits)


def _ending(line: bytes) -> tuple[bytes, int]:
    """The decimal mark or colon before a line's last digits, and their number."""
    rest = line.rstrip(b"0123456789")
    return rest[-1:] if rest.endswith((b".", b",", b":")) else b"", len(line) - len(rest)


def read_fields(
    source: Source,
    width: int,
    numbers: Collection[int],
    *,
    is_header: Callable[[str], bool],
    words: Collection[int] = (),
    separators: str = "",
) -> tuple[dict[int, Floats], dict[int, pl.Series], Rows]:
    """The chosen fields, by position, of each line that has `width` fields and numbers where they belong.

    Any other line is dropped and counted, unless it is empty or `is_header` accepts it.
    """
    if max([*numbers, *words]) >= width:
        raise source.error(f"its rows have only {width} fields, too few for this format.")
    table = blanking(separators)
    # A field that is not asked for only has to be there; the one past the last must not be.
    schema = {str(i): pl.Float64 if i in numbers else pl.String for i in range(width + 1)}
    wanted = sorted({*numbers, *words, width - 1, width})
    whole = pl.all_horizontal(
        *(pl.col(str(i)).abs() < _LARGEST for i in numbers),
        pl.col(str(width - 1)).is_not_null(),
        pl.col(str(width)).is_null(),
    ).fill_null(False)
    full_line = b" ".join([b"0"] * (width + 1)) + b"\n"  # tells the parser the width, whatever comes first

    frames, odd_lines = [], []
    for batch in _pieces(source.data, _BATCH):
        text = b"".join([full_line, *(_squeezed(piece.translate(table)) for piece in _pieces(batch, _PIECE))])
        frame = pl.read_csv(
            text,
            has_header=False,
            separator=" ",
            quote_char=None,
            schema=schema,
            columns=wanted,
            ignore_errors=True,
            truncate_ragged_lines=True,
            encoding="utf8-lossy",
        )[1:].select(*(str(i) for i in {*numbers, *words}), whole=whole)
        frames.append(frame)
        odd_lines += _lines_at(batch, np.flatnonzero(~frame["whole"].to_numpy()).tolist())
    frame = pl.concat(frames)

    rows = Rows(source, np.arange(1, frame.height + 1))
    odd = ~frame["whole"].to_numpy()
    harmless = odd.copy()
    harmless[odd] = [not line.strip() or is_header(line) for line in odd_lines]
    rows.skip(harmless)
    if not source.data.endswith(b"\n"):
        last_is_used = width - 1 in numbers and ends_cut_short(source.data)
        rows.drop((rows.lines == frame.height) & (odd | last_is_used), CUT_SHORT)
    rows.drop(odd, UNREADABLE)
    rows.require_some()
    frame = frame.filter(pl.Series(rows.compact()))
    return {i: frame[str(i)].to_numpy() for i in numbers}, {i: frame[str(i)] for i in words}, rows


def _pieces(data: bytes, size: int) -> Iterator[bytes]:
    """Runs of whole lines of about `size` bytes, each closed by a line end."""
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + size) + 1 or len(data)
        yield data[start:end] if data[end - 1] == _NEWLINE else data[start:end] + b"\n"
        start = end


def _squeezed(lines: bytes) -> bytes:
    """The lines without leading blanks, and with one blank for each run of them."""
    text = np.frombuffer(lines, dtype=np.uint8)
    blank = text == _BLANK
    spare = blank.copy()
    spare[1:] &= blank[:-1] | (text[:-1] == _NEWLINE)
    # Deleting by `translate` is several times faster than indexing by a mask.
    marked = text | (spare.view(np.uint8) * np.uint8(0xFF))  # a byte that UTF-8 never uses
    return bytes(marked.tobytes().translate(None, b"\xff"))


def _lines_at(data: bytes, indices: list[int]) -> list[str]:
    lines = data.split(b"\n", indices[-1] + 1) if indices else []
    return [lines[index].decode(errors="replace") for index in indices]
