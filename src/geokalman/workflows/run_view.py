"""The analysed points of one `run`, and the sentences that its terminal, summary and page share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geokalman._units import format_duration, format_length
from geokalman.analysis.axis import Axis
from geokalman.analysis.influences import format_radius
from geokalman.analysis.point import Point
from geokalman.formats.stored.influences import Budget
from geokalman.report.document import Table
from geokalman.workflows import verdict
from geokalman.workflows.result import iso_time


@dataclass(frozen=True)
class RunView:
    points: list[Point]
    files: Sequence[str]
    settings: Mapping[str, Any]
    command: str = "run"
    truth: Mapping[str, Any] | None = None  # by axis, of a simulation
    remarks: Sequence[str] = ()  # said before all else
    budget: Budget | None = None

    @property
    def several(self) -> bool:
        return len(self.points) > 1

    @property
    def automatic(self) -> bool:
        return bool(self.settings["motion"] == "auto")

    @property
    def axes(self) -> list[tuple[Point, Axis]]:
        return [(point, axis) for point in self.points for axis in point.axes]

    def of(self, point: Point, text: str) -> str:
        return f"{point.name}: {text}" if self.several else text

    def label(self, point: Point, axis: Axis) -> str:
        return f"{point.name} {axis.name}" if self.several else axis.name

    @property
    def title(self) -> str:
        return ", ".join(Path(file).name for file in self.files[:3]) if self.several else self.points[0].name

    def span(self) -> str:
        first, last = (
            min(point.time[0] for point in self.points),
            max(point.time[-1] for point in self.points),
        )
        used, read = (
            sum(len(point.time) for point in self.points),
            sum(point.selection.epochs_read for point in self.points),
        )
        counted = f"{used:,}" if used == read else f"{used:,} of {read:,}"
        length = format_duration((last - first) / np.timedelta64(1, "s"))
        return f"{counted} epochs, {iso_time(first)} to {iso_time(last)} ({length})"

    def notes(self) -> list[str]:
        read = dict.fromkeys(note for point in self.points for note in point.selection.series.notes)
        return [*read, *(self.of(point, note) for point in self.points for note in point.selection.notes)]

    def warnings(self) -> list[str]:
        return [
            self.of(point, text)
            for point in self.points
            for text in verdict.warnings_of(point, self.automatic)
        ]

    def findings(self) -> list[str]:
        return [
            self.of(point, verdict.finding(point, axis))
            for point, axis in self.axes
            if axis.moved or axis.undecided or axis.explanation.responses or not self.several
        ]

    def assumption(self) -> str:
        return verdict.assumption(self.axes[0][0], self.settings["noise"] is not None)

    def overview(self) -> Table:
        rows = [
            [
                self.label(point, axis),
                verdict.with_band(axis.change[-1], axis.change_std[-1])
                if axis.motion != "still" or axis.moved or axis.undecided
                else "none found",
                *([format_radius(axis.bounds.change.radius[-1])] if axis.bounds else []),
                format_length(axis.noise_std),
                f"{axis.rejected.sum():,}",
                verdict.reason(axis, self.automatic),
            ]
            for point, axis in self.axes
        ]
        radius = ["Its radius"] if self.budget else []
        return Table(("Axis", "Change (95 %)", *radius, "Noise", "Rejected", "Motion model"), rows)
