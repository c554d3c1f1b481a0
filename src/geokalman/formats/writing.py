"""Writing tables, and file names that are safe to make from the names in a file."""

import csv
import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from geokalman._files import replacing
from geokalman._forking import refuse_after_fork

_FORMULA = r"^(\s*[=+@-]|[\t\r])"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_NAME = 60
_LONGEST_HEADER = 1 << 16


def write_table(path: Path, columns: Mapping[str, ArrayLike], *, decimals: int | None = None) -> None:
    """Write columns whole or not at all: as Parquet if the path ends in `.parquet`, else as CSV.

    Datetimes are UTC, and NaN is an empty cell. In CSV, `decimals` rounds all floats; by default they
    keep every digit.
    """
    refuse_after_fork()
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".parquet":
            _frame(columns).with_columns(pl.col(pl.Datetime).dt.replace_time_zone("UTC")).write_parquet(file)
        else:
            _write_csv(file, columns, decimals, header=True)


def csv_text(columns: Mapping[str, ArrayLike], *, decimals: int | None = None, header: bool = True) -> str:
    """The CSV that `write_table` writes, for standard output or for appending."""
    return str(_write_csv(None, columns, decimals, header))


def column_names(path: Path) -> list[str]:
    """Those of a table as `write_table` writes it. Any other file gives other names, or none."""
    refuse_after_fork()
    try:
        with path.open("rb") as file:
            if path.suffix.lower() == ".parquet":
                return list(pl.read_parquet_schema(file))
            line = file.readline(_LONGEST_HEADER).decode(errors="replace")
    except (OSError, pl.exceptions.PolarsError):
        return []
    return [name.removeprefix("'") for name in next(csv.reader(line.splitlines()[:1]), [])]


def safe_file_name(name: str) -> str:
    """A name that stays inside its folder on any system. One that had to change gets a hash."""
    safe = re.sub(r"[^\w.-]", "_", name).strip(".-")
    safe = safe.encode()[:_LONGEST_NAME].decode(errors="ignore")
    if safe == name and safe and not _DEVICES.match(safe):
        return safe
    return f"{safe.replace('.', '_')}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def _frame(columns: Mapping[str, ArrayLike]) -> pl.DataFrame:
    series = []
    for name, values in columns.items():
        array = np.asarray(values)
        if array.dtype.kind == "M":
            array = array.astype("datetime64[ns]")
        series.append(pl.Series(name, array.tolist() if array.dtype.kind == "O" else array, nan_to_null=True))
    return pl.DataFrame(series)


def _write_csv(file: Any, columns: Mapping[str, ArrayLike], decimals: int | None, header: bool) -> Any:
    # An apostrophe keeps a spreadsheet from running a name as a formula; the table reader takes it off.
    frame = _frame(columns).with_columns(pl.col(pl.String).str.replace(_FORMULA, "'${1}"))
    frame = frame.rename(lambda name: re.sub(_FORMULA, r"'\1", name))
    stamps = [frame[name].cast(pl.Int64) for name, kind in frame.schema.items() if kind == pl.Datetime]
    digits = next(d for d in (0, 3, 6, 9) if all((stamp % 10 ** (9 - d) == 0).all() for stamp in stamps))
    return frame.write_csv(
        file,
        include_header=header,
        datetime_format=f"%Y-%m-%dT%H:%M:%S{f'%.{digits}f' if digits else ''}Z",
        float_precision=decimals,
    )
