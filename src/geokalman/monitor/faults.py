"""When the monitor cannot see a point: an axis is dead, the output is frozen, or no epoch is usable."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman.analysis.thresholds import FEWEST_EPOCHS, FINEST, FROZEN_EPOCHS, LIVELY
from geokalman.monitor import thresholds
from geokalman.monitor.alarms import Latches, Record, fault
from geokalman.monitor.epochs import SECOND
from geokalman.monitor.learning import Learned


@dataclass
class Repeats:
    """How often a point's position repeats the one before. All members are plain JSON."""

    last: list[float] | None = None
    changed: int = 0
    repeated: int = 0  # but for the epochs that count as frozen

    def frozen(self, latches: Latches, values: Floats) -> Booleans:
        """Long repeats of one position, in an output that otherwise changes from epoch to epoch."""
        rows, frozen = np.isfinite(values).any(axis=1), np.zeros(len(values), dtype=bool)
        if not rows.any():
            return frozen
        values = np.nan_to_num(values[rows])
        before = np.vstack([self.last or values[0] + 1, values[:-1]])
        same = (np.abs(values - before) <= FINEST).all(axis=1)
        run = latches.epochs_in_a_row("repeated", same)
        changed = self.changed + np.cumsum(~same)
        repeated = self.repeated + np.cumsum(same & (run <= FROZEN_EPOCHS))
        self.last, self.changed, self.repeated = values[-1].tolist(), int(changed[-1]), int(repeated[-1])
        earlier = repeated - np.minimum(run, FROZEN_EPOCHS)
        lively = (changed >= FEWEST_EPOCHS) & (earlier < LIVELY * (changed + earlier))
        frozen[rows] = lively & (run >= FROZEN_EPOCHS)
        return frozen


def point_faults(
    latches: Latches,
    target: str,
    axes: Sequence[str],
    blunder: int,
    time: Integers,
    present: Booleans,
    frozen: Booleans,
) -> list[tuple[int, Record]]:
    """The changes, each with the index of its epoch. A fault clears once the data have outlasted a blunder.

    An axis is dead when it has had no value for a window, while the point's other axes had.
    """

    def describe(reason: str, k: int, raised: bool, **more: str) -> Record:
        return fault(int(time[k]), target, raised, reason, **more)

    alive = latches.epochs_in_a_row("not frozen", ~frozen) > blunder
    changes = latches.follow("frozen", frozen, alive, partial(describe, "frozen"))
    for name, has_value in zip(axes, present.T, strict=True):
        dead = latches.epochs_in_a_row(f"{name} missing", ~has_value) > 2 * blunder + 1
        alive = latches.epochs_in_a_row(f"{name} present", has_value) > blunder
        changes += latches.follow(f"{name} dead", dead, alive, partial(describe, "axis_dead", axis=name))
    return changes


def lost_point(
    latches: Latches, target: str, learned: Learned, time: Integers, steps: Integers, heard: Booleans
) -> list[tuple[int, Record]]:
    """The fault of a point that has no usable epoch while the input goes on.

    `steps` say how far each row of the input moves its time on. A pause of the whole input counts as one interval.
    """
    passed = np.cumsum(np.minimum(steps, round(learned.interval * SECOND))) + latches.runs.get("unheard", 0)
    unheard = passed - np.maximum.accumulate(np.where(heard, passed, 0))
    if len(unheard):
        latches.runs["unheard"] = int(unheard[-1])
    lost = unheard / SECOND > max(thresholds.LOST, 2 * learned.window * learned.interval)
    return latches.follow(
        "lost", lost, heard, lambda k, raised: fault(int(time[k]), target, raised, "no_epochs")
    )
