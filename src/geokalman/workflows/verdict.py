"""The findings on a point, in sentences: did it move, by how much, how surely, and what is left open."""

import numpy as np

from geokalman._units import DURATIONS, Z95, format_duration, format_length
from geokalman.analysis.axis import Axis
from geokalman.analysis.influences import format_radius
from geokalman.analysis.motion import SLOWEST_NOISE
from geokalman.analysis.point import Point
from geokalman.formats.reader import listing
from geokalman.workflows.result import iso_time

MOTION_NAMES = {
    "still": "still",
    "velocity": "steady velocity",
    "random-walk": "random walk",
    "kinematic": "changing velocity",
}
_CLOSE = 4.0  # criteria this near each other do not tell two models apart
_SUSPICIOUS_NOISE = 12.0
_QUARTILE_OF_CHANGES = 0.45  # of white noise with the standard deviation 1
_STEPS_NAMED = 3
_BURST = 3  # rejected epochs in a row


def with_band(value: float, std: float, scale: float = 1000.0, unit: str = "mm") -> str:
    """A value with its 95 % band, rounded to what the band allows."""
    half = Z95 * std * scale
    if not np.isfinite(half):
        return "undetermined"
    decimals = int(np.clip(1 - np.floor(np.log10(half)), 0, 3)) if half > 0 else 3
    return f"{value * scale:+.{decimals}f} ± {half:.{decimals}f} {unit}"


def _speed(velocity: tuple[float, float], duration: float) -> str:
    unit = next((unit for unit in ("yr", "d", "h", "min") if duration >= 0.5 * DURATIONS[unit]), "s")
    return with_band(*velocity, 1000 * DURATIONS[unit], f"mm/{unit}")


def duration(point: Point) -> float:
    return float((point.time[-1] - point.time[0]) / np.timedelta64(1, "s"))


def peak(axis: Axis) -> int:
    """The epoch that is furthest from the start."""
    return int(np.argmax(np.abs(axis.change)))


def is_open(axis: Axis) -> bool:
    """Whether a movement larger than the noise explains the record about as well as noise does."""
    close = any(margin < _CLOSE for motion, margin in axis.evidence.items() if motion != "still")
    return not axis.moved and close and axis.rival_change > axis.noise_std


def _chance(p_value: float) -> str:
    if p_value < 1e-6:
        return "less than 1 in a million"
    return f"about 1 in {float(f'{1 / p_value:.1g}'):,.0f}"


def _when(point: Point, epoch: int) -> str:
    before, time = point.time[epoch - 1], point.time[epoch]
    if time - before > 5 * np.median(np.diff(point.time)):
        return f"in the outage from {iso_time(before)} to {iso_time(time)}"
    return f"at {iso_time(time)}"


def headline(points: list[Point]) -> str:
    text = _headline(points)
    forced = any(axis.explanation.responses for point in points for axis in point.axes)
    return f"Beyond the response to the forces, {text[0].lower()}{text[1:]}" if forced else text


def _headline(points: list[Point]) -> str:
    moved = [point for point in points if point.moved]
    undecided = [point for point in points if any(axis.undecided for axis in point.axes)]
    if undecided and not moved:
        axes = [axis.name for axis in points[0].axes if axis.undecided]
        where = [point.name for point in undecided] if len(points) > 1 else axes
        return f"Undecided: systematic errors can explain the change in {listing(where, 12)}."
    if len(points) > 1:
        names = listing((point.name for point in moved), 12)
        judged = sum(bool(point.axes) for point in points)
        return (
            f"{len(moved)} of {judged} points moved: {names}."
            if moved
            else f"No movement detected at {judged} points."
        )
    if not moved:
        unjudged = " on the axes that could be judged" if points[0].refused else ""
        if open_axes := [
            f"{format_length(axis.rival_change)} in {axis.name}" for axis in points[0].axes if is_open(axis)
        ]:
            return (
                f"No movement detected{unjudged}, but a slow one cannot be ruled out: {', '.join(open_axes)}."
            )
        return f"No movement detected{unjudged}."
    parts = []
    for axis in (axis for axis in moved[0].axes if axis.moved):
        k = peak(axis)
        passing = abs(axis.change[-1]) < 0.5 * abs(axis.change[k])
        parts.append(
            f"{axis.name} {with_band(axis.change[-1], axis.change_std[-1])}"
            + (f" with a radius of {format_radius(axis.bounds.change.radius[-1])}" if axis.bounds else "")
            + (f" (up to {format_length(abs(axis.change[k]))} on the way)" if passing else "")
        )
    return f"The point moved: {', '.join(parts)}."


def finding(point: Point, axis: Axis) -> str:
    """One axis in a few sentences."""
    own = None if axis.undecided else axis.explanation.finding
    return " ".join([*axis.explanation.responses, own or _movement(point, axis)])


def _movement(point: Point, axis: Axis) -> str:
    name = axis.name.capitalize() + ", unexplained" * bool(axis.explanation.responses)
    if axis.bounds is not None and axis.undecided:
        k = peak(axis)
        return (
            f"{name}: undecided. The change of {with_band(axis.change[k], axis.change_std[k])} is more than noise, "
            f"but the influences can add up to {format_length(axis.bounds.change.radius[k])} to that band."
        )
    if not axis.moved:
        step, drift = format_length(axis.smallest_step), format_length(axis.smallest_drift)
        text = f"{name}: no significant movement. This record can show a step from about {step}"
        text += f", and a steady drift from about {drift} in all."
        if axis.rival_change > 0.1 * axis.noise_std:
            text += f" It cannot tell its slow noise from a movement of {format_length(axis.rival_change)}."
        return text
    parts = []
    if axis.motion == "velocity" and axis.velocity is not None:
        parts.append(f"a steady {_speed(axis.velocity, duration(point))}")
    elif axis.motion != "still":
        parts.append(
            "movement at a changing velocity" if axis.motion == "kinematic" else "irregular movement"
        )
    largest = sorted(sorted(axis.steps, key=lambda k: -abs(axis.steps[k][0]))[:_STEPS_NAMED])
    parts += [f"a step of {with_band(*axis.steps[k])} {_when(point, k)}" for k in largest]
    if len(axis.steps) > _STEPS_NAMED:
        parts.append(f"{len(axis.steps) - _STEPS_NAMED} smaller step(s)")
    parts += [
        f"shaking or fast movement from {iso_time(point.time[first])} for "
        f"{format_duration((point.time[last] - point.time[first]) / np.timedelta64(1, 's'))}"
        for first, last in axis.spells[:_STEPS_NAMED]
    ]
    surely = (
        ""
        if axis.spells and axis.p_value > 0.01
        else f" The chance of this from the modelled noise alone is {_chance(axis.p_value)}."
    )
    return f"{name}: {'; '.join(parts)}.{surely}"


def reason(axis: Axis, automatic: bool) -> str:
    """Why this motion model, and which others the record cannot tell from it."""
    own, chosen = axis.evidence[axis.motion], MOTION_NAMES[axis.motion]
    chosen += " between its jumps" if axis.steps or axis.spells else ""
    others = sorted(
        (value - own, MOTION_NAMES[motion])
        for motion, value in axis.evidence.items()
        if motion != axis.motion
    )
    if not others:
        return f"{chosen}"
    if not automatic:
        return f"{chosen}, as asked" + (
            f"; {others[0][1]} fits better by {-others[0][0]:.0f}" if others[0][0] < 0 else ""
        )
    close = [name for margin, name in others if margin < _CLOSE]
    if close:
        return f"{chosen}, but the record cannot tell it from {' or '.join(close)}"
    return f"{chosen}, ahead of {others[0][1]} by {others[0][0]:.0f} in BIC"


def assumption(point: Point, noise_given: bool) -> str:
    if point.axes and point.axes[0].explanation.assumption:
        return point.axes[0].explanation.assumption
    if noise_given:
        return "The verdict rests on the given noise model: whatever that cannot explain counts as movement."
    return (
        "The noise was fitted on this record. What swings back within about "
        f"{format_duration(SLOWEST_NOISE * duration(point))}, such as swaying, counts as noise, and "
        "what is slower counts as movement, even if it is multipath. "
        "Only a static record can settle that: see `geokalman noise`."
    )


def rejected_runs(axis: Axis) -> list[tuple[int, int]]:
    """The first and last epoch of each run of rejected epochs that is more than a stray outlier."""
    edges = np.flatnonzero(np.diff(axis.rejected, prepend=False, append=False)).reshape(-1, 2)
    return [(int(start), int(stop) - 1) for start, stop in edges if stop - start >= _BURST]


def warnings_of(point: Point, automatic: bool) -> list[str]:
    found = list(point.selection.warnings)
    found += [
        f"{name.capitalize()}: nothing can be said, since the series {why}."
        for name, why in point.refused.items()
    ]
    for axis in point.axes:
        found += [f"{axis.name.capitalize()}: {text}" for text in _axis_warnings(point, axis, automatic)]
    return found


def _axis_warnings(point: Point, axis: Axis, automatic: bool) -> list[str]:
    found, tests = list(axis.explanation.warnings), axis.tests
    residuals = np.abs(axis.observed - axis.displacement)
    if runs := rejected_runs(axis):
        first, last = max(runs, key=lambda run: run[1] - run[0])
        found.append(
            f"{len(runs)} run(s) of epochs left the track abruptly and were rejected; "
            f"the longest has {last - first + 1} epochs from "
            f"{iso_time(point.time[first])}, up to {format_length(np.nanmax(residuals[first : last + 1]))} off. "
            "If such excursions can be real, lower --longest-blunder."
        )
    changes = np.abs(np.diff(axis.observed[~axis.rejected & ~np.isnan(axis.observed)]))
    scatter = float(np.percentile(changes[changes > 0], 25)) / _QUARTILE_OF_CHANGES  # many may be jumps
    if not axis.moved and axis.noise_std > _SUSPICIOUS_NOISE * scatter:
        found.append(
            f"what counts as noise here, {format_length(axis.noise_std)}, is far above the scatter between "
            f"neighbouring epochs, {format_length(scatter)}. If the point can swing so, it is movement: give --noise."
        )
    if axis.rejected[-1]:
        found.append(
            f"the last epoch is {format_length(residuals[-1])} off and was rejected. It may be the start of a movement."
        )
    if tests.diverging:
        found.append(
            "the filter diverges: for a long stretch the observations lie to one side of it. Do not trust the band."
        )
    elif tests.p_value < 1e-3 and not 2 / 3 < tests.mean_square < 1.5:
        found.append(
            f"the innovations have {tests.mean_square:.2g} times the predicted variance: "
            "the noise model does not fit, and the band is "
            f"too {'narrow' if tests.mean_square > 1 else 'wide'}."
        )
    elif tests.whiteness_p_value < 1e-3 and abs(tests.autocorrelation) > 0.2:
        found.append(
            f"the innovations are correlated ({tests.autocorrelation:+.2f} at lag 1), so the band is approximate."
        )
    if not automatic and axis.evidence[axis.motion] > 2 * _CLOSE + 2:
        best = min(axis.evidence, key=axis.evidence.__getitem__)
        if best != "still":
            found.append(
                f"the motion model that was asked for fits far worse than {MOTION_NAMES[best]}, "
                "and may hide a movement."
            )
    if axis.bounds is not None:
        found += axis.bounds.position.warnings
    if not axis.converged:
        found.append("the fit did not settle on one maximum, so the band is approximate.")
    return found


def failing_share(axis: Axis) -> float:
    """Of the epochs, in their innovation test at 5 %."""
    p_values = axis.tests.epoch_p_value
    return float(np.mean(p_values[~np.isnan(p_values)] < 0.05))
