"""Tables of acting forces, such as temperature, water level or load."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geokalman._typing import Floats, Times
from geokalman.formats.log import Log
from geokalman.formats.options import Options
from geokalman.formats.source import PathLike, open_source
from geokalman.formats.tables.dates import table_times
from geokalman.formats.tables.headings import TIME_ROLES
from geokalman.formats.tables.table import guess_names, read_table
from geokalman.formats.workbooks import read_sheets


@dataclass(frozen=True, eq=False, kw_only=True)
class Forces:
    """Named quantities over time, each in its own unit."""

    time: Times  # UTC, strictly ascending
    values: Floats  # (epochs, names); NaN where a cell is empty
    names: tuple[str, ...]  # the headings without their units
    units: tuple[str, ...]  # as written; empty where a heading has none
    notes: tuple[str, ...]


def read_forces(path: PathLike, **options: Any) -> Forces:
    """Read the time and every column of numbers of a table. The options are those of `read`."""
    checked = Options.of(options)
    source, log = open_source(path, checked.encoding), Log()
    (sheet, table), *others = read_sheets(source, lambda each: read_table(each, checked), log)
    for other, _ in others:
        log.warn(f"A sheet is not read. {other.name}: forces come from the first sheet with a table.")
    rows = table.rows
    with np.errstate(invalid="ignore", over="ignore"):
        if not table.has_headings:
            table = guess_names(table, {1: ["force"]}, "time,temperature,level")
        time = table_times(table)
        # Beside another column of times, T is a temperature.
        timed = any(c.heading.role in TIME_ROLES and c.heading.name.lower() != "t" for c in table.columns)
        columns = [
            column
            for column in table.columns
            if column.kind == "number"
            and column.heading.name
            and (
                column.heading.role not in (*TIME_ROLES, "target")
                or (timed and column.heading.name.lower() == "t")
            )
        ]
        if not columns:
            raise table.error("there is no column of numbers beside the time.")
        values = np.column_stack([table.numbers(column) for column in columns])
    rows.drop(np.asarray(np.isnan(values).all(axis=1)), "no value")
    rows.require_some()
    kept = np.flatnonzero(rows.keep)
    order = kept[np.unique(time[kept], return_index=True)[1]]
    rows.drop(~np.isin(np.arange(len(rows)), order), "repeated time")
    if (np.diff(order) < 0).any():
        rows.log.note("The rows were not in order of time, and have been sorted.")
    names = [column.heading.name for column in columns]
    if len(set(names)) < len(names):
        raise table.error("two columns have the same name. Name them with --columns.")
    units = [column.heading.text.removeprefix(column.heading.name).strip(" _/[]()") for column in columns]
    log.add(rows.log)
    log.check_encoding(sheet, names)
    log.warn_of_losses(len(order))
    notes = (*log.warnings, *log.notes())
    return Forces(time=time[order], values=values[order], names=tuple(names), units=tuple(units), notes=notes)
