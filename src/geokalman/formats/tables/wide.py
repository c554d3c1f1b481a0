"""Tables with several points or several dates side by side, rearranged to one point and one time a row."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from geokalman.formats.log import Rows
from geokalman.formats.tables import cells
from geokalman.formats.tables.headings import AXES, TIME_ROLES, Heading, key, parse_heading
from geokalman.formats.tables.table import Column, InputTable

_POINT_NAME = re.compile(r"\w{0,8}[-_. ]?\d+[\w.-]{0,6}")


def lengthened(table: InputTable) -> InputTable:
    """The table itself, unless it has one of the wide layouts."""
    if not table.has_headings:
        return table
    return _from_groups(table) or _from_dates(table) or _from_point_columns(table) or table


def _from_groups(table: InputTable) -> InputTable | None:
    """Two rows of headings: the points above, and the same columns under each."""
    if not any(column.group for column in table.columns):
        return None
    groups: dict[str, list[Column]] = {}
    for column in table.columns:
        groups.setdefault(column.group, []).append(column)
    shared = groups.pop("", [])
    headings = {column.heading.text: column.heading for group in groups.values() for column in group}
    if len({key(heading.name) for heading in headings.values()}) < len(headings):
        raise table.error("the points do not have the same units. Give each column the same unit for all.")
    empty = pl.Series([None] * len(table.rows), dtype=pl.String)
    parts = {
        heading: [
            next((c.cells for c in group if c.heading.text == text), empty) for group in groups.values()
        ]
        for text, heading in headings.items()
    }
    return _stacked(table, shared, Column(parse_heading("target"), pl.Series(list(groups))), parts)


def _from_dates(table: InputTable) -> InputTable | None:
    """A row for each point, and a column for each date."""
    dated = [c for c in table.columns if cells.kind_of(c.heading.name) in ("date", "datetime")]
    others = [c for c in table.columns if not any(c is each for each in dated)]
    if len(dated) < 2 or any(column.kind in cells.TIME_KINDS for column in others):
        return None
    names = table.find("target", "station") or next((c for c in others[:1] if c is table.columns[0]), None)
    if names is None or names.cells.drop_nulls().is_duplicated().any():
        raise table.error(
            "with dates across the top, each row must be another point, named in the first column. "
            "Otherwise save a row for each point and time."
        )
    if len({column.heading.unit for column in dated}) > 1:
        raise table.error("the dates do not have the same unit.")
    unit = dated[0].heading.unit or names.heading.unit
    table.rows.log.note(
        "The dates run across the top. Each row is taken as a point, and its values as heights."
    )
    if unread := [
        c.heading.text or "one with no heading" for c in others if c is not names and c.kind == "number"
    ]:
        table.rows.log.warn(
            f"These columns are not read, as their headings are no dates: {', '.join(unread[:20])}."
        )
    times = Column(parse_heading("time"), pl.Series([column.heading.name for column in dated]))
    height = parse_heading("up")._replace(unit=unit)
    return _stacked(table, [names.named("target")], times, {height: [column.cells for column in dated]})


def _from_point_columns(table: InputTable) -> InputTable | None:
    """A column for each point, under its number or a name such as P1."""
    numeric = [
        c for c in table.columns if c.kind in ("number", "missing") and c.heading.role not in TIME_ROLES
    ]
    points = [c for c in numeric if _names_point(c.heading)]
    numbered = any(cells.kind_of(column.heading.name) == "number" for column in points)
    # Names with a unit are components of one point, as `Crack 1 [mm]` is.
    if len(points) < 2 or not (numbered or not any(column.heading.unit for column in numeric)):
        return None
    if any(column.heading.role in AXES or column.heading.rank < 0 for column in numeric) or table.find(
        "target"
    ):
        return None
    if max(Counter(column.heading.name for column in points).values()) > 1:
        raise table.error("a point has several columns. Name their axes in a second row of headings.")
    if len({column.heading.unit for column in points}) > 1:
        raise table.error("the points do not have the same unit.")
    table.rows.log.note("Each column is taken as a point with one value. If that is wrong, give --columns.")
    others = [c for c in table.columns if not any(c is each for each in points)]
    names = Column(parse_heading("target"), pl.Series([column.heading.name for column in points]))
    value = parse_heading("value")._replace(unit=points[0].heading.unit, rank=-1)
    return _stacked(table, others, names, {value: [column.cells for column in points]})


def _names_point(heading: Heading) -> bool:
    is_number = cells.kind_of(heading.name) == "number"
    return not heading.role and (is_number or _POINT_NAME.fullmatch(heading.name) is not None)


def _stacked(
    table: InputTable, shared: list[Column], across: Column, parts: dict[Heading, list[pl.Series]]
) -> InputTable:
    """Make a row of each row's part. `across` has a cell for each part, and `parts` a column."""
    count, size = len(table.rows), len(across.cells)
    row, part = np.divmod(np.arange(count * size), size)
    values = [Column(heading, pl.concat(each).gather(part * count + row)) for heading, each in parts.items()]
    rows = Rows(table.rows.source, table.rows.lines[row])
    rows.log = table.rows.log
    rows.skip(np.logical_and.reduce([cells.is_missing(column.cells) for column in values]))  # not measured
    columns = [Column(column.heading, column.cells.gather(row)) for column in shared]
    return replace(
        table, columns=[*columns, Column(across.heading, across.cells.gather(part)), *values], rows=rows
    )
