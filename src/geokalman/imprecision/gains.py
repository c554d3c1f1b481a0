"""The gains that the filter used, read from its tape. With them, an estimate is linear in its inputs."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.errors import GeokalmanWarning
from geokalman.estimation.execution.engine import Request, Run
from geokalman.estimation.leading_gaps import Held
from geokalman.imprecision.stacks import part, transposed
from geokalman.kernels.fields import Carry, Inputs, Outputs, Start, Tape, empty_table, enter
from geokalman.kernels.layout import Layout
from geokalman.kernels.responses import follow
from geokalman.models.system import System, by_block


@dataclass(frozen=True)
class StartUp:
    """The epochs of the diffuse start, filtered as if the unknown part of the initial state were known."""

    P: Floats
    K: Floats
    W: Floats  # the inverse of D over the channels that were used
    M: Floats  # how the state depends on the unknowns
    V: Floats  # how the predicted observation does
    L: Floats  # L L' is their covariance, without those that are still undetermined


@dataclass(frozen=True)
class Gains:
    """One block of one series. Each matrix is a stack over the epochs, or a stack of one."""

    system: System
    job: tuple[int, int]
    layout: Layout
    tape: Tape  # its K holds for the start-up too, but its P and W do not
    start_up: StartUp | None

    @property
    def epochs(self) -> int:
        return int(self.tape.records.shape[2])

    def own(self, array: Floats) -> Floats:
        """This job's stack in one of the system's arrays."""
        stack: Floats = array[self.job[0] % len(array), self.job[1] % array.shape[1]]
        return stack

    @property
    def A(self) -> Floats:
        return self.own(self.system.design)

    @cached_property
    def T(self) -> Floats:
        """The transition into each epoch. That of the first may be any."""
        table = self.own(self.system.transition)
        return table if len(table) == 1 else self.transitions(0, self.epochs)

    def transitions(self, first: int, stop: int) -> Floats:
        table = self.own(self.system.transition)
        if len(table) == 1:
            into = np.repeat(table, stop - first, axis=0)
        else:
            into = table[self.system.steps[np.maximum(np.arange(first - 1, stop - 1), 0)]]
        if first == 0:
            into[0] = np.eye(self.system.states)
        return into

    @property
    def K(self) -> Floats:
        n, m = self.system.states, self.system.channels
        at = n + m + n * (n + 1) // 2
        gains: Floats = self.tape.records[0, 0, :, at : at + n * m, 0].reshape(-1, n, m)
        return gains

    def covariances(self, epochs: slice) -> tuple[Floats, Floats]:
        """P and W."""
        n, m, records = self.system.states, self.system.channels, self.tape.records[0, 0, epochs, :, 0]
        return records[:, n + m + _packed(n)], records[:, -m * (m + 1) // 2 + _packed(m)]

    def follow(
        self, errors: Floats, pushes: Floats | None, J: Floats, out: tuple[Floats, Floats], first: int = 0
    ) -> None:
        """Filter persistent factors from `first` on, carrying J, (n, factors), in place.

        `out` gets J of each epoch, and the sum of |J| over the factors.
        """

        def field(stack: Floats | None) -> Any:
            return None if stack is None else stack[None, None]

        system = self.system
        inputs = Inputs(
            y=field(errors),
            drift=field(pushes),
            transition=field(self.own(system.transition)),
            design=field(self.A),
        )
        outputs = Outputs(state=field(out[0]), std=field(out[1]))
        table = enter(empty_table(), inputs, outputs, Carry(state=field(J[None])), self.tape)
        sizes = (system.steps, system.states, system.channels, J.shape[1])
        follow(self.layout, table, np.zeros((1, 3), dtype=np.int64), *sizes, first, self.epochs)


def _packed(size: int) -> Integers:
    """Where each entry of a symmetric matrix lies in its lower triangle."""
    i, j = np.indices((size, size))
    places: Integers = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
    return places


class Recorder(Run):
    """A filter that keeps its tape, one job at a time, and writes no estimates."""

    def __init__(
        self,
        system: System,
        y: Floats,
        request: Request,
        flags: Any = None,
        carried: tuple[Carry, Start | None] | None = None,
        first: int = 0,
    ) -> None:
        """`flags` are those of an earlier pass over the data: they hold the movements that a smoother backdated."""
        unwanted = np.empty((1, 1, 1, system.channels, 1))
        if request.rules is not None:
            flags = np.zeros(y.shape, np.uint8) if flags is None else flags.copy()
            flags = by_block(flags, system.blocks, system.interleaved_channels)
        outputs = Outputs(innovation=unwanted, innovation_std=unwanted, flags=flags)
        super().__init__(system, y, outputs, replace(request, lag=None), carried, first)

    def _held(self, observed: Floats) -> Held:
        """None, since the tape is read with the model's own T."""
        if super()._held(observed).needed:
            warnings.warn(
                "The radii may be wrong: a state with an unknown start dies away in the gap at the beginning of the "
                "series. Cut that gap off.",
                GeokalmanWarning,
                stacklevel=2,
            )
        return Held()

    def gains(self, series: int, block: int) -> Gains:
        """Filter a job. Call it once for each."""
        job, tape = np.array([[series, block, 0]], dtype=np.int64), self._tape(1, self.record)
        gains = Gains(self.system, (series, block), self._layout(1), tape, None)
        table, stop, start_up = enter(self.table.copy(), tape), self.first, None
        if self.start is not None:
            start_up = self._record_start_up(table, job, gains)
            stop += len(start_up.K)
        self._main(table, job, 1, stop)
        if start_up is not None:
            spread = start_up.M @ start_up.L
            gains.K[self.first : stop] = (
                start_up.K + spread @ transposed(start_up.V @ start_up.L) @ start_up.W
            )
        return replace(gains, start_up=start_up)

    def _record_start_up(self, table: Integers, job: Integers, gains: Gains) -> StartUp:
        assert self.start is not None
        tape, d = self._start_tape(1), self.unknowns
        start = Start(*(array[gains.job] for array in self.start))
        saved = Start(*(array.copy() for array in start))
        enter(table, tape)

        def record() -> tuple[StartUp, Floats]:
            epochs = slice(self.first, self._start_up(table, job)[0])
            P, K, W, M, equations, variances = (
                array[0, 0, epochs].copy()
                for array in (
                    tape.covariance,
                    tape.gain,
                    tape.weight,
                    tape.state,
                    tape.equations,
                    tape.variances,
                )
            )
            before = np.concatenate([saved.mean, M[:-1]])[..., :d]
            V = part(gains.A, epochs) @ gains.transitions(epochs.start, epochs.stop) @ before
            roots = np.sqrt(np.where(np.isfinite(variances), variances, 0.0))
            L = np.linalg.inv(np.triu(equations[..., :d], 1) + np.eye(d)) * transposed(roots)
            return StartUp(P, K, W, M[..., :d], V, L), variances

        start_up, variances = record()
        if self.first == 0 and (variances[-1] == 0).any():
            # An exact observation has no weight to read. Moving a finite part of the unknowns' variance into
            # P gives it one, and changes no estimate.
            for array, value in zip(start, saved, strict=True):
                array[...] = value
            moved = np.minimum(_modest_variances(gains, start_up.V), saved.variances[0, :, 0] / 2)
            directions = saved.mean[0, :, :d]
            start.covariance[0] += (directions * moved) @ directions.T
            start.variances[0, :, 0] -= moved
            start_up, _ = record()
        return start_up


def _modest_variances(gains: Gains, V: Floats) -> Floats:
    """For each unknown, a variance with which it would show in the observations about as much as the noise does."""
    system = gains.system
    A, T = np.abs(gains.A).max(axis=0), np.abs(gains.own(system.transition)).max(axis=0)
    spread = np.diagonal(gains.own(system.process_noise), axis1=1, axis2=2).max(axis=0)
    spread = spread + np.diagonal(gains.own(system.initial_covariance)[0]) * system.diffuse.any()
    noise = np.diagonal(gains.own(system.noise), axis1=1, axis2=2).max(axis=0) + A**2 @ (
        spread + T**2 @ spread
    )
    sensitivity = ((V**2).max(axis=0) / np.where(noise > 0, noise, noise.max() or 1.0)[:, None]).max(axis=0)
    variances: Floats = 1 / np.where(sensitivity > 0, sensitivity, np.inf)
    return variances
