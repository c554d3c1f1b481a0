"""The one table reader: named columns of numbers, angles and text, for series, shots and forces."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from geokalman._checks import nearest
from geokalman._typing import Booleans, Floats
from geokalman._units import LENGTHS
from geokalman.errors import InputError
from geokalman.formats.fields import fixed_decimals
from geokalman.formats.log import CUT_NUMBER, Rows
from geokalman.formats.options import Options
from geokalman.formats.source import Source
from geokalman.formats.tables import cells
from geokalman.formats.tables.grid import cut
from geokalman.formats.tables.headings import Heading, key, parse_heading

_SKIP = ("", "-", "_", "skip", "ignore")
_NO_VALUE = (-9999.0, -9999.9, -9999.99, -99999.0)  # what data loggers write for a failed reading
_UNIT_IN_TITLE = re.compile(r"(?i)(?<![\w:/.-])(mm|cm|ft|feet|millimet\w+|мм|毫米)(?![\w:/-])")
_UNNAMED = Heading("", "", "", "")


@dataclass(frozen=True)
class Column:
    """A heading and the cells below it."""

    heading: Heading
    cells: pl.Series
    group: str = ""  # the point that a second row of headings gives it to

    @cached_property
    def kind(self) -> str:
        """What most of the cells hold; see `cells.kind_of`."""
        present = self.cells.drop_nulls()
        kinds = Counter(map(cells.kind_of, present.gather_every(max(1, len(present) // 15))))
        if set(kinds) == {"missing"}:
            kinds = Counter(map(cells.kind_of, present.filter(pl.Series(~cells.is_missing(present)))[:15]))
        del kinds["missing"]
        return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="missing")

    def named(self, text: str) -> "Column":
        """This column under another heading. It keeps its unit unless the new heading has one."""
        if text.lower() in _SKIP:
            return replace(self, heading=_UNNAMED._replace(rank=-1))
        heading = parse_heading(text)
        return replace(self, heading=heading._replace(unit=heading.unit or self.heading.unit, rank=-1))


@dataclass(frozen=True)
class InputTable:
    """The columns of a file. Reading a column drops, and counts, the rows in which it is unreadable."""

    columns: list[Column]
    rows: Rows
    options: Options
    has_headings: bool
    separator: str
    title: str = ""

    def find(self, *roles: str) -> Column | None:
        """The column that best fills the first of these roles that any fills."""
        for role in roles:
            found = [c for c in self.columns if c.heading.role == role and c.kind != "missing"]
            if found:
                found.sort(key=lambda column: column.heading.rank)
                if len(found) > 1 and found[0].heading.rank == found[1].heading.rank:
                    raise self.error(f"two columns could be {role}. Name the columns with --columns.")
                return found[0]
        return None

    def error(self, message: str) -> InputError:
        """An error that names the file and shows its columns."""
        if self.has_headings:
            shown = "Its columns are: " + ", ".join(c.heading.text[:40] or "-" for c in self.columns[:40])
        else:
            shown = "Its first row is: " + " | ".join((c.cells[0] or "")[:40] for c in self.columns[:40])
        return self.rows.source.error(f"{message} {shown}")

    def numbers(self, column: Column) -> Floats:
        """A column's numbers, NaN where a cell is empty."""
        values = cells.to_numbers(column.cells)
        unquoted = self.separator == "," and b'"' not in self.rows.source.data  # then no cell has a comma
        if not unquoted and column.cells.str.contains(",", literal=True).any():
            self._check_commas(column)
        return self._checked(column, values)

    def degrees(self, column: Column) -> Floats:
        """A column of angles that are written with degrees, minutes and seconds."""
        packed = column.kind == "number"
        values = cells.unpack_degrees(self.numbers(column)) if packed else cells.to_degrees(column.cells)
        return self._checked(column, values)

    def lengths(self, column: Column, unit: str = "") -> Floats:
        """A column in metres. `unit` applies where the heading has none, and ahead of the user's."""
        stated = column.heading.unit
        if stated and stated not in LENGTHS and not self.options.unit:
            raise self.rows.source.error(f"{column.heading.text!r} has no known unit of length. Give --unit.")
        unit = stated if stated in LENGTHS else unit or self.options.unit or ""
        if unit == self.options.unit:
            self.rows.log.used.add("unit")
        if not unit and (named := _UNIT_IN_TITLE.search(self.title)):
            self.rows.log.warn(
                f"The title mentions {named[0]}, but the headings state no unit of length: metres are assumed. "
                "If that is wrong, give --unit."
            )
        elif not unit:
            self.rows.log.note(
                "The table states no unit of length: metres are assumed. If that is wrong, give --unit."
            )
        values = self.numbers(column)
        if column.cells is self.columns[-1].cells and self.rows.source.separator is None:
            self._check_last_numbers(column)
        if (absent := np.isin(values, _NO_VALUE)).any():
            self.rows.log.note(
                f"{values[absent][0]:g} in {column.heading.text!r} is taken as a missing value."
            )
        return np.where(absent, np.nan, values) * LENGTHS[unit or "m"]

    def names(self, column: Column) -> NDArray[np.str_]:
        """A column as text, without the apostrophe that keeps a spreadsheet from running it."""
        text = column.cells.fill_null("").str.replace_all("\xa0", " ").str.replace(r"^'([=+@-])", "${1}")
        self.rows.drop((text.str.len_chars() > 200).to_numpy(), "name of over 200 characters")
        return text.str.slice(0, 200).to_numpy().astype(str)

    def _checked(self, column: Column, values: Floats) -> Floats:
        if np.isnan(values).any():
            unreadable = np.isnan(values) & ~cells.is_missing(column.cells)
            if unreadable.sum() > len(values) / 2:
                cell = column.cells[int(unreadable.argmax())][:40]
                raise self.rows.error(
                    unreadable, f"{cell!r} in column {column.heading.text!r} is not a number."
                )
            self.rows.drop(unreadable, "unreadable number")
        return values

    def _check_last_numbers(self, last: Column) -> None:
        """A line that is cut inside its last number still has all its cells, but lacks decimals."""
        numeric = [column for column in self.columns if column.kind == "number"]
        sample = [cell for column in numeric[-5:] for cell in column.cells[:40].drop_nulls()]
        short = _lacks_decimals(last, sample)
        if short is None or not short.any():
            return
        others = [_lacks_decimals(column, sample) for column in numeric if column.cells is not last.cells]
        if fixed := [each for each in others if each is not None]:
            # A row that was typed in has fewer decimals in other columns too.
            self.rows.drop(short & ~np.logical_or.reduce(fixed), CUT_NUMBER)
        elif (short := short & self.rows.keep & (cells.to_numbers(last.cells) != 0)).any():
            self.rows.log.warn(
                f"The last number of some rows has fewer decimals than the others, such as "
                f"{last.cells[int(short.argmax())]!r}. It is read as it stands, but the line may be cut short."
            )

    def _check_commas(self, column: Column) -> None:
        """Refuse 1,234 where the comma may mark thousands: beside decimal points, or between commas."""
        unclear = cells.has_unclear_commas(column.cells)
        if not unclear.any() or column.cells.str.contains(r",\d{3}\.").any():
            return
        numeric = [other.cells for other in self.columns if other.kind == "number"]
        points = any(each.str.contains(r"\.\d+$").any() for each in numeric)
        commas = any(each.str.contains(r",(\d{1,2}|\d{4,})$|(^-?0|\d{4}),\d+$").any() for each in numeric)
        if (points or self.separator == ",") and not commas:
            cell = column.cells[int(unclear.argmax())]
            message = f"the comma in {cell!r} may mark decimals or thousands. Save without thousands marks."
            raise self.rows.error(unclear, message)


def _lacks_decimals(column: Column, beside: list[str]) -> Booleans | None:
    """Which numbers have fewer decimals than the column's fixed number. None if it has no such number."""
    decimals = fixed_decimals(column.cells[:200].drop_nulls(), beside)
    if not decimals:
        return None
    pattern = rf"^[-+]?\d+([.,]\d{{0,{decimals - 1}}})?$"
    lacking = column.cells.str.contains(pattern).fill_null(False).to_numpy()
    return lacking if lacking.mean() < 0.1 else None


def read_table(source: Source, options: Options) -> InputTable:
    """Cut a text into columns, and name them from its header and from `options.columns`."""
    grid = cut(source)
    columns = [Column(_UNNAMED, each) for each in grid.columns]
    if grid.separator == " ":
        columns = _join_stamps(columns, ("clock", r"(?i)[ap]m$"))
        columns = _join_stamps(columns, ("clock", r"(?i)(utc|gpst|z|[-+]\d\d:?\d\d)$"))
    given = options.columns or ()
    positional = bool(given) and not any("=" in name for name in given)
    headings = grid.headings
    if len(headings or given) == len(columns) - 1 and (grid.separator == " " or not headings):
        columns = _join_stamps(columns, ("date", r"\d+:\d"))
    if headings and len(headings) == len(columns):
        groups = grid.groups if grid.groups and not positional else [""] * len(columns)
        columns = [
            Column(parse_heading(text), each.cells, group)
            for text, each, group in zip(headings, columns, groups, strict=True)
        ]
    elif headings and not positional:
        raise source.error(
            f"the header has {len(headings)} cells and the rows have {len(columns)}. "
            "Name the columns with --columns."
        )
    has_headings = bool(headings) and len(headings or ()) == len(columns)
    table = InputTable(columns, grid.rows, options, has_headings, grid.separator, grid.title)
    if not given:
        return table
    grid.rows.log.used.add("columns")
    named = _by_position(table, given) if positional else _by_heading(table, given)
    return replace(table, columns=named, has_headings=True)


def _join_stamps(columns: list[Column], parts: tuple[str, str]) -> list[Column]:
    """Undo the split of a time stamp at a blank: a column of a kind, and the next if it fits a pattern."""
    for index, (left, right) in enumerate(pairwise(columns)):
        if re.match(parts[1], right.cells[0] or "") and left.kind == parts[0]:
            return [*columns[:index], Column(_UNNAMED, left.cells + " " + right.cells), *columns[index + 2 :]]
    return columns


def _by_position(table: InputTable, names: Sequence[str]) -> list[Column]:
    columns = table.columns
    if len(names) == len(columns):
        return [column.named(name) for column, name in zip(columns, names, strict=True)]
    if table.has_headings and all(_matching(columns, name) for name in names):
        return [_matching(columns, name)[0] for name in names]
    raise table.error(
        f"--columns has {len(names)} names for {len(columns)} columns. Write - for one to skip."
    )


def _by_heading(table: InputTable, pairs: Sequence[str]) -> list[Column]:
    columns = list(table.columns)
    for pair in pairs:
        name, _, heading = (part.strip() for part in pair.partition("="))
        found = _matching(table.columns, heading or name)
        if not found and heading.isdecimal() and 1 <= int(heading) <= len(columns):
            found = [table.columns[int(heading) - 1]]
        if not found:
            known = [column.heading.text for column in table.columns if column.heading.text]
            hint = nearest(heading or name, known) if known else "Give its number, as in up=4."
            raise table.rows.source.error(
                f"--columns asks for a column {heading or name!r}, which is not there. {hint}"
            )
        for index, column in enumerate(table.columns):
            if column is found[0] or (column.group and column.heading == found[0].heading):
                columns[index] = column.named(name)
    return columns


def _matching(columns: Sequence[Column], text: str) -> list[Column]:
    exact = [column for column in columns if key(text) and key(column.heading.text) == key(text)]
    return exact or [column for column in columns if key(text) and key(column.heading.name) == key(text)]


def _whole_number_role(column: Column, columns: Sequence[Column]) -> str:
    """Whole numbers that repeat name points; those that go up by one, each at its own time, count rows."""
    if not column.cells.str.contains(r"^\w+$").all():
        return ""
    if column.cells.is_duplicated().any():
        return "target"
    stamps = {str(i): other.cells for i, other in enumerate(columns) if other.kind in cells.TIME_KINDS}
    if stamps and pl.DataFrame(stamps).is_duplicated().any():
        return "target"
    return "-" if (np.diff(cells.to_numbers(column.cells)) == 1).all() else ""


def guess_names(table: InputTable, choices: dict[int, Sequence[str]], example: str) -> InputTable:
    """Name the columns of a table with no header, if its content leaves one reading.

    Times, point names and a row counter are told by their cells; `choices` names the other columns
    by their number.
    """
    columns = table.columns
    names = ["time" if column.kind in cells.TIME_KINDS else "" for column in columns]
    if "clock" in (kinds := [column.kind for column in columns]) and "date" in kinds:
        names[kinds.index("date")] = "date"
    numbers = {i: cells.to_numbers(c.cells) for i, c in enumerate(columns) if c.kind == "number"}
    rising = [i for i in numbers if i in (0, len(columns) - 1) and (np.diff(numbers[i]) > 0).all()]
    first = next((i for i, name in enumerate(names) if not name), None)
    if first is not None and columns[first].kind == "text":
        names[first] = "target"
    elif first in numbers and names.count("") - 1 - ("time" not in names) in choices:
        names[first] = _whole_number_role(columns[first], columns)
    rising = [i for i in rising if not names[i]]
    if "time" not in names and len(rising) == 1:
        names[rising[0]] = "time"
    rest = [i for i, name in enumerate(names) if not name]
    if "time" not in names or len(rest) not in choices or any(columns[i].kind == "text" for i in rest):
        raise table.error(f"the table has no header. Name its columns, as in --columns {example}.")
    for index, name in zip(rest, choices[len(rest)], strict=True):
        names[index] = name
    table.rows.log.note(
        f"The table has no header: its columns are taken as {','.join(names)}. "
        "If that is wrong, give --columns."
    )
    return replace(table, columns=[column.named(name) for column, name in zip(columns, names, strict=True)])
