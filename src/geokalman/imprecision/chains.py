"""An estimate as a sum of linear recursions over the errors of its inputs.

The input of an epoch is an error of its observations and a push on its predicted state. A filtered estimate is
one chain, forward in time. A smoothed one is x + P r with r = future - N x: a forward chain for the inputs up to
its epoch, and a backward chain for the later ones. During the diffuse start both chains also carry the estimate
of the unknowns, so a chain has up to two legs, of different size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats
from geokalman.imprecision.gains import Gains, StartUp
from geokalman.imprecision.stacks import dense, joined, part, recursion, times, transposed, with_constants
from geokalman.kernels.responses import gather_information


class Errors(NamedTuple):
    """Stacks with one column per factor."""

    observations: Floats
    pushes: Floats | None

    def during(self, epochs: slice) -> "Errors":
        return Errors(
            part(self.observations, epochs), None if self.pushes is None else part(self.pushes, epochs)
        )

    def innovations(self, A: Floats) -> Floats:
        """What they add to the innovation of their own epoch."""
        return self.observations if self.pushes is None else self.observations - times(A, self.pushes)

    def corrections(self, A: Floats, K: Floats) -> Floats:
        """What they add to its filtered state."""
        corrections = times(K, self.innovations(A))
        return corrections if self.pushes is None else corrections + self.pushes


@dataclass(frozen=True)
class Leg:
    """x = F x + v for each epoch in turn, with the outputs C x. The stacks are in the order of time."""

    epochs: slice
    F: Floats
    C: Floats
    inject: Callable[[Errors], Floats]  # gives v from the errors during `epochs`
    backward: bool = False
    late: bool = True  # the output is taken after the epoch's step
    entry: Floats | None = None  # from the last x of the leg before

    @property
    def order(self) -> slice:
        return slice(None, None, -1 if self.backward else 1)

    def inputs(self, errors: Errors) -> Floats:
        return self.inject(errors.during(self.epochs))


Chain = list[Leg]


def _forward(gains: Gains, C: Floats, late: bool) -> list[Chain]:
    A, K, T = gains.A, dense(gains.K), gains.T
    F = times(K, times(A, T))
    np.subtract(T, F, out=F)
    return [[Leg(slice(0, gains.epochs), F, C, lambda errors: errors.corrections(A, K), late=late)]]


def filter_chains(gains: Gains, outputs: Floats) -> list[Chain]:
    """For the functions `outputs` of the filtered state."""
    return _forward(gains, outputs, True)


def prediction_chains(gains: Gains) -> list[Chain]:
    """For what earlier epochs add to the innovation."""
    return _forward(gains, -times(gains.A, gains.T), False)


class _Stretch:
    """The smoother's matrices over some epochs, as if no observation came after them."""

    def __init__(self, gains: Gains, epochs: slice, P: Floats, K: Floats, W: Floats) -> None:
        self.epochs, self.A, self.P, self.K = epochs, part(gains.A, epochs), dense(P), dense(K)
        T = part(gains.T, epochs)
        seen = times(self.A, T)
        self.F = T - times(self.K, seen)
        self.back, self.weighted = dense(transposed(self.F)), times(transposed(seen), W)
        N = np.zeros((len(P) + 1, *T.shape[1:]))
        N[:-1] = times(self.weighted, seen)
        gather_information(self.F, self.back, N)
        self.N_before, self.N = (
            N[:1],
            N[1:],
        )  # the information of what follows the epoch before, and each epoch
        self.kept = np.eye(T.shape[1]) - times(self.P, self.N)  # of the filtered state, in the smoothed one

    def corrections(self, errors: Errors) -> Floats:
        return errors.corrections(self.A, self.K)

    def scores(self, errors: Errors) -> Floats:
        """What the errors of each epoch add to r of the epoch before."""
        later = times(self.back, times(self.N, self.corrections(errors)))
        return times(self.weighted, errors.innovations(self.A)) - later


def smoother_chains(gains: Gains, outputs: Floats) -> list[Chain]:
    """For the functions `outputs` of the smoothed state."""
    start = 0 if gains.start_up is None else len(gains.start_up.K)
    past, future, N = [], [], np.zeros((1, gains.system.states, gains.system.states))
    if start < gains.epochs:
        epochs = slice(start, gains.epochs)
        (P, W), O = gains.covariances(epochs), part(outputs, epochs)
        main = _Stretch(gains, epochs, P, gains.K[epochs], W)
        past.append(Leg(epochs, main.F, times(O, main.kept), main.corrections))
        future.append(Leg(epochs, main.back, times(O, main.P), main.scores, backward=True, late=False))
        N = main.N_before
    if gains.start_up is None:
        return [past, future]
    first, last, handover = _start_legs(gains, gains.start_up, part(outputs, slice(0, start)), N)
    return [
        [first, *(replace(leg, entry=handover) for leg in past)],
        [*future, replace(last, entry=handover.T if future else None)],
    ]


def _start_legs(gains: Gains, up: StartUp, O: Floats, N_end: Floats) -> tuple[Leg, Leg, Floats]:
    """The forward and the backward leg of the start-up, and the map from the first to the collapsed state.

    The unknowns are scaled to unit covariance at the end of the start-up. `N_end` is the main smoother's N there.
    """
    n, d = up.M.shape[1:]
    own = _Stretch(gains, slice(0, len(up.K)), up.P, up.K, up.W)
    M, seen = up.M @ up.L[-1], transposed(up.V @ up.L[-1]) @ up.W
    M_end, M_smoothed, informed = M[-1:], times(own.kept, M), times(transposed(M), own.N)
    onward = recursion(own.back[::-1], np.eye(n), 0.0)[
        ::-1
    ]  # carries r back from the end; it starts an epoch early
    pull = times(times(own.P, onward[1:]) + times(M_smoothed, transposed(M_end)), N_end)

    def forward_inputs(errors: Errors) -> Floats:
        corrections = own.corrections(errors)
        unknowns = times(seen, errors.innovations(own.A)) - times(informed, corrections)
        return joined([corrections, unknowns], 1)

    def backward_inputs(errors: Errors) -> Floats:
        corrections, unknowns = np.split(forward_inputs(errors), [n], axis=1)
        r_end = -times(N_end, times(transposed(onward[1:]), corrections) + times(M_end, unknowns))
        scores = own.scores(errors) + times(onward[:-1], r_end)
        return joined([scores, unknowns + times(transposed(M_end), r_end)], 1)

    of_past = joined([own.kept - times(pull, transposed(onward[1:])), M_smoothed - times(pull, M_end)], 2)
    of_future = joined([own.P, M_smoothed], 2)
    return (
        Leg(own.epochs, with_constants(own.F, d), times(O, of_past), forward_inputs),
        Leg(own.epochs, with_constants(own.back, d), times(O, of_future), backward_inputs, True, False),
        np.hstack([np.eye(n), M_end[0]]),
    )


def respond(chains: list[Chain], errors: Errors, epochs: int) -> Floats:
    """The outputs under persistent errors, (epochs, outputs, factors)."""
    total = np.zeros((epochs, chains[0][0].C.shape[1], errors.observations.shape[2]))
    for chain in chains:
        x = np.zeros((1, chain[0].F.shape[1], total.shape[2]))
        for leg in chain:
            start = x[-1] if leg.entry is None else leg.entry @ x[-1]
            x = recursion(leg.F[leg.order], start, leg.inputs(errors)[leg.order])
            total[leg.epochs] += times(leg.C, (x[1:] if leg.late else x[:-1])[leg.order])
    return total


def trace_back(chains: list[Chain], weights: Floats, errors: Errors) -> Floats:
    """What the errors of each epoch add to a weighted sum of the outputs over time: (epochs, outputs, factors)."""
    total = np.zeros((len(weights), chains[0][0].C.shape[1], errors.observations.shape[2]))
    for chain in chains:
        adjoint = np.zeros((chain[-1].F.shape[1], total.shape[1]))
        for leg in reversed(chain):
            back = transposed(leg.F[leg.order][::-1])
            asked = transposed(leg.C * weights[leg.epochs, None, None])[leg.order][::-1]
            states = recursion(back, adjoint, times(back, asked) if leg.late else asked)
            of_inputs = states[:-1] + asked if leg.late else states[:-1]
            total[leg.epochs] += times(transposed(of_inputs)[::-1][leg.order], leg.inputs(errors))
            adjoint = states[-1] if leg.entry is None else leg.entry.T @ states[-1]
    return total
