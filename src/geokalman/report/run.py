"""The table, the summary and the terminal text of `geokalman run`."""

from functools import partial
from typing import Any

import numpy as np

from geokalman.analysis.axis import Axis
from geokalman.analysis.influences import budget_summary
from geokalman.analysis.point import Point
from geokalman.workflows import verdict
from geokalman.workflows.result import Result, summary_of
from geokalman.workflows.run_page import draw_plot, make_page
from geokalman.workflows.run_view import RunView


def result_of(view: RunView) -> Result:
    return Result(
        _table(view), _summary(view), _lines(view), partial(draw_plot, view), partial(make_page, view)
    )


def _table(view: RunView) -> dict[str, Any]:
    tables = [_columns(view, point) for point in view.points]
    names = dict.fromkeys(name for table in tables for name in table)
    return {
        name: np.concatenate([t.get(name, np.full(len(t["time"]), np.nan)) for t in tables]) for name in names
    }


def _columns(view: RunView, point: Point) -> dict[str, Any]:
    series, axes = point.selection.series, {axis.name: axis for axis in point.axes}
    unknown = np.full(len(series), np.nan)
    columns: dict[str, Any] = {"time": series.time}
    if view.several:
        columns["target"] = np.full(len(series), point.name)
    for suffix, attribute in (("m", "displacement"), ("std_m", "std")):
        columns |= {
            f"{name}_{suffix}": getattr(axes.get(name), attribute, unknown) for name in series.channels
        }
    if view.budget is not None:
        radii = {axis.name: axis.bounds.position.radius for axis in point.axes if axis.bounds}
        columns |= {f"{name}_radius_m": radii.get(name, unknown) for name in series.channels}
    observed = series.values - point.shift
    columns |= {f"{name}_observed_m": observed[:, channel] for channel, name in enumerate(series.channels)}
    columns |= {f"{name}_true_m": values for name, values in (view.truth or {}).items()}
    columns |= {f"{a.name}_{key}": v for a in point.axes for key, v in a.explanation.columns.items()}
    flags = np.full(len(series), "ok", dtype="U8")
    flags[np.isnan(observed).any(axis=1)] = "missing"
    for axis in point.axes:
        flags[list(axis.steps)] = "step"
    for axis in point.axes:
        flags[axis.rejected] = "rejected"
    return columns | {"flag": flags}


def _by_axis(view: RunView, describe: Any) -> dict[str, Any]:
    """Keyed by axis, and first by target where there are several."""
    entries = {point.name: {axis.name: describe(point, axis) for axis in point.axes} for point in view.points}
    return entries if view.several else entries[view.points[0].name]


def _summary(view: RunView) -> dict[str, Any]:
    def origin(point: Point) -> dict[str, Any]:
        series = point.selection.series
        shift = dict(zip(series.channels, point.shift, strict=True))
        return {
            "frame": series.origin.frame,
            "coordinates_m": series.origin.coordinates,
            "shift_m": shift,
        }

    def target(point: Point) -> dict[str, str]:
        return {"target": point.name} if view.several else {}

    left_out: dict[str, int] = {}
    for point in view.points:
        for why, count in point.selection.left_out.items():
            left_out[why] = left_out.get(why, 0) + count
    first = view.points[0]
    steps = [
        {"time": point.time[k], **target(point), "axis": axis.name, "size_m": size, "std_m": std}
        | ({"radius_m": axis.bounds.steps.get(k)} if axis.bounds else {})
        for point, axis in view.axes
        for k, (size, std) in axis.steps.items()
    ]
    return summary_of(
        view.command,
        simulated=view.truth is not None,
        input={
            "files": view.files,
            "name": view.title,
            "format": first.selection.series.format,
            "epochs_read": sum(point.selection.epochs_read for point in view.points),
            "epochs_used": sum(len(point.time) for point in view.points),
            "rows_dropped": first.selection.series.dropped,
            "epochs_left_out": left_out,
            "first_epoch": min(point.time[0] for point in view.points),
            "last_epoch": max(point.time[-1] for point in view.points),
            "origin": {point.name: origin(point) for point in view.points} if view.several else origin(first),
        },
        settings=view.settings,
        verdict={
            "moved": any(point.moved for point in view.points),
            "undecided": any(axis.undecided for _, axis in view.axes),
            "text": verdict.headline(view.points),
            "findings": view.findings(),
            "assumption": view.assumption(),
        },
        movement=_by_axis(view, _movement),
        model=_by_axis(view, lambda point, axis: _model(axis, view.automatic)),
        tests=_by_axis(view, _tests),
        steps=sorted(steps, key=lambda step: step["time"]),
        imprecision=view.budget and budget_summary(view.budget, radii=_by_axis(view, _radii)),
        warnings=view.warnings(),
        notes=[*view.remarks, *view.notes()],
    )


def _lines(view: RunView) -> list[str]:
    return [
        *view.remarks,
        f"{view.title}: {view.span()}",
        *(f"Note: {note}" for note in view.notes()),
        "",
        verdict.headline(view.points),
        *(f"  {finding}" for finding in view.findings()),
        "",
        *view.overview().lines(),
        "",
        view.assumption(),
        *(f"Warning: {warning}" for warning in view.warnings()),
    ]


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


def _tests(point: Point, axis: Axis) -> dict[str, Any]:
    named = ("mean_square", "p_value", "autocorrelation", "whiteness_p_value", "diverging")
    return {name: getattr(axis.tests, name) for name in named} | {
        "share_of_epochs_failing": verdict.failing_share(axis),
        "rejected_epochs": axis.rejected.sum(),
    }
