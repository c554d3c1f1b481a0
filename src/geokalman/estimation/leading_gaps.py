"""Which diffuse states the start-up holds through a gap at the beginning, and for how long.

`kernels.waking` says why, and does the holding.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman.errors import GeokalmanWarning
from geokalman.kernels.fields import Start
from geokalman.models.system import System, tied_groups

_SHORT_GAP = 2  # epochs that cost no digits worth the trouble
_NEARLY_SINGULAR = 1e10  # the factor by which rounding in T may show in its determinant
_LARGEST_INVERSE = 1e50
_ZERO_EIGENVALUE = 1e-5  # rounding splits a repeated zero by about so much
_LOST_ALONE, _LOST_AMONG_OTHERS = 1e-90, 1e-8  # what may be left of a state that decays


class Held(NamedTuple):
    """Two of the kernels' inputs, and whether a filter that does not hold the states would lose one."""

    wakes: Floats | None = None
    undo: Floats | None = None
    needed: bool = False


def held_states(system: System, y: Floats, start: Start | None, first: int) -> Held:
    """For y as (series, blocks, epochs, channels, 1), of which the epochs from `first` on are new."""
    if start is None or not np.isnan(y[:, :, first : first + 1]).any():
        return Held()
    early = y[:, :, first : first + _SHORT_GAP + 1]
    if not np.isnan(early).all(axis=2).any() or not _diffuse_states_move(system):
        return Held()
    begins = _first_observations(y[..., 0], first)
    horizon = min(int(begins.max()), y.shape[2] - 1)
    if not horizon:
        return Held()

    def in_the_gap(table: Floats) -> Floats:
        return table[:, :, system.steps[:horizon]] if table.shape[2] > 1 else table

    # A series that could not be fitted has NaN in its model.
    T, Q = np.nan_to_num(in_the_gap(system.transition)), in_the_gap(system.process_noise)
    seen = (system.design[:, :, : horizon + 1] != 0).any(axis=2)
    wakes, undo = np.zeros((*y.shape[:2], 1, system.states, 1)), np.zeros(T.shape)
    needed = False
    for group in tied_groups((T != 0).any(axis=(0, 1, 2)) | (Q != 0).any(axis=(0, 1, 2))):
        unknown = group[system.diffuse[group]]
        if not len(unknown):
            continue
        woken = np.where(seen[..., group].any(axis=-1), begins, y.shape[2]).min(axis=-1)
        regular = np.zeros(T.shape[:2], dtype=bool)
        if set(group.tolist()) <= {*unknown.tolist(), *system.further_levels}:
            undo[..., group[:, None], group], regular = _inverses(T[..., group[:, None], group])
        carried_through = np.where(regular | (woken == y.shape[2]), 0, woken)
        _warn_if_lost(T[:, :, :1, unknown[:, None], unknown], carried_through)
        may_hold = regular & (woken >= first + early.shape[2]) & _untouched(system, start, unknown)
        held_for = np.where(may_hold, np.minimum(woken, horizon), 0)
        wakes[:, :, 0, group, 0] = held_for[..., None]
        needed |= _dies_away(T[..., group[:, None], group], held_for)
    return Held(wakes, undo, needed) if wakes.any() else Held()


def _dies_away(T: Floats, epochs: Integers) -> bool:
    """Whether, in some job, so many steps would leave too little of a state to estimate it."""
    per_step = np.where(epochs > 0, np.linalg.slogdet(T)[1].mean(axis=2), 0.0)
    return bool((per_step * epochs < math.log(_LOST_ALONE if T.shape[-1] == 1 else _LOST_AMONG_OTHERS)).any())


def _warn_if_lost(T: Floats, gaps: Integers) -> None:
    """For diffuse states that cannot be held: T has no inverse, or they are tied to states with a prior."""
    if T.shape[-1] == 1 or (gap := int(gaps.max())) <= _SHORT_GAP:
        return
    series, block = np.unravel_index(gaps.argmax(), gaps.shape)
    own = T[series % T.shape[0], block % T.shape[1]][None]
    with np.errstate(all="ignore"):
        if _inverses(own[None])[1].all():
            lost = not _inverses(np.linalg.matrix_power(own, gap)[None], 1 / _LOST_AMONG_OTHERS)[1].all()
        else:
            sizes = np.abs(np.linalg.eigvals(own[0, 0]))
            sizes = sizes[sizes > _ZERO_EIGENVALUE]
            lost = len(sizes) > 1 and (sizes.min() / sizes.max()) ** gap < _LOST_AMONG_OTHERS
    if lost:
        warnings.warn(
            f"The estimates may be wrong: this model loses digits in a gap of {gap} epochs at the beginning of a "
            "series. Cut that gap off.",
            GeokalmanWarning,
            stacklevel=2,
        )


def _diffuse_states_move(system: System) -> bool:
    still = np.eye(system.states)[system.diffuse]
    return bool((system.transition[..., system.diffuse, :] != still).any())


def _first_observations(y: Floats, first: int) -> Integers:
    """Per job and channel; the number of epochs where there is none. It reads no further than it must."""
    length = 8
    while True:
        missing = np.isnan(y[:, :, first : first + length])
        never = missing.all(axis=2)
        if not never.any() or first + length >= y.shape[2]:
            return np.asarray(np.where(never, y.shape[2], first + missing.argmin(axis=2)))
        length *= 8


def _inverses(T: Floats, limit: float = _NEARLY_SINGULAR) -> tuple[Floats, Booleans]:
    """The inverses, and for each job whether all of its own can be used. The units of the states play no part."""
    invertible = np.isfinite(np.linalg.slogdet(T)[1])
    inverses = np.asarray(np.linalg.inv(np.where(invertible[..., None, None], T, np.eye(T.shape[-1]))))
    invertible &= (np.abs(inverses) < _LARGEST_INVERSE).all(axis=(-1, -2))
    inverses[~invertible] = 0.0
    sensitivity = np.abs(inverses * np.swapaxes(T, -1, -2)).sum(axis=(-1, -2))
    return inverses, (invertible & (sensitivity < limit)).all(axis=2)


def _untouched(system: System, start: Start, group: Integers) -> Booleans:
    """The jobs in which nothing has happened to these states yet. A stream may be past that."""
    unknowns = np.cumsum(system.diffuse)[group] - 1
    own = (start.mean[..., unknowns] == np.eye(system.states)[:, group]).all(axis=(2, 3, 4))
    unseen = ~start.equations[..., unknowns].any(axis=(2, 3, 4))
    return np.asarray(own & unseen & np.isinf(start.variances[..., unknowns, :]).all(axis=(2, 3, 4)))
