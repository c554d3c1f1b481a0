"""Jumps in a record's last cycles, which no later cycle can confirm yet."""

from dataclasses import dataclass

import numpy as np

from geokalman._typing import Floats
from geokalman.analysis import thresholds
from geokalman.survey import geometry
from geokalman.survey.site import Site

_HUGE = 100.0  # standard deviations: worth a look even at a prism that often blunders
_ALIKE = 0.6  # two jumps are alike if they differ by less than this share of the larger


@dataclass(frozen=True)
class LateJump:
    target: int
    cycles: int
    offset: Floats  # east, north and up
    shared: bool  # another target made a like jump

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.offset))


def trailing_outliers(site: Site, target: int) -> int:
    seen = site.record.seen[:, target]
    return int(np.cumprod(np.asarray(site.rejected[seen, target].any(axis=1))[::-1]).sum())


def _alike(one: Floats, other: Floats) -> bool:
    return bool(np.linalg.norm(one - other) < _ALIKE * max(np.linalg.norm(one), np.linalg.norm(other)))


def late_jumps(site: Site) -> list[LateJump]:
    """The largest first. One that is alone and like the target's earlier blunders is taken for another."""
    offsets, large = {}, set()
    for target in range(len(site.record.targets)):
        if not (cycles := trailing_outliers(site, target)):
            continue
        seen = site.record.seen[:, target]
        off = (site.observed - site.kalman.movement)[seen, target]
        sizes = np.abs(off / site.noise[target]).max(axis=1)
        offsets[target] = geometry.displacement(site.record.zero[target] + site.zero[target], off[-1])
        usual = (sizes[:-cycles] > sizes[-1] / 2).sum() >= thresholds.CONFIRMING
        held = cycles > 1 and _alike(off[-1] / site.noise[target], off[-2] / site.noise[target])
        if sizes[-1] > _HUGE or (sizes[-1] > thresholds.GROSS and (held or not usual)):
            large.add(target)
    found = []
    for target, offset in offsets.items():
        shared = any(_alike(offset, other) for i, other in offsets.items() if i != target)
        if shared or target in large:
            found.append(LateJump(target, trailing_outliers(site, target), offset, shared))
    return sorted(found, key=lambda jump: -jump.size)
