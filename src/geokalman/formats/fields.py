"""The fast path of all formats whose rows are a fixed number of blank-separated fields."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator

import numpy as np
import polars as pl

from geokalman._typing import Floats
from geokalman.formats.aligned import read_aligned
from geokalman.formats.log import CUT_SHORT, UNREADABLE, NoRowsError, Rows
from geokalman.formats.source import Source

_BLANK, _NEWLINE = 32, 10
_PIECE = 1 << 18  # bytes squeezed at a time, so that the masks stay in the cache
_BATCH = 1 << 21  # bytes parsed at a time, so that the squeezed copy stays small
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
    # A writer that drops trailing zeros may by chance have written a few numbers of one length.
    padded = len(rows) >= 30 or any(line.endswith(b"0") for line in rows)
    return bool(mark) and padded and (_ending(last)[0] != mark or _ending(last)[1] < digits)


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
    full_line = b" ".join([b"0"] * (width + 1)) + b"\n"  # tells the parser the width, whatever comes first

    data = source.data
    numeric = re.compile(rb"^ *\d", re.MULTILINE).search(data, 0, _PIECE)
    body = (
        numeric.start() if numeric else 0
    )  # the header is a batch of its own, so that it leaves the rows aligned
    spans = [*_spans(data, slice(0, body), _BATCH), *_spans(data, slice(body, len(data)), _BATCH)]
    text = np.frombuffer(data, dtype=np.uint8)
    ends = np.cumsum([np.count_nonzero(text[span][:-1] == _NEWLINE) + 1 for span in spans])
    values, odd = np.empty((len(numbers), ends[-1])), np.empty(ends[-1], dtype=bool)

    def parse_batch(span: slice, start: int, end: int) -> tuple[pl.DataFrame, list[str]]:
        """Fill in this batch's numbers, and return its words and its odd lines."""
        here = slice(start, end)
        first = data[span.start : data.find(b"\n", span.start) + 1].translate(table)
        if not words and read_aligned(text[span], first, width, numbers, values[:, here]):
            odd[here] = False
            return pl.DataFrame(), []
        pieces = [_squeezed(data[piece].translate(table)) for piece in _spans(data, span, _PIECE)]
        frame = pl.read_csv(
            b"".join([full_line, *pieces, b"" if text[span.stop - 1] == _NEWLINE else b"\n"]),
            has_header=False,
            separator=" ",
            quote_char=None,
            schema=schema,
            columns=wanted,
            ignore_errors=True,
            truncate_ragged_lines=True,
        )[1:]
        sound = (frame[str(width - 1)].is_not_null() & frame[str(width)].is_null()).to_numpy()
        for row, i in zip(values[:, here], numbers, strict=True):
            row[:] = frame[str(i)].to_numpy()
            sound = sound & (np.abs(row) < _LARGEST)
        odd[here] = ~sound
        indices = np.flatnonzero(~sound).tolist()
        lines = data[span].split(b"\n", indices[-1] + 1) if indices else []
        return frame.select(map(str, words)), [lines[index].decode() for index in indices]

    batches = list(map(parse_batch, spans, [0, *ends], ends))

    rows = Rows(source, np.arange(1, len(odd) + 1))
    harmless = odd.copy()
    harmless[odd] = [not line.strip() or is_header(line) for _, lines in batches for line in lines]
    rows.skip(harmless)
    if not data.endswith(b"\n"):
        last_is_cut = width - 1 in numbers and ends_cut_short(data)
        rows.drop((rows.lines == len(odd)) & (odd | last_is_cut), CUT_SHORT)
    rows.drop(odd, UNREADABLE)
    rows.require_some()
    kept = np.flatnonzero(rows.compact())
    values = (
        values[:, kept[0] : kept[-1] + 1]
        if kept[-1] - kept[0] + 1 == len(kept)
        else values.take(kept, axis=1)
    )
    texts = {i: pl.concat(frame[str(i)] for frame, _ in batches).gather(kept) for i in words}
    return dict(zip(numbers, values, strict=True)), texts, rows


def _spans(data: bytes, within: slice, size: int) -> Iterator[slice]:
    """Runs of whole lines of about `size` bytes."""
    start = within.start
    while start < within.stop:
        end = data.find(b"\n", start + size, within.stop) + 1 or within.stop
        yield slice(start, end)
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
