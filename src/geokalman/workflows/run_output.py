"""The table, the summary, the plot and the page of `geokalman run`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geokalman._units import format_duration, format_length
from geokalman.formats.influences import Budget
from geokalman.report.content import Page, Panel, Picture, Section, Table
from geokalman.workflows import verdict
from geokalman.workflows.axis import Axis
from geokalman.workflows.influences import budget_section, budget_summary, format_radius
from geokalman.workflows.point import Point
from geokalman.workflows.result import Result, iso_time, summary_of

_MOST_PLOTTED = 16
_MOST_ROWS = 60


@dataclass(frozen=True)
class RunOutput:
    points: list[Point]
    files: Sequence[str]
    settings: Mapping[str, Any]
    command: str = "run"
    truth: Mapping[str, Any] | None = None  # by axis, of a simulation
    remarks: Sequence[str] = ()  # said before all else
    budget: Budget | None = None

    def result(self) -> Result:
        return Result(self._table(), self._summary(), self._lines(), self._plot, self._page)

    @property
    def _several(self) -> bool:
        return len(self.points) > 1

    @property
    def _automatic(self) -> bool:
        return bool(self.settings["motion"] == "auto")

    @property
    def _axes(self) -> list[tuple[Point, Axis]]:
        return [(point, axis) for point in self.points for axis in point.axes]

    def _of(self, point: Point, text: str) -> str:
        return f"{point.name}: {text}" if self._several else text

    def _label(self, point: Point, axis: Axis) -> str:
        return f"{point.name} {axis.name}" if self._several else axis.name

    @property
    def _title(self) -> str:
        return ", ".join(Path(file).name for file in self.files[:3]) if self._several else self.points[0].name

    def _span(self) -> str:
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

    def _notes(self) -> list[str]:
        read = dict.fromkeys(note for point in self.points for note in point.selection.series.notes)
        return [*read, *(self._of(point, note) for point in self.points for note in point.selection.notes)]

    def _warnings(self) -> list[str]:
        return [
            self._of(point, text)
            for point in self.points
            for text in verdict.warnings_of(point, self._automatic)
        ]

    def _findings(self) -> list[str]:
        return [
            self._of(point, verdict.finding(point, axis))
            for point, axis in self._axes
            if axis.moved or axis.undecided or axis.explanation.responses or not self._several
        ]

    def _assumption(self) -> str:
        return verdict.assumption(self._axes[0][0], self.settings["noise"] is not None)

    def _table(self) -> dict[str, Any]:
        tables = [self._columns(point) for point in self.points]
        names = dict.fromkeys(name for table in tables for name in table)
        return {
            name: np.concatenate([t.get(name, np.full(len(t["time"]), np.nan)) for t in tables])
            for name in names
        }

    def _columns(self, point: Point) -> dict[str, Any]:
        series, axes = point.selection.series, {axis.name: axis for axis in point.axes}
        unknown = np.full(len(series), np.nan)
        columns: dict[str, Any] = {"time": series.time}
        if self._several:
            columns["target"] = np.full(len(series), point.name)
        for suffix, attribute in (("m", "displacement"), ("std_m", "std")):
            columns |= {
                f"{name}_{suffix}": getattr(axes.get(name), attribute, unknown) for name in series.channels
            }
        if self.budget is not None:
            radii = {axis.name: axis.bounds.position.radius for axis in point.axes if axis.bounds}
            columns |= {f"{name}_radius_m": radii.get(name, unknown) for name in series.channels}
        observed = series.values - point.shift
        columns |= {
            f"{name}_observed_m": observed[:, channel] for channel, name in enumerate(series.channels)
        }
        columns |= {f"{name}_true_m": values for name, values in (self.truth or {}).items()}
        columns |= {f"{a.name}_{key}": v for a in point.axes for key, v in a.explanation.columns.items()}
        flags = np.full(len(series), "ok", dtype="U8")
        flags[np.isnan(observed).any(axis=1)] = "missing"
        for axis in point.axes:
            flags[list(axis.steps)] = "step"
        for axis in point.axes:
            flags[axis.rejected] = "rejected"
        return columns | {"flag": flags}

    def _by_axis(self, describe: Any) -> dict[str, Any]:
        """Keyed by axis, and first by target where there are several."""
        entries = {
            point.name: {axis.name: describe(point, axis) for axis in point.axes} for point in self.points
        }
        return entries if self._several else entries[self.points[0].name]

    def _summary(self) -> dict[str, Any]:
        def origin(point: Point) -> dict[str, Any]:
            series = point.selection.series
            shift = dict(zip(series.channels, point.shift, strict=True))
            return {
                "frame": series.origin.frame,
                "coordinates_m": series.origin.coordinates,
                "shift_m": shift,
            }

        def target(point: Point) -> dict[str, str]:
            return {"target": point.name} if self._several else {}

        left_out: dict[str, int] = {}
        for point in self.points:
            for why, count in point.selection.left_out.items():
                left_out[why] = left_out.get(why, 0) + count
        first = self.points[0]
        steps = [
            {"time": point.time[k], **target(point), "axis": axis.name, "size_m": size, "std_m": std}
            | ({"radius_m": axis.bounds.steps.get(k)} if axis.bounds else {})
            for point, axis in self._axes
            for k, (size, std) in axis.steps.items()
        ]
        return summary_of(
            self.command,
            simulated=self.truth is not None,
            input={
                "files": self.files,
                "name": self._title,
                "format": first.selection.series.format,
                "epochs_read": sum(point.selection.epochs_read for point in self.points),
                "epochs_used": sum(len(point.time) for point in self.points),
                "rows_dropped": first.selection.series.dropped,
                "epochs_left_out": left_out,
                "first_epoch": min(point.time[0] for point in self.points),
                "last_epoch": max(point.time[-1] for point in self.points),
                "origin": {point.name: origin(point) for point in self.points}
                if self._several
                else origin(first),
            },
            settings=self.settings,
            verdict={
                "moved": any(point.moved for point in self.points),
                "undecided": any(axis.undecided for _, axis in self._axes),
                "text": verdict.headline(self.points),
                "findings": self._findings(),
                "assumption": self._assumption(),
            },
            movement=self._by_axis(_movement),
            model=self._by_axis(lambda point, axis: _model(axis, self._automatic)),
            tests=self._by_axis(_tests),
            steps=sorted(steps, key=lambda step: step["time"]),
            imprecision=self.budget and budget_summary(self.budget, radii=self._by_axis(_radii)),
            warnings=self._warnings(),
            notes=[*self.remarks, *self._notes()],
        )

    def _overview(self) -> Table:
        rows = [
            [
                self._label(point, axis),
                verdict.with_band(axis.change[-1], axis.change_std[-1])
                if axis.motion != "still" or axis.moved or axis.undecided
                else "none found",
                *([format_radius(axis.bounds.change.radius[-1])] if axis.bounds else []),
                format_length(axis.noise_std),
                f"{axis.rejected.sum():,}",
                verdict.reason(axis, self._automatic),
            ]
            for point, axis in self._axes
        ]
        radius = ["Its radius"] if self.budget else []
        return Table(("Axis", "Change (95 %)", *radius, "Noise", "Rejected", "Motion model"), rows)

    def _lines(self) -> list[str]:
        return [
            *self.remarks,
            f"{self._title}: {self._span()}",
            *(f"Note: {note}" for note in self._notes()),
            "",
            verdict.headline(self.points),
            *(f"  {finding}" for finding in self._findings()),
            "",
            *self._overview().lines(),
            "",
            self._assumption(),
            *(f"Warning: {warning}" for warning in self._warnings()),
        ]

    def _plot(self) -> bytes:
        from geokalman.report.plots import draw_panels

        shown = sorted(self.points, key=lambda point: not point.moved)[:_MOST_PLOTTED]
        panels = [
            self._panel(point, name)
            for point in self.points
            if point in shown
            for name in point.selection.series.channels
        ]
        title = self._title + (
            f" ({len(shown)} of {len(self.points)} points)" if len(shown) < len(self.points) else ""
        )
        return draw_panels(title, panels, len(shown[0].selection.series.channels) if self._several else 1)

    def _panel(self, point: Point, name: str) -> Panel:
        series, axis = point.selection.series, next((axis for axis in point.axes if axis.name == name), None)
        label = f"{point.name} {name}" if self._several else name.capitalize()
        if axis is None:
            return Panel(f"{label} (mm)", point.time, observed=series.values[:, series.channels.index(name)])
        large = np.ptp(axis.displacement) > 10
        return Panel(
            f"{label} ({'m' if large else 'mm'})",
            point.time,
            axis.displacement,
            axis.std,
            radius=axis.bounds.position.radius if axis.bounds else None,
            observed=axis.observed,
            rejected=axis.rejected,
            truth=(self.truth or {}).get(name),
            steps=[point.time[k] for k in axis.steps],
            others=[("unexplained", axis.change + axis.displacement[0])] * bool(axis.explanation.responses),
            scale=1.0 if large else 1000.0,
        )

    def _rows(self, header: Sequence[str], rows_of: Any, nothing: str = "") -> list[str | Table]:
        rows = [
            [self._label(point, axis), *row] for point, axis in self._axes for row in rows_of(point, axis)
        ]
        if not rows:
            return [nothing] if nothing else []
        most = _MOST_ROWS * len(self.points)
        return [
            Table(("Axis", *header), rows[:most]),
            *[f"And {len(rows) - most:,} more."] * (len(rows) > most),
        ]

    def _imprecision(self) -> list[Section]:
        if self.budget is None:
            return []
        shares = {
            f"{self._label(point, axis)} {quantity}": bounds.at(np.argmax(bounds.radius))
            for point, axis in self._axes
            if axis.bounds
            for quantity, bounds in (("position", axis.bounds.position), ("change", axis.bounds.change))
        }
        remark = (
            "The plot shows the radius of the position. The verdict takes that of the change since the first epoch, "
            "in which a constant offset cancels. The table has the largest of each."
        )
        return [budget_section(self.budget, shares, remark)]

    def _page(self, plot: bytes) -> Page:
        moved = any(point.moved for point in self.points)
        doubtful = any(point.refused for point in self.points) or any(
            axis.tests.diverging or verdict.is_open(axis) or axis.undecided for _, axis in self._axes
        )
        motions = list(dict.fromkeys(motion for _, axis in self._axes for motion in axis.evidence))
        settings = [
            (name.replace("_", " "), "none" if value is None else str(value))
            for name, value in self.settings.items()
        ]
        estimates = self._rows(("Quantity", "Value (95 %)"), lambda _, axis: axis.explanation.rows)
        sections = [
            Section(
                "Series",
                [
                    Picture(plot, "Observed and estimated series with their bands"),
                    self._overview(),
                    self._assumption(),
                ],
            ),
            *[Section("Estimates", estimates)] * bool(estimates),
            *self._imprecision(),
            Section(
                "Steps",
                self._rows(("Time", "Size (95 %)"), _step_rows, "No step was found.")
                + self._rows(("Smallest step that would show",), _smallest_rows),
            ),
            Section(
                "Rejected epochs",
                self._rows(
                    ("Epochs", "From", "To", "Largest deviation"), _rejected_rows, "No epoch was rejected."
                ),
            ),
            Section(
                "Noise model", self._rows(("Term", "Standard deviation", "Correlation time"), _noise_rows)
            ),
            Section(
                "Motion models",
                [
                    "BIC above the best model's. A difference under 4 decides nothing, and one over 10 is strong.",
                    *self._rows(
                        [verdict.MOTION_NAMES[m].capitalize() for m in motions],
                        lambda _, axis: [[f"{axis.evidence.get(m, np.nan):.1f}" for m in motions]],
                    ),
                ],
            ),
            Section(
                "Innovation tests",
                [
                    "If the model is right, the mean of d²/D is 1, 5 % of the epochs fail their test, "
                    "and the correlation is 0.",
                    *self._rows(
                        (
                            "Mean d²/D",
                            "p",
                            "Epochs failing",
                            "Correlation at lag 1",
                            "Whiteness p",
                            "Diverging",
                        ),
                        _test_rows,
                    ),
                ],
            ),
            Section(
                "Input and settings",
                [
                    *self._notes(),
                    Table(("Setting", "Value"), [("files", ", ".join(self.files) or "none"), *settings]),
                ],
            ),
        ]
        tone: Any = "moved" if moved else "unsure" if doubtful else "still"
        return Page(
            self._title,
            " ".join([*self.remarks, self._span()]),
            verdict.headline(self.points),
            tone,
            self._findings(),
            self._warnings(),
            sections,
        )


def _movement(point: Point, axis: Axis) -> dict[str, Any]:
    k = verdict.peak(axis)
    return {
        "moved": axis.moved,
        "p_value": axis.p_value,
        "change_m": axis.change[-1],
        "change_std_m": axis.change_std[-1],
        "largest_change_m": axis.change[k],
        "largest_change_std_m": axis.change_std[k],
        "largest_change_time": point.time[k],
        "velocity_m_per_s": axis.velocity and axis.velocity[0],
        "velocity_std_m_per_s": axis.velocity and axis.velocity[1],
        "smallest_step_m": axis.smallest_step,
        "smallest_drift_m": axis.smallest_drift,
        "spells": [{"first": point.time[first], "last": point.time[last]} for first, last in axis.spells],
    }


def _radii(point: Point, axis: Axis) -> dict[str, Any]:
    assert axis.bounds is not None
    position, change = axis.bounds.position, axis.bounds.change
    return {
        "undecided": axis.undecided,
        "largest_radius_m": position.radius.max(),
        "largest_radius_shares_m": position.at(np.argmax(position.radius)),
        "change_radius_m": change.radius[-1],
        "change_radius_shares_m": change.at(-1),
    }


def _model(axis: Axis, automatic: bool) -> dict[str, Any]:
    return {
        "motion": axis.motion,
        "reason": verdict.reason(axis, automatic),
        "bic_above_best": axis.evidence,
        "parameters": axis.model._parameters(),
        "parameter_std": axis.parameter_std,
        "noise_std_m": axis.noise_std,
        "converged": axis.converged,
        **axis.explanation.summary,
    }


def _failing_share(axis: Axis) -> float:
    p_values = axis.tests.epoch_p_value
    return float(np.mean(p_values[~np.isnan(p_values)] < 0.05))


def _tests(point: Point, axis: Axis) -> dict[str, Any]:
    named = ("mean_square", "p_value", "autocorrelation", "whiteness_p_value", "diverging")
    return {name: getattr(axis.tests, name) for name in named} | {
        "share_of_epochs_failing": _failing_share(axis),
        "rejected_epochs": axis.rejected.sum(),
    }


def _step_rows(point: Point, axis: Axis) -> list[list[str]]:
    return [[iso_time(point.time[k]), verdict.with_band(*step)] for k, step in axis.steps.items()]


def _smallest_rows(point: Point, axis: Axis) -> list[list[str]]:
    return [[format_length(axis.smallest_step) if np.isfinite(axis.smallest_step) else "unknown"]]


def _rejected_rows(point: Point, axis: Axis) -> list[list[str]]:
    deviations, single, rows = np.abs(axis.observed - axis.displacement), axis.rejected.copy(), []
    for first, last in verdict.rejected_runs(axis):
        single[first : last + 1] = False
        rows.append((f"a run of {last - first + 1:,}", first, last, deviations[first : last + 1].max()))
    if len(epochs := np.flatnonzero(single)):
        rows.insert(0, (f"{len(epochs):,} single", epochs[0], epochs[-1], deviations[epochs].max()))
    return [
        [text, iso_time(point.time[a]), iso_time(point.time[b]), format_length(size)]
        for text, a, b, size in rows
    ]


def _noise_rows(point: Point, axis: Axis) -> list[list[str]]:
    parameters, rows = axis.model._parameters(), []
    for label, term in axis.model._labelled():
        sigma, alpha = parameters.get(f"{label}.sigma"), parameters.get(f"{label}.alpha")
        if term._is_noise and sigma is not None and sigma > 1e-3 * axis.noise_std:
            name = {"white_noise": "white", "gauss_markov": "Gauss-Markov"}.get(term._label, term._label)
            rows.append(
                [
                    name,
                    format_length(float(sigma)),
                    "" if alpha is None else format_duration(1 / float(alpha)),
                ]
            )
    return rows


def _test_rows(point: Point, axis: Axis) -> list[list[str]]:
    tests = axis.tests
    p_values = [f"{p:.3f}" if p >= 0.001 else "< 0.001" for p in (tests.p_value, tests.whiteness_p_value)]
    failing = f"{100 * _failing_share(axis):.1f} %"
    return [
        [
            f"{tests.mean_square:.2f}",
            p_values[0],
            failing,
            f"{tests.autocorrelation:+.2f}",
            p_values[1],
            "yes" if tests.diverging else "no",
        ]
    ]
