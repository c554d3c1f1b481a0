"""Several total stations in one file: which shots are whose."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from geokalman._typing import Floats, Integers
from geokalman.formats.shots import Shots
from geokalman.survey.cycles import target_names
from geokalman.survey.geometry import DIRECTION, DISTANCE, difference, in_face_one

SAME_PILLAR = 0.5
"""Metres by which a new set-up on the same pillar may change the distances."""

_SAME_CIRCLE = 0.01  # radians


@dataclass(frozen=True)
class Robot:
    name: str  # empty if the file names no station
    labels: Sequence[str]  # what the file calls its set-ups
    shots: Shots
    names: Mapping[str, str]  # of its targets, by their names in the file

    def own(self, names: Sequence[str]) -> list[str]:
        """Those of these targets that it measures, by the names that they have in its shots."""
        return [self.names.get(name, name) for name in names if name in {*self.names, *self.names.values()}]


def _same_pillar(shots: Shots, readings: Floats, earlier: Integers, later: Integers) -> bool:
    """Whether the `later` shots find their targets at the distances at which the `earlier` ones left them.

    Two robots can stand side by side, so shots that overlap in time must also agree in direction.
    """
    changes = []
    for name in set(shots.target[later].tolist()):
        old, new = (each[shots.target[each] == name] for each in (earlier, later))
        if len(old):
            nearest = old[max(np.searchsorted(old, new[0]) - 1, 0)]
            changes.append(np.abs(difference(readings[new[0]], readings[nearest])))
    if not changes:
        return False
    usual = np.median(changes, axis=0)
    return bool(usual[DISTANCE] < SAME_PILLAR and (earlier[-1] < later[0] or usual[DIRECTION] < _SAME_CIRCLE))


def _pillars(shots: Shots, labels: NDArray[np.str_]) -> list[list[str]]:
    readings, _ = in_face_one(shots)
    whole = np.isfinite(readings).all(axis=1)
    pillars: list[list[str]] = []
    members: list[Integers] = []
    for label in dict.fromkeys(labels.tolist()):
        own = np.flatnonzero((labels == label) & whole)
        same = next((i for i, each in enumerate(members) if _same_pillar(shots, readings, each, own)), None)
        if same is None:
            pillars.append([label])
            members.append(own)
        else:
            pillars[same].append(label)
            members[same] = np.union1d(members[same], own)
    return pillars


def renamed(shots: Shots, names: Mapping[str, str]) -> Shots:
    known, index = np.unique(shots.target, return_inverse=True)
    return replace(
        shots, target=np.array([names.get(name, name) for name in known.tolist()], dtype=str)[index]
    )


def split_robots(shots: Shots) -> list[Robot]:
    """The shots, which are in order of time, by station. A prism that several see is `prism@station` for each."""
    labels = np.full(len(shots), "") if shots.station is None else shots.station
    pillars = [[str(labels[0])]] if (labels == labels[0]).all() else _pillars(shots, labels)
    if len(pillars) == 1:
        return [Robot(pillars[0][0], pillars[0], shots, {name: name for name in target_names(shots)})]
    parts = [shots.select(np.isin(labels, each)) for each in pillars]
    seen_by = Counter(name for part in parts for name in target_names(part))
    robots = []
    for own, part in zip(pillars, parts, strict=True):
        names = {name: f"{name}@{own[0]}" if seen_by[name] > 1 else name for name in target_names(part)}
        robots.append(Robot(own[0], own, renamed(part, names), names))
    return robots
