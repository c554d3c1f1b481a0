"""Recorded prism constants, reflector heights and instrument heights: their changes are no movement.

Readings are reduced to each target's first values. A file seldom says whether its distances include the constant,
so the readings on both sides of a change decide.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.analysis import thresholds
from geokalman.formats.shots import Shots

QUANTITIES = ("prism_constant", "reflector_height", "instrument_height")
_SIDE = 8  # shots on one side of a change
_CLEARER = 3.0  # an unusual reading of the column must leave a jump that is so many times smaller


@dataclass(frozen=True)
class ConstantChange:
    quantity: str
    target: str
    applied: bool  # otherwise the readings show no trace of it


def _filled(values: Floats, before: float | None) -> Floats:
    """The value before these shots, then each shot's. An empty cell repeats the one above it."""
    known = values[np.isfinite(values)]
    values = np.append(known[0] if before is None else before, values)
    return values[np.maximum.accumulate(np.isfinite(values) * np.arange(len(values)))]


def _factor(
    measures: Floats, faces: Booleans, at: int, ahead: int, size: float, options: list[float]
) -> float:
    """How many times `size` must be added from shot `at` on, so that the measure does not jump.

    The first of the options is the usual one.
    """
    jumps, scatter = [], 0.0
    for face in (False, True):
        usable = np.flatnonzero((faces == face) & np.isfinite(measures))
        before = measures[usable[(usable < at) & (usable >= at - _SIDE)]]
        after = measures[usable[(usable >= at) & (usable < at + ahead)]]
        if len(before) and len(after):
            jumps.append(np.median(after) - np.median(before))
            scatter = max(scatter, float(np.median(np.abs(before - np.median(before)))))
    if not jumps or abs(size) < thresholds.OUTLIER * scatter:
        return options[0]
    left = np.abs(np.mean(jumps) + size * np.array(options))
    return options[int(left.argmin())] if _CLEARER * left.min() < left[0] else options[0]


def _offsets(
    shots: Shots, memory: dict[str, Any], ahead: int, changes: list[ConstantChange]
) -> tuple[Floats, Floats]:
    """For one target's shots: what to add to their distances, and to their heights."""
    earlier = np.array(memory.get("shots", []), dtype=float).reshape(-1, 3)
    new = np.stack([np.sin(shots.zenith) < 0, shots.distance, shots.distance * np.cos(shots.zenith)], axis=1)
    rows = np.concatenate([earlier, new])
    memory["shots"] = [[v if np.isfinite(v) else None for v in row] for row in rows[-_SIDE:].tolist()]
    offsets = np.zeros((2, len(shots)))
    for quantity in QUANTITIES[::-1]:
        values = getattr(shots, quantity)
        values = np.full(len(shots), np.nan) if values is None else values
        if quantity not in memory and not np.isfinite(values).any():
            continue
        before, offset = memory.get(quantity, (None, 0.0))
        filled, added = _filled(values, before), np.zeros(len(shots))
        column = 0 if quantity == "prism_constant" else 1
        sizes = np.diff(filled) * (-1 if quantity == "reflector_height" else 1)
        at_changes = np.flatnonzero(sizes).tolist()
        for at, until in zip(at_changes, [*at_changes[1:], len(shots)], strict=False):
            if quantity == "instrument_height":
                options = [1.0]
            elif quantity == "reflector_height":
                options = (
                    [1.0] if offsets[1].any() and np.ptp(offsets[1, max(at - 1, 0) : at + 1]) else [1.0, 0.0]
                )
            else:  # -1: the constant was included, and was corrected while the prism stayed
                options = [0.0, 1.0, -1.0] if shots.format == "gsi" else [1.0, 0.0, -1.0]
            measures, faces = rows[:, 1 + column], rows[:, 0] > 0
            factor = _factor(measures, faces, len(earlier) + at, min(ahead, until - at), sizes[at], options)
            added[at] = factor * sizes[at]
            changes.append(ConstantChange(quantity, str(shots.target[0]), bool(factor)))
        total = np.cumsum(np.append(offset, added))
        offsets[column] += total[1:]
        memory[quantity] = [float(filled[-1]), float(total[-1])]
    return offsets[0], offsets[1]


def apply_constants(shots: Shots, memory: dict[str, Any] | None = None) -> tuple[Shots, list[ConstantChange]]:
    """The reduced shots, and the changes that were met.

    With a `memory`, the shots go on from those of the last call, and no shot depends on a later one. It is updated
    in place, and holds plain JSON.
    """
    if not memory and all(getattr(shots, quantity) is None for quantity in QUANTITIES):
        return shots, []
    ahead, memory = (_SIDE, {}) if memory is None else (1, memory)
    shots = replace(shots, distance=np.where(shots.distance > 0, shots.distance, np.nan))
    longer, higher = np.zeros((2, len(shots)))
    changes: list[ConstantChange] = []
    for name in dict.fromkeys(shots.target.tolist()):
        own = np.flatnonzero(shots.target == name)
        longer[own], higher[own] = _offsets(shots.select(own), memory.setdefault(name, {}), ahead, changes)
    distance = shots.distance + longer
    across, up = distance * np.sin(shots.zenith), distance * np.cos(shots.zenith) + higher
    reduced = replace(
        shots,
        zenith=np.where(higher == 0, shots.zenith, np.arctan2(across, up) % (2 * np.pi)),
        distance=np.where(higher == 0, distance, np.hypot(across, up)),
    )
    return reduced, list(dict.fromkeys(changes))
