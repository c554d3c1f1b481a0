"""A site's corrected readings, put through the test of movement that every series gets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geokalman.analysis import thresholds
from geokalman.analysis.axis import AxisSettings, unusable
from geokalman.analysis.one_axis import examine_axis, open_size_of
from geokalman.analysis.solution import Limits
from geokalman.estimation.data import sample
from geokalman.models.terms import WhiteNoise
from geokalman.stats.sampling import usual_interval
from geokalman.survey.geometry import DISTANCE
from geokalman.survey.site import Site


class TargetTest(NamedTuple):
    significant: bool = False
    open_size: float = 0.0  # of a movement that the record can neither show nor rule out


def examine_targets(site: Site, significance: float) -> list[TargetTest]:
    """All readings of all targets share the significance. A lone reference is still by definition."""
    targets, datum = len(site.record.targets), site.datum.datum_points
    found = []
    for target in range(targets):
        lone = len(datum) == 1 and target in datum
        tests = [
            TargetTest() if lone else _examine(site, target, b, significance / (3 * targets))
            for b in range(3)
        ]
        found.append(TargetTest(*map(max, zip(*tests, strict=True))))
    return found


def _examine(site: Site, target: int, b: int, significance: float) -> TargetTest:
    seconds, length = site.record.cycles.seconds[:, target], site.record.zero[target, DISTANCE]
    to_metres = 1.0 if b == DISTANCE else float(length)
    used = np.flatnonzero(np.isfinite(site.observed[:, target, b]) & ~site.rejected[:, target, b])
    used = used[np.diff(seconds[used], prepend=-np.inf) > 0]
    if len(used) < 2:
        return TargetTest()
    y, seconds = to_metres * site.observed[used, target, b], seconds[used]
    # A cycle without its references, or with a doubtful correction, is known less well.
    correction = site.gain[target, b] * site.kalman.correction_std[used, b]
    std = np.hypot(site.noise[target, b] * site.record.cycles.spread[used, target, b], correction)
    usual = float(np.median(std))
    sampling = sample(1, len(y), 1, t=seconds)
    settings = AxisSettings(
        noise=WhiteNoise(to_metres * usual) if unusable(y) else None,
        longest_blunder=(thresholds.CONFIRMING - 1.5) * usual_interval(seconds),
        significance=significance,
        limits=Limits(weather=to_metres * float(site.floor[target, b])),
    )
    tested = examine_axis(y, replace(sampling, relative_std=(std / usual)[None, :, None]), settings)
    if tested.movement.chance <= significance:
        return TargetTest(significant=True)
    return TargetTest(open_size=open_size_of(tested, settings))
