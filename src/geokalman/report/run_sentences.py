"""The verdict on coordinate series, in sentences: did a point move, by how much, how surely?"""

import math
from collections.abc import Sequence

import numpy as np

from geokalman._checks import listing
from geokalman._units import YEAR, Z95
from geokalman.analysis.axis import Axis, DailyTrajectory, Response
from geokalman.analysis.axis_verdict import CLOSE, may_be_slow_movement
from geokalman.analysis.motion import MOTION_NAMES, SLOWEST_NOISE
from geokalman.analysis.point import Point
from geokalman.analysis.verdict import State, Verdict
from geokalman.report.findings import MOST_NAMED
from geokalman.report.units import (
    format_duration,
    format_length,
    iso_day,
    iso_time,
    speed_with_band,
    with_band,
)
from geokalman.stats.sampling import seconds_between

_EVENTS_NAMED = 3


def headline(points: Sequence[Point], verdict: Verdict) -> str:
    text = _of_several(verdict) if len(points) > 1 else _of_one(points[0])
    if any(axis.responses for point in points for axis in point.axes):
        return f"Beyond the response to the forces, {text[0].lower()}{text[1:]}"
    return text


def _of_several(verdict: Verdict) -> str:
    names, count = listing(verdict.names(verdict.state), MOST_NAMED), len(verdict.parts)
    return {
        State.MOVED: f"{len(verdict.names(State.MOVED))} of {count} points moved: {names}.",
        State.UNDECIDED: f"Undecided: systematic errors can explain the change in {names}.",
        State.UNRELIABLE: f"No movement detected, but not all could be judged: {names}.",
        State.INCONCLUSIVE: f"No movement detected at {count} points, but it cannot be ruled out at {names}.",
        State.STILL: f"No movement detected at {count} points.",
    }[verdict.state]


def _of_one(point: Point) -> str:
    state = point.verdict.state
    names = point.verdict.names(state)
    axes = [axis for axis in point.axes if axis.name in names]
    if state is State.MOVED:
        return f"The point moved: {', '.join(map(_change, axes))}."
    if state is State.UNDECIDED:
        return f"Undecided: systematic errors can explain the change in {listing(names)}."
    if state is State.UNRELIABLE:
        return "No movement detected on the axes that could be judged."
    if state is State.INCONCLUSIVE:
        sizes = [f"{format_length(_open_size(axis))} in {axis.name}" for axis in axes]
        return f"No movement detected, but a slow one cannot be ruled out: {', '.join(sizes)}."
    return "No movement detected."


def _open_size(axis: Axis) -> float:
    return (
        axis.rival_change
        if may_be_slow_movement(axis)
        else float(np.ptp(axis.observed[~np.isnan(axis.observed)]))
    )


def _change(axis: Axis) -> str:
    text, largest = f"{axis.name} {with_band(axis.change[-1], axis.change_std[-1])}", axis.change[axis.peak]
    if axis.bounds:
        text += f" with a radius of {format_length(axis.bounds.change.radius[-1])}"
    if abs(axis.change[-1]) < 0.5 * abs(largest):
        text += f" (up to {format_length(abs(largest))} on the way)"
    return text


def statement(point: Point, axis: Axis) -> str:
    """One axis in a few sentences."""
    name, state = axis.name.capitalize(), point.verdict.parts[axis.name].state
    if state is State.UNDECIDED:
        text = _undecided(axis)
    elif axis.daily:
        text = _daily(point, axis, axis.daily)
    else:
        text = _movement(point, axis) if state is State.MOVED else _no_movement(axis)
    if axis.responses is None:
        return f"{name}: {text}"
    responses = "; to ".join(_response(*each) for each in axis.responses.by_force.items())
    return f"{name} responds to {responses}. {name}, unexplained: {text}"


def _undecided(axis: Axis) -> str:
    assert axis.bounds is not None
    change = with_band(axis.change[axis.peak], axis.change_std[axis.peak])
    return (
        f"undecided. The change of {change} is more than noise, but the influences can add up to "
        f"{format_length(axis.bounds.change.radius[axis.peak])} to that band."
    )


def _no_movement(axis: Axis) -> str:
    text = (
        f"no significant movement. This record can show a step from about {format_length(axis.smallest_step)}, "
        f"and a steady drift from about {format_length(axis.smallest_drift)} in all."
    )
    if axis.rival_change > 0.1 * axis.noise_std:
        text += f" It cannot tell its slow noise from a movement of {format_length(axis.rival_change)}."
    return text


def _when(point: Point, epoch: int) -> str:
    before, time = point.time[epoch - 1], point.time[epoch]
    if time - before > 5 * np.median(np.diff(point.time)):
        return f"in the outage from {iso_time(before)} to {iso_time(time)}"
    return f"on {iso_day(time)}" if seconds_between(before, time) > 80_000 else f"at {iso_time(time)}"


def _steps(point: Point, axis: Axis, epochs: Sequence[int]) -> list[str]:
    largest = sorted(sorted(epochs, key=lambda k: -abs(axis.steps[k][0]))[:_EVENTS_NAMED])
    parts = [f"a step of {with_band(*axis.steps[k])} {_when(point, k)}" for k in largest]
    if len(epochs) > _EVENTS_NAMED:
        parts.append(f"{len(epochs) - _EVENTS_NAMED} smaller step(s)")
    return parts


def _movement(point: Point, axis: Axis) -> str:
    parts, time = [], point.time
    if axis.motion == "velocity" and axis.velocity is not None:
        parts.append(f"a steady {speed_with_band(*axis.velocity, seconds_between(time[0], time[-1]))}")
    elif axis.motion != "still":
        parts.append(
            "movement at a changing velocity" if axis.motion == "kinematic" else "irregular movement"
        )
    parts += _steps(point, axis, list(axis.steps))
    for first, last in axis.spells[:_EVENTS_NAMED]:
        duration = format_duration(seconds_between(time[first], time[last]))
        parts.append(f"shaking or fast movement from {iso_time(time[first])} for {duration}")
    if axis.spells and axis.p_value > 0.01:
        return f"{'; '.join(parts)}."
    odds = (
        f"about 1 in {float(f'{1 / axis.p_value:.1g}'):,.0f}"
        if axis.p_value >= 1e-6
        else "less than 1 in a million"
    )
    return f"{'; '.join(parts)}. The chance of this from the modelled noise alone is {odds}."


def _daily(point: Point, axis: Axis, daily: DailyTrajectory) -> str:
    kind = {"random-walk": " on average, with irregular movement", "kinematic": " at the end, and changing"}
    parts = [speed_with_band(*daily.velocity, YEAR) + kind.get(axis.motion, "")]
    if annual := daily.cycles.get("annual"):
        parts.append(f"annual amplitude {with_band(annual.amplitude, annual.amplitude_std).lstrip('+')}")
    parts += _steps(point, axis, [epoch for epoch in axis.steps if epoch not in daily.listed_steps])
    if daily.listed_steps:
        parts.append(f"{len(daily.listed_steps)} listed offset(s)")
    parts += [f"a relaxation after {iso_day(each.time)}" for each in daily.relaxations if not each.listed]
    if daily.flicker is not None and daily.white is not None:
        parts.append(
            f"flicker noise {format_length(daily.flicker)}/yr^0.25, white noise {format_length(daily.white)}"
        )
    return f"{'' if axis.significant else 'no significant movement: '}{'; '.join(parts)}."


def _coefficient(response: Response) -> str:
    return with_band(response.coefficient, response.coefficient_std, f" per {response.unit or 'unit'}")


def _time_constant(response: Response) -> str:
    delay, std = response.time_constant, response.time_constant_std
    return f"{format_duration(delay)} {f'± {format_duration(Z95 * std)}' if std < delay else '(poorly determined)'}"


def _response(force: str, response: Response) -> str:
    text = _coefficient(response)
    if not math.isnan(response.time_constant):
        text += f", with a time constant of {_time_constant(response)}"
    if abs(response.coefficient) > Z95 * response.coefficient_std:
        return f"{force} by {text}"
    return f"{force} not significantly ({text})"


def estimates(axis: Axis) -> list[tuple[str, str]]:
    """The name and value of each figure of the forces and of a daily series."""
    rows = []
    for force, response in axis.responses.by_force.items() if axis.responses else ():
        rows.append((f"Response to {force}", _coefficient(response)))
        if not math.isnan(response.time_constant):
            rows.append((f"Time constant of {force}", _time_constant(response)))
    if (daily := axis.daily) is None:
        return rows
    velocity = "Velocity at the end" if axis.motion == "kinematic" else "Velocity"
    rows.append((velocity, speed_with_band(*daily.velocity, YEAR)))
    for name, cycle in daily.cycles.items():
        amplitude = with_band(cycle.amplitude, cycle.amplitude_std).lstrip("+")
        rows.append((f"{name.capitalize()} amplitude", f"{amplitude}, peak on day {cycle.peak_day:.0f}"))
    for each in daily.relaxations:
        name = f"Relaxation at {iso_day(each.time)} ({each.kind}, {format_duration(each.time_constant)})"
        rows.append((name, with_band(each.size, each.std)))
    if daily.flicker is not None and daily.white is not None:
        rows.append(("Flicker noise", f"{format_length(daily.flicker)}/yr^0.25"))
        rows.append(("White noise", format_length(daily.white)))
    return rows


def reason(axis: Axis, automatic: bool) -> str:
    """Why this motion model, and which others the record cannot tell from it."""
    own, chosen = axis.evidence[axis.motion], MOTION_NAMES[axis.motion]
    if axis.steps or axis.spells:
        chosen += " between its jumps"
    others = sorted((value - own, MOTION_NAMES[m]) for m, value in axis.evidence.items() if m != axis.motion)
    if not others:
        return chosen
    margin, rival = others[0]
    if not automatic:
        return f"{chosen}, as asked" + (f"; {rival} fits better" if margin < 0 else "")
    if close := [name for margin, name in others if margin < CLOSE]:
        return f"{chosen}, but the record cannot tell it from {' or '.join(close)}"
    return f"{chosen}, which fits better than {rival}"


def assumption(point: Point, noise_given: bool) -> str:
    if point.axes[0].daily:
        return (
            f"This is a daily series: the bands (95 %) allow for {'the given' if noise_given else 'flicker and white'} "
            "noise. The change leaves out the seasons, and includes every step, even a change of equipment. "
            "A step too small to be found biases the velocity."
        ) + (
            " The figures of the daily model take the responses as known." if point.axes[0].responses else ""
        )
    if noise_given:
        return "The verdict rests on the given noise model: whatever that cannot explain counts as movement."
    slowest = format_duration(SLOWEST_NOISE * seconds_between(point.time[0], point.time[-1]))
    return (
        f"The noise was fitted on this record. What swings back within about {slowest}, such as swaying, counts as "
        "noise, and what is slower counts as movement, even if it is multipath. Only a static record can settle "
        "that: see `geokalman noise`."
    )
