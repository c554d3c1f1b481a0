"""The fast path of all formats whose rows are a fixed number of blank-separated fields."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from geokalman._typing import Booleans, Floats
from geokalman.formats.aligned import read_aligned
from geokalman.formats.log import CUT_NUMBER, CUT_SHORT, UNREADABLE, NoRowsError, Rows
from geokalman.formats.source import Source

_BLANK, _NEWLINE = 32, 10
_PIECE = 1 << 18  # bytes squeezed at a time, so that the masks stay in the cache
_BATCH = 1 << 21  # bytes parsed at a time, so that the squeezed copy stays small
_LARGEST = 1e15
_DECIMAL = re.compile(r"[-+]?\d*[.,](\d+)")
_FEWEST_ALIKE = 20  # numbers that show a fixed way of printing
_DECIMAL_COMMAS = re.compile(r"\s*\d[^.]*?([\s;]+-?\d+,\d+){3}[\s;][^.]*$")


def lines_of(data: bytes) -> pl.Series:
    """The lines of a text, empty ones included."""
    return pl.Series([data.decode(errors="replace")]).str.split("\n").explode()


def blanking(separators: str) -> bytes:
    """A table for `bytes.translate` that turns tabs and these characters into blanks."""
    characters = f"\t{separators}".encode()
    return bytes.maketrans(characters, b" " * len(characters))


def usual_width(source: Source, row: re.Pattern[str], separators: str = "") -> int:
    """The number of fields that most of the first rows of data have."""
    return len(first_rows(source, row, separators)[0])


def first_rows(source: Source, row: re.Pattern[str], separators: str = "") -> list[list[str]]:
    """The fields of those of the first rows of data that have the usual number of them."""
    table = blanking(separators)
    rows = [line.encode().translate(table).split() for line in source.head[:400] if row.match(line)]
    if not rows:
        raise NoRowsError(f"{source.name}: no usable row of data.")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    return [[field.decode() for field in fields] for fields in rows if len(fields) == width]


def printed_step(numbers: Iterable[str]) -> float:
    """The unit of the last digit that these numbers are printed to."""
    return 10.0 ** -max(len(number.replace(",", ".").partition(".")[2]) for number in numbers)


def fixed_decimals(numbers: Iterable[str], beside: Iterable[str]) -> int:
    """The decimals of a column that always has the same number of them; else 0.

    A last digit of 0, here or in the numbers beside them, shows that the writer drops no zeros.
    """
    endings, others = (
        [match[1] for number in each if (match := _DECIMAL.fullmatch(number))] for each in (numbers, beside)
    )
    if len(endings) < _FEWEST_ALIKE:
        return 0
    decimals, count = Counter(map(len, endings)).most_common(1)[0]
    padded = any(len(ending) == decimals and ending.endswith("0") for ending in endings + others)
    return decimals if padded and count >= 0.9 * len(endings) else 0


def has_decimal_commas(source: Source) -> bool:
    """Whether a file of blank-separated numbers was saved with decimal commas."""
    return any(_DECIMAL_COMMAS.match(line[:1000]) for line in source.head[:400])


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

    Any other line is dropped and counted, unless it is empty, a title above the rows, or `is_header` accepts it.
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

    cut = np.zeros(len(odd), dtype=bool)
    head = [line.split() for line in source.head[:200] if line.strip()] if width - 1 in numbers else []
    decimals = fixed_decimals((row[-1] for row in head), (field for row in head[-20:] for field in row))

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
        if decimals:
            cut[here] = _lack_decimals(text[span], decimals)
        indices = np.flatnonzero(~sound).tolist()
        lines = data[span].split(b"\n", indices[-1] + 1) if indices else []
        return frame.select(map(str, words)), [lines[index].decode(errors="replace") for index in indices]

    batches = list(map(parse_batch, spans, [0, *ends], ends))

    rows = Rows(source, np.arange(1, len(odd) + 1))
    harmless = odd.copy()
    above = len(odd) if odd.all() else int(odd.argmin())
    harmless[odd] = [
        not line.strip() or is_header(line) or (index < above and _is_title(line, width))
        for index, line in enumerate(line for _, lines in batches for line in lines)
    ]
    rows.skip(harmless)
    if not data.endswith(b"\n"):
        last_is_cut = width - 1 in numbers and ends_cut_short(data)
        rows.drop((rows.lines == len(odd)) & (odd | last_is_cut), CUT_SHORT)
    rows.drop(odd, UNREADABLE)
    rows.drop(cut, CUT_NUMBER)
    rows.require_some()
    kept = np.flatnonzero(rows.compact())
    values = (
        values[:, kept[0] : kept[-1] + 1]
        if kept[-1] - kept[0] + 1 == len(kept)
        else values.take(kept, axis=1)
    )
    texts = {i: pl.concat(frame[str(i)] for frame, _ in batches).gather(kept) for i in words}
    return dict(zip(numbers, values, strict=True)), texts, rows


def _lack_decimals(text: NDArray[np.uint8], decimals: int) -> Booleans:
    """Which lines end in a number with fewer decimals than this."""
    ends = np.flatnonzero(text[:-1] == _NEWLINE)
    ends = np.append(ends, len(text) - int(text[-1] == _NEWLINE))
    cut = (text[ends - 1] > _BLANK) & (text[np.maximum(ends - 1 - decimals, 0)] != ord("."))
    for index in np.flatnonzero(cut):  # a few lines, unless the number of decimals has changed
        last = text[max(ends[index] - 40, 0) : ends[index]].tobytes()
        mark, digits = _ending(last)
        cut[index] = (mark != b"." or digits < decimals) and not re.search(rb"\d[eE][-+]?\d+$", last)
    return np.asarray(cut)


def _is_title(line: str, width: int) -> bool:
    numbers = re.findall(r"(?<!\S)[-+]?\d\S*", line)
    return len(numbers) <= width / 2 and re.search(r"[^\W\d]{2}", line) is not None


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
