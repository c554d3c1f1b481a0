"""Reading back what a monitor has written."""

import io
import json
from typing import Any

import numpy as np
import polars as pl

from geokalman._typing import Floats, Integers
from geokalman.monitor.epochs import stamp
from geokalman.monitor.journal import ALARMS, SERIES, Journal

_RECENT_BYTES = 4 << 20
_TIME = pl.col("time").str.strip_suffix("Z").str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="ns")


def _latest_lines(journal: Journal, name: str, header: bool) -> bytes:
    if not (length := journal.lengths[name]):
        return b""
    with (journal.folder / name).open("rb") as file:
        first = file.readline() if header else b""
        if length - _RECENT_BYTES > len(first):
            file.seek(length - _RECENT_BYTES)
            file.readline()
        return first + file.read(length - file.tell())


def latest_alarms(journal: Journal) -> list[dict[str, Any]]:
    return list(map(json.loads, _latest_lines(journal, ALARMS, header=False).splitlines()))


def latest_rows(journal: Journal) -> dict[str, Any]:
    """The end of series.csv, which costs the same however long the monitor has run."""
    if not (text := _latest_lines(journal, SERIES, header=True)):
        return {"time": np.zeros(0, "datetime64[ns]")}
    frame = pl.read_csv(io.BytesIO(text), infer_schema=False).with_columns(
        pl.exclude("time", "target", "flag").cast(pl.Float64), _TIME
    )
    table = {column.name: column.to_numpy() for column in frame}
    return {name: array.astype(str) if array.dtype == object else array for name, array in table.items()}


def rows_around(journal: Journal, target: str, time: int, count: int) -> tuple[Integers, dict[str, Floats]]:
    """The times and the observed displacements of up to so many of a point's rows before a time, and from it on."""
    columns = {name: f"{name}_observed_m" for name in journal.watch.parser.channels}
    if not journal.lengths[SERIES]:
        return np.zeros(0, np.int64), dict.fromkeys(columns, np.zeros(0))
    rows = pl.scan_csv(journal.folder / SERIES, infer_schema=False, glob=False)
    if target:
        rows = rows.filter(pl.col("target").is_in([target, f"'{target}"]))
    rows = rows.filter(pl.any_horizontal(pl.col(*columns.values()).is_not_null()))
    rows, earlier = rows.select("time", *columns.values()), pl.col("time") < stamp(time)
    frame = pl.concat([rows.filter(earlier).tail(count), rows.filter(~earlier).head(count)]).collect()
    values = {name: frame[column].cast(pl.Float64).to_numpy() for name, column in columns.items()}
    return frame.select(_TIME)["time"].to_numpy().view(np.int64), values
