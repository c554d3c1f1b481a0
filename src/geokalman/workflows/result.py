"""The result of a whole job, and the folder that it is saved as."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from geokalman._files import locked, scratch_folder, write_bytes
from geokalman._version import __version__
from geokalman.errors import InputError
from geokalman.report.document import Page

SUMMARY_VERSION = 1
_DECIMALS = 9  # a nanometre


def iso_time(time: np.datetime64) -> str:
    """ISO 8601 in UTC, with no more decimals than the time has."""
    return np.datetime_as_string(time.astype("datetime64[ns]")).rstrip("0").rstrip(".") + "Z"


def plain(value: Any) -> Any:
    """The same in JSON's types. A number that is not finite becomes null."""
    if isinstance(value, np.datetime64):
        return iso_time(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def summary_of(command: str, **entries: Any) -> dict[str, Any]:
    """The content of summary.json. Every command has at least `input`, `settings` and `steps`."""
    head = {"format_version": SUMMARY_VERSION, "program_version": __version__, "command": command}
    summary: dict[str, Any] = plain(head | entries)
    return summary


def _refuse_to_overwrite_history(folder: Path, command: str) -> None:
    """A monitor's series cannot be made again, and a backlog's summary is its index."""
    try:
        owner = json.loads((folder / "summary.json").read_bytes())["command"]
    except (OSError, ValueError, LookupError, TypeError):
        return
    if owner != command and owner in ("monitor", "batch"):
        raise InputError(f"{folder} holds the results of `geokalman {owner}`. Choose another output folder.")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a command computes. `str(result)` is its summary on the terminal.

    Attributes:
        table: the columns of series.csv by name, as arrays; `pandas.DataFrame(result.table)` takes it.
        summary: the content of summary.json.
    """

    table: Mapping[str, Any]
    summary: Mapping[str, Any]
    _lines: Sequence[str]
    _plot: Callable[[], bytes]
    _page: Callable[[bytes], Page]  # it is given the plot
    _more_tables: Mapping[str, Mapping[str, Any]] = field(
        default_factory=dict
    )  # by file name, without suffix
    _table_name: str = "series"

    def __str__(self) -> str:
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in self._lines)

    def __repr__(self) -> str:
        return f"<Result of {self.summary['command']}: {', '.join(self.table)}>"

    @cached_property
    def _png(self) -> bytes:
        return self._plot()

    def save(self, folder: str | PathLike[str], *, report: bool = True, parquet: bool = False) -> list[Path]:
        """Write series.csv (or .parquet) and summary.json, with plot.png and report.html unless `report` is false.

        Each file appears whole or not at all. The summary comes last, so a folder that has one is complete.
        Returns the paths.
        """
        from geokalman.formats.writing import write_table

        folder, suffix = Path(folder), ".parquet" if parquet else ".csv"
        tables = {self._table_name: self.table, **self._more_tables}
        documents = {}
        if report:
            from geokalman.report.render.html import render

            documents = {
                "plot.png": self._png,
                "report.html": render(self._page(self._png)).encode(errors="replace"),
            }
        documents["summary.json"] = json.dumps(self.summary, indent=2, allow_nan=False).encode() + b"\n"
        names = [name + suffix for name in tables] + list(documents)
        self._refuse_to_overwrite_input([folder / name for name in names])
        _refuse_to_overwrite_history(folder, self.summary["command"])
        with locked(folder), scratch_folder(folder) as new:
            for name, columns in tables.items():
                write_table(new / (name + suffix), columns, decimals=_DECIMALS)
            for name, content in documents.items():
                write_bytes(new / name, content)
            # All is written: only now do an earlier run's files go, so that none stays beside the new ones.
            if (folder / "summary.json").exists():
                earlier = [name + other for name in tables for other in (".csv", ".parquet")]
                for name in ("summary.json", "plot.png", "report.html", *earlier):
                    if not self._is_input(folder / name):
                        (folder / name).unlink(missing_ok=True)
            for name in names:
                (new / name).replace(folder / name)
        return [folder / name for name in names]

    def _is_input(self, path: Path) -> bool:
        files = map(Path, self.summary.get("input", {}).get("files", ()))
        return path.exists() and any(file.exists() and path.samefile(file) for file in files)

    def _refuse_to_overwrite_input(self, paths: list[Path]) -> None:
        for path in filter(self._is_input, paths):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another output folder.")
