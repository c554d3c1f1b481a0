"""The index table, the summary and the overview page of a backlog."""

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from geokalman._files import locked, scratch_folder, write_bytes
from geokalman._units import format_length
from geokalman.report.document import Page, Section, Table
from geokalman.workflows.batch.files import INDEX_FILES
from geokalman.workflows.result import Result, summary_of

Row: TypeAlias = dict[str, Any]
"""A campaign's cells of the index. Those that it has no value for are left out."""

_POSITION = ("east", "north", "up")
_MEASURES = ("change_m", "change_std_m", "noise_m")
_ORDER = ("failed", "moved", "undecided", "still")
_MOST_ROWS = 2000  # of each table on the page
_MOST_LINES = 20  # of each list on the terminal


def failed_row(reason: str) -> Row:
    return {"status": "failed", "reason": reason}


def done_row(summary: Mapping[str, Any]) -> Row:
    """Of several points, the row shows the one that moved furthest."""
    points, verdict, given = _points(summary), summary["verdict"], summary["input"]

    def prominence(name: str) -> tuple[bool, float]:
        moved, axes = points[name]
        return moved, sum((change or 0.0) ** 2 for change, _, _ in axes.values())

    target = max(points, key=prominence)
    undecided = verdict.get("undecided")
    if summary["command"] == "survey" and summary["imprecision"]:
        undecided = any(entry["undecided"] for entry in summary["imprecision"]["radii"].values())
    return {
        "status": "done",
        "verdict": "moved" if verdict["moved"] else "undecided" if undecided else "still",
        "target": target,
        "axes": points[target][1],
        "steps": len(summary["steps"]),
        "epochs": given.get("epochs_used", given.get("cycles")),
        "first_epoch": given["first_epoch"],
        "last_epoch": given["last_epoch"],
        "finding": verdict["text"],
        "warnings": " ".join(summary["warnings"]),
    }


def _points(summary: Mapping[str, Any]) -> dict[str, tuple[bool, dict[str, tuple[Any, Any, Any]]]]:
    """For each point: whether it moved, and the measures of each axis."""
    movement, model = summary["movement"], summary["model"]
    if summary["command"] == "survey":  # its noise is that of angles and distances, not of axes
        return {
            name: (entry["moved"], {a: (entry[f"{a}_m"], entry[f"{a}_std_m"], None) for a in _POSITION})
            for name, entry in movement.items()
        }
    if any(isinstance(entry.get("moved"), bool) for entry in movement.values()):
        movement, model = {"": movement}, {"": model}
    return {
        name: (
            any(entry["moved"] for entry in axes.values()),
            {a: (e["change_m"], e["change_std_m"], model[name][a]["noise_std_m"]) for a, e in axes.items()},
        )
        for name, axes in movement.items()
    }


def _text(value: str) -> str:
    """A file's name need not be valid Unicode."""
    return value.encode(errors="replace").decode()


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult(Result):
    """Its table is the index. It has no plot."""

    def save(self, folder: str | PathLike[str], *, report: bool = True, parquet: bool = False) -> list[Path]:
        """Write index.csv (or .parquet), index.html unless `report` is false, and summary.json.

        `run_batch` has already done so in its output folder, which is where the page's links lead from.
        """
        with locked(Path(folder)):
            return self.write(Path(folder), report, parquet)

    def write(self, folder: Path, report: bool, parquet: bool) -> list[Path]:
        from geokalman.formats.writing import write_table
        from geokalman.report.render.html import render

        names = ["index.parquet" if parquet else "index.csv", *["index.html"] * report, "summary.json"]
        with scratch_folder(folder) as new:
            write_table(new / names[0], self.table, decimals=9)
            if report:
                write_bytes(new / "index.html", render(self._page(b"")).encode(errors="replace"))
            write_bytes(new / "summary.json", json.dumps(self.summary, indent=2).encode() + b"\n")
            for name in set(INDEX_FILES) - set(names):
                (folder / name).unlink(missing_ok=True)
            for name in names:
                (new / name).replace(folder / name)
        return [folder / name for name in names]


@dataclass(frozen=True)
class BatchOutput:
    files: Mapping[str, Path]  # by the name of the result folder
    rows: Mapping[str, Row]
    settings: Mapping[str, Any]
    kept: int  # the results of an earlier run; no file tells of them, so that resuming leaves no trace

    def result(self) -> BatchResult:
        root = Path(os.path.commonpath([file.parent for file in self.files.values()]))
        rows = [
            self.rows[name]
            | {"campaign": _text(file.relative_to(root).as_posix()), "file": _text(str(file))}
            | ({"folder": name} if self.rows[name]["status"] == "done" else {})
            for name, file in self.files.items()
        ]
        groups = {kind: [row for row in rows if row.get("verdict", "failed") == kind] for kind in _ORDER}
        counts = Counter({kind: len(group) for kind, group in groups.items()})
        headline = f"{_counted(len(rows))}: {', '.join(f'{n:,} {kind}' for kind, n in (+counts).items())}."
        summary = summary_of(
            "batch",
            input={"folder": root, "campaigns": len(rows)},
            settings=self.settings,
            verdict={"moved": bool(groups["moved"]), "text": headline},
            counts=counts,
            failed=[{"file": row["file"], "reason": row["reason"]} for row in groups["failed"]],
            steps=[],
        )
        page = self._page(root, rows, groups, headline)
        lines = self._lines(rows, groups, headline)
        return BatchResult(_table(rows), summary, lines, bytes, lambda _: page)

    def _lines(self, rows: list[Row], groups: Mapping[str, list[Row]], headline: str) -> list[str]:
        lines = [headline]
        if self.kept:
            lines.append(f"{_counted(self.kept)} had an up-to-date result, which was kept.")
        if warned := sum(bool(row.get("warnings")) for row in rows):
            lines.append(f"The index has warnings for {_counted(warned)}.")
        for kind, cell in (("moved", "finding"), ("undecided", "finding"), ("failed", "reason")):
            if group := groups[kind]:
                lines += ["", f"{kind.capitalize()}:"]
                lines += [f"  {row['campaign']}: {_said(row, cell)}" for row in group[:_MOST_LINES]]
                lines += _more(group, _MOST_LINES)
        return lines

    def _page(self, root: Path, rows: list[Row], groups: Mapping[str, list[Row]], headline: str) -> Page:
        inner = "report.html" if self.settings["report"] else "summary.json"

        def listed(group: list[Row], header: Sequence[str], cells: Any) -> list[str | Table]:
            shown = group[:_MOST_ROWS]
            links = [f"{row['folder']}/{inner}" if "folder" in row else None for row in shown]
            table = Table(("Campaign", *header), [[row["campaign"], *cells(row)] for row in shown], links)
            return [table, *_more(group, _MOST_ROWS)] if group else []

        measures = ("Start (UTC)", "Epochs", "Change (95 %)", "Noise", "Steps", "Warnings")
        settings = [(name.replace("_", " "), str(value)) for name, value in self.settings.items() if value]
        warned = [row for row in rows if row.get("warnings")]
        sections = [
            Section("Failed", listed(groups["failed"], ["Reason"], lambda row: [_said(row, "reason")])),
            Section("Moved", listed(groups["moved"], measures, _cells)),
            Section("Undecided", listed(groups["undecided"], measures, _cells)),
            Section("No movement detected", listed(groups["still"], measures, _cells)),
            Section("Warnings", listed(warned, ["Warning"], lambda row: [row["warnings"]])),
            Section("Settings", [Table(("Setting", "Value"), settings)]),
        ]
        tone: Any = "moved" if groups["moved"] else "still" if len(groups["still"]) == len(rows) else "unsure"
        remark = (
            "The tables show the largest change, from the first epoch to the last, and noise of any axis."
        )
        return Page("Backlog", _text(str(root)), headline, tone, [remark], sections=sections)


def _counted(campaigns: int) -> str:
    return f"{campaigns:,} campaign{'' if campaigns == 1 else 's'}"


def _more(group: list[Row], most: int) -> list[str]:
    return [f"And {len(group) - most:,} more, which the index table lists."] * (len(group) > most)


def _said(row: Row, cell: str) -> str:
    """A sentence that stands beside the campaign's name, and so need not begin with its path."""
    return _text(row[cell]).removeprefix(row["file"]).lstrip(":, ")


def _cells(row: Row) -> list[str]:
    from geokalman.workflows.verdict import with_band  # a worker process starts without the estimators

    axes = row["axes"]
    axis = max(axes, key=lambda name: abs(axes[name][0] or 0.0))
    change, std, _ = axes[axis]
    size = "undetermined" if change is None or std is None else _unbroken(with_band(change, std))
    noise = max((noise for _, _, noise in axes.values() if noise is not None), default=None)
    return [
        _unbroken(row["first_epoch"][:16].replace("T", " ")),
        f"{row['epochs']:,}",
        "none" if change == 0 else f"{row['target']} {axis} {size}".strip(),
        "" if noise is None else _unbroken(format_length(noise)),
        str(row["steps"]),
        "yes" if row["warnings"] else "",
    ]


def _unbroken(text: str) -> str:
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def _table(rows: list[Row]) -> dict[str, Any]:
    def texts(*names: str) -> dict[str, Any]:
        return {
            name: np.array([_text(row.get(name, "")) or None for row in rows], dtype=object) for name in names
        }

    columns = texts("campaign", "status", "verdict", "target")
    axes = dict.fromkeys([*_POSITION, *(axis for row in rows for axis in row.get("axes", ()))])
    for index, measure in enumerate(_MEASURES):
        for axis in axes:
            values = [row.get("axes", {}).get(axis, (None,) * 3)[index] for row in rows]
            columns[f"{axis}_{measure}"] = np.array(values, dtype=float)
    for name in ("steps", "epochs"):
        columns[name] = np.array([row.get(name) for row in rows], dtype=object)
    for name in ("first_epoch", "last_epoch"):
        columns[name] = np.array([row.get(name, "NaT").rstrip("Z") for row in rows], dtype="datetime64[ns]")
    return columns | texts("finding", "warnings", "reason", "folder", "file")
