"""Diffuse states before the first observation that sees them.

Such states are as unknown at the end of that gap as at its beginning. Carrying them through it would only cost
digits: one that decays is lost beside one that grows. So the start-up holds them asleep, with T = I and Q = 0,
and its smoother then takes them back through the gap: x(k) = inverse(T) (x(k + 1) - B u(k) - w(k)).

States that T or Q tie together wake together, so it is enough to change their rows.
"""

from typing import NamedTuple

from geokalman._typing import Floats
from geokalman.kernels.algebra import blank, column, copy, minus, ones, plus, plus_diagonal, sandwich, times
from geokalman.kernels.fields import Inputs, given, load, peek
from geokalman.kernels.tracing import subroutine, zeros

_LARGEST = 1e100  # past this factor the way back would soon overflow, and a state counts as undetermined


class WayBack(NamedTuple):
    """The true state of an epoch is `factor` times the held one, plus `shift`, plus an error."""

    factor: Floats
    shift: Floats  # written as the start-up writes a mean
    noise: Floats  # the covariance of the error
    lost: Floats  # diagonal; 1 for a state that has grown out of range


@subroutine
def any_asleep(inputs: Inputs, k: int, n: int) -> bool:
    """Whether a state is held on the step from epoch k to k + 1."""
    found = False
    if given(inputs.wakes):
        for i in range(n):
            found = found or k < peek(inputs.wakes, 0, i, 0)
    return found


@subroutine
def rows_by_sleep(inputs: Inputs, k: int, asleep: Floats, awake: Floats) -> Floats:
    """For each state, its row in one of two matrices."""
    chosen: Floats = copy(awake)
    for i in range(chosen.shape[0]):
        if k < peek(inputs.wakes, 0, i, 0):
            for j in range(chosen.shape[1]):
                chosen[i, j] = asleep[i, j]
    return chosen


@subroutine
def identity(like: Floats) -> Floats:
    return plus_diagonal(blank(like, like), ones(like))  # type: ignore[no-any-return]


@subroutine
def drift_as_mean(inputs: Inputs, k: int, M: Floats) -> Floats:
    """B u(k), in the last column of a matrix like M."""
    drift: Floats = zeros(M.shape[0], M.shape[1])
    if given(inputs.drift):
        for i in range(M.shape[0]):
            drift[i, M.shape[1] - 1] = peek(inputs.drift, k, i, 0)
    return drift


@subroutine
def held_drift(inputs: Inputs, k: int, M: Floats) -> Floats:
    """The same as the start-up filter applies it."""
    drift = drift_as_mean(inputs, k, M)
    if any_asleep(inputs, k, M.shape[0]):
        return rows_by_sleep(inputs, k, zeros(M.shape[0], M.shape[1]), drift)
    return drift


@subroutine
def no_way_back(M: Floats) -> WayBack:
    return WayBack(identity(M), zeros(M.shape[0], M.shape[1]), blank(M, M), blank(M, M))


@subroutine
def undoing(inputs: Inputs, k: int, T: Floats) -> Floats:
    """The inverse of T in the rows that are held from k to k + 1, and I in the others."""
    return rows_by_sleep(inputs, k, load(inputs.undo, k, T), identity(T))


@subroutine
def one_further_back(way: WayBack, inputs: Inputs, k: int, Q: Floats) -> WayBack:
    """The way back to epoch k, from that to k + 1."""
    n, undo = Q.shape[0], undoing(inputs, k, Q)
    drift = minus(drift_as_mean(inputs, k, way.shift), held_drift(inputs, k, way.shift))
    factor, shift = times(undo, way.factor), times(undo, minus(way.shift, drift))
    noise = sandwich(undo, plus(way.noise, rows_by_sleep(inputs, k, Q, blank(Q, Q))), blank(Q, Q))
    lost = column(Q)
    for i in range(n):
        for j in range(n):
            inherited = undo[i, j] != 0.0 and way.lost[j, j] > 0.0
            if inherited or abs(factor[i, j]) > _LARGEST or noise[i, i] > _LARGEST * _LARGEST:
                lost[i, 0] = 1.0
    for i in range(n):
        if lost[i, 0] > 0.0:
            shift[i, shift.shape[1] - 1] = 0.0
            for j in range(n):
                factor[i, j] = noise[i, j] = noise[j, i] = 0.0
    return WayBack(factor, shift, noise, plus_diagonal(blank(Q, Q), lost))
