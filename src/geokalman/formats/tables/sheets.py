"""Workbooks and Parquet files, turned into lines of cells for the one table reader."""

import io
import re
import zipfile

import polars as pl

from geokalman.errors import InputError
from geokalman.formats.limits import too_large, unpacked_limit

SEPARATOR = "\x1f"
_BYTES_A_CELL = 8
MAX_SHEET_CELLS = 100_000_000


def as_texts(data: bytes, name: str) -> dict[str, bytes]:
    """The rows of each sheet that has any, as text, by its title. A Parquet file is one sheet with no title."""
    parquet = data.startswith(b"PAR1")
    try:
        frames = {"": _parquet(data, name)} if parquet else _workbook(data, name)
        texts = {title: _text(frame, header=parquet) for title, frame in frames.items() if frame.height}
    except InputError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # the decoders raise many kinds
        kind = "a Parquet table" if parquet else "a workbook (unpack a zip archive first)"
        reason = str(error).partition("\n")[0]
        raise InputError(f"{name} cannot be read as {kind}: {reason}") from error
    if not texts:
        raise InputError(f"{name}: the file is empty.")
    return texts


def _text(frame: pl.DataFrame, header: bool) -> bytes:
    cells = pl.all().cast(pl.String).fill_null("").str.replace_all(r"[\r\n\x1f]", " ")
    lines = frame.select(pl.concat_str(cells, separator=SEPARATOR).str.join("\n")).item()
    headings = SEPARATOR.join(frame.columns) + "\n" if header else ""
    return f"{headings}{lines}\n".encode()


def _parquet(data: bytes, name: str) -> pl.DataFrame:
    scan = pl.scan_parquet(io.BytesIO(data))
    columns = [column for column, kind in scan.collect_schema().items() if not kind.is_nested()]
    limit = unpacked_limit(len(data))
    if scan.select(pl.len()).collect().item() * len(columns) * _BYTES_A_CELL > limit:
        raise too_large(name, limit)
    return scan.select(pl.selectors.by_name(columns)).collect()


def _check_extent(start: bytes, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away can cost gigabytes."""
    if corner := re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', start):
        columns = sum((letter - 64) * 26**power for power, letter in enumerate(corner[1][::-1]))
        if columns * int(corner[2]) > MAX_SHEET_CELLS:
            raise InputError(
                f"{name}: a sheet reaches to cell {(corner[1] + corner[2]).decode()}, past the limit of "
                f"{MAX_SHEET_CELLS:,} cells. Delete the stray cells, or save the table as CSV."
            )


def _workbook(data: bytes, name: str) -> dict[str, pl.DataFrame]:
    import fastexcel

    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > unpacked_limit(len(data)):
                raise too_large(name, unpacked_limit(len(data)))
            for member in archive.namelist():
                with archive.open(member) as part:
                    _check_extent(part.read(2000), name)
    book = fastexcel.read_excel(data)
    frames = {}
    for title in book.sheet_names:
        frame = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string").to_polars()
        # A workbook holds a time of day as a moment of its day zero.
        frames[title] = frame.select(pl.all().str.replace(r"^(1899-12-3[01]|1904-01-01) ", ""))
    return frames
