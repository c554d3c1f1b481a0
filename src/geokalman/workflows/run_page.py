"""The plot and the page of `geokalman run`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geokalman._units import format_duration, format_length
from geokalman.analysis.axis import Axis
from geokalman.analysis.influences import budget_section
from geokalman.analysis.point import Point
from geokalman.report.document import Page, Panel, Picture, Section, Table
from geokalman.workflows import verdict
from geokalman.workflows.result import iso_time
from geokalman.workflows.run_view import RunView

_MOST_PLOTTED = 16
_MOST_ROWS = 60


def draw_plot(view: RunView) -> bytes:
    from geokalman.report.render.png import draw_panels

    shown = sorted(view.points, key=lambda point: not point.moved)[:_MOST_PLOTTED]
    panels = [
        _panel(view, point, name)
        for point in view.points
        if point in shown
        for name in point.selection.series.channels
    ]
    title = view.title + (
        f" ({len(shown)} of {len(view.points)} points)" if len(shown) < len(view.points) else ""
    )
    return draw_panels(title, panels, len(shown[0].selection.series.channels) if view.several else 1)


def _panel(view: RunView, point: Point, name: str) -> Panel:
    series, axis = point.selection.series, next((axis for axis in point.axes if axis.name == name), None)
    label = f"{point.name} {name}" if view.several else name.capitalize()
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
        truth=(view.truth or {}).get(name),
        steps=[point.time[k] for k in axis.steps],
        others=[("unexplained", axis.change + axis.displacement[0])] * bool(axis.explanation.responses),
        scale=1.0 if large else 1000.0,
    )


def _rows(view: RunView, header: Sequence[str], rows_of: Any, nothing: str = "") -> list[str | Table]:
    rows = [[view.label(point, axis), *row] for point, axis in view.axes for row in rows_of(point, axis)]
    if not rows:
        return [nothing] if nothing else []
    most = _MOST_ROWS * len(view.points)
    return [
        Table(("Axis", *header), rows[:most]),
        *[f"And {len(rows) - most:,} more."] * (len(rows) > most),
    ]


def _imprecision(view: RunView) -> list[Section]:
    if view.budget is None:
        return []
    shares = {
        f"{view.label(point, axis)} {quantity}": bounds.at(np.argmax(bounds.radius))
        for point, axis in view.axes
        if axis.bounds
        for quantity, bounds in (("position", axis.bounds.position), ("change", axis.bounds.change))
    }
    remark = (
        "The plot shows the radius of the position. The verdict takes that of the change since the first epoch, "
        "in which a constant offset cancels. The table has the largest of each."
    )
    return [budget_section(view.budget, shares, remark)]


def make_page(view: RunView, plot: bytes) -> Page:
    moved = any(point.moved for point in view.points)
    doubtful = any(point.refused for point in view.points) or any(
        axis.tests.diverging or verdict.is_open(axis) or axis.undecided for _, axis in view.axes
    )
    motions = list(dict.fromkeys(motion for _, axis in view.axes for motion in axis.evidence))
    settings = [
        (name.replace("_", " "), "none" if value is None else str(value))
        for name, value in view.settings.items()
    ]
    estimates = _rows(view, ("Quantity", "Value (95 %)"), lambda _, axis: axis.explanation.rows)
    sections = [
        Section(
            "Series",
            [
                Picture(plot, "Observed and estimated series with their bands"),
                view.overview(),
                view.assumption(),
            ],
        ),
        *[Section("Estimates", estimates)] * bool(estimates),
        *_imprecision(view),
        Section(
            "Steps",
            _rows(view, ("Time", "Size (95 %)"), _step_rows, "No step was found.")
            + _rows(view, ("Smallest step that would show",), _smallest_rows),
        ),
        Section(
            "Rejected epochs",
            _rows(
                view, ("Epochs", "From", "To", "Largest deviation"), _rejected_rows, "No epoch was rejected."
            ),
        ),
        Section("Noise model", _rows(view, ("Term", "Standard deviation", "Correlation time"), _noise_rows)),
        Section(
            "Motion models",
            [
                "BIC above the best model's. A difference under 4 decides nothing, and one over 10 is strong.",
                *_rows(
                    view,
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
                *_rows(
                    view,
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
                *view.notes(),
                Table(("Setting", "Value"), [("files", ", ".join(view.files) or "none"), *settings]),
            ],
        ),
    ]
    tone: Any = "moved" if moved else "unsure" if doubtful else "still"
    return Page(
        view.title,
        " ".join([*view.remarks, view.span()]),
        verdict.headline(view.points),
        tone,
        view.findings(),
        view.warnings(),
        sections,
    )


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
    failing = f"{100 * verdict.failing_share(axis):.1f} %"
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
