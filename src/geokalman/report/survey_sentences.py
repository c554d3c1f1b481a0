"""The verdict on a total station's site, in sentences."""

import numpy as np

from geokalman._checks import listing
from geokalman._units import DAY
from geokalman.analysis.verdict import State, Verdict
from geokalman.report.findings import MOST_NAMED
from geokalman.report.units import format_length, iso_time, with_band
from geokalman.survey.geometry import AXES, DISTANCE
from geokalman.survey.movements import Movements

_CLEAR = 3.0  # standard deviations from which a further figure is worth naming


def headline(found: Movements, verdict: Verdict) -> str:
    targets = found.site.record.targets
    if verdict.state is State.UNRELIABLE:
        return "The datum is in doubt: the targets that hold it move against each other."
    if verdict.state is State.UNDECIDED:
        names = listing(verdict.names(State.UNDECIDED), MOST_NAMED)
        return f"Undecided: systematic errors can explain the change in {names}."
    if not verdict.moved:
        text = (
            f"No significant movement of {targets[0] if len(targets) == 1 else f'the {len(targets)} targets'}"
        )
        return text + ("." if verdict.state is State.STILL else ", but see the warnings.")
    first = found.moved[0]
    most = format_length(found.size(found.peak(first), first))
    if len(targets) == 1:
        return f"{targets[0]} moved by up to {most} against the instrument, whose own drift is unknown."
    text = (
        f"{len(found.moved)} of {len(targets)} targets moved: {listing(found.names(found.moved), MOST_NAMED)}. "
        f"The largest displacement is {most}, at {targets[first]}."
    )
    if found.moved_references:
        text += f" A reference moved: {listing(found.moved_references, MOST_NAMED)}."
    return text


def statements(found: Movements) -> list[str]:
    return [
        *(_moved(found, target) for target in found.moved[:MOST_NAMED]),
        *(_undecided(found, target) for target in found.undecided[:MOST_NAMED]),
    ]


def _moved(found: Movements, target: int) -> str:
    site, last, peak = found.site, found.last(target), found.peak(target)
    name, bands = (
        site.record.targets[target],
        map(with_band, found.displacement[last, target], found.std[last, target]),
    )
    parts = [", ".join(f"{axis} {band}" for axis, band in zip(AXES, bands, strict=True))]
    along = site.kalman.movement[last, target, DISTANCE]
    if abs(along) > _CLEAR * site.kalman.std[last, target, DISTANCE]:
        parts.append(
            f"{format_length(abs(along))} {'farther from' if along > 0 else 'closer to'} the instrument"
        )
    rate, std = found.velocity(target)
    if (np.abs(rate) > _CLEAR * std).any():
        parts.append(f"moving at {format_length(float(np.linalg.norm(rate)) * DAY)} a day")
    if found.size(peak, target) > 1.5 * found.size(last, target):
        when = iso_time(site.record.cycles.time[peak, target])
        parts.append(f"it was {format_length(found.size(peak, target))} away at {when}")
    if steps := [step for step in found.steps if step["target"] == name]:
        step = max(steps, key=lambda step: step["size_m"])
        which = "a step" if len(steps) == 1 else f"{len(steps)} steps, the largest"
        parts.append(f"{which} of {format_length(step['size_m'])} at {iso_time(step['time'])}")
    return f"{name}: {'; '.join(parts)}."


def _undecided(found: Movements, target: int) -> str:
    values, std = found.displacement[:, target], found.std[:, target]
    at = np.unravel_index(np.nanargmax(np.abs(values) - _CLEAR * std), values.shape)
    return (
        f"{found.site.record.targets[target]}: undecided. The change of {with_band(values[at], std[at])} in "
        f"{AXES[at[1]]} is more than noise, but the influences can add up to "
        f"{format_length(found.bounds[target].displacement.radius[at])} to that band."
    )


def assumption(found: Movements) -> str:
    points = found.site.datum.datum_points
    names = listing(found.names(points), MOST_NAMED)
    if not points:
        return (
            "With no reference, nothing is corrected: a turn of the pillar and changes of scale "
            "and refraction cannot be told from a movement."
        )
    if len(points) == 1:
        return f"The datum rests on {names} alone, which cannot be checked: if it moves, all other targets seem to."
    if not found.site.record.references:
        return (
            f"No reference was named, so the datum is held by the targets that agree with each other: {names}. "
            "A movement that they share cannot be told from a correction. Name stable targets with --reference."
        )
    return f"The datum is held by the references {names}, which were checked against each other."
