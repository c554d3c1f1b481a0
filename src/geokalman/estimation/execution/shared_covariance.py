"""The shortcut for series that share a model and their gaps: their covariances are computed once."""

from collections.abc import Iterator

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.estimation.execution.engine import Run, Totals, in_threads
from geokalman.kernels.epoch import MANTISSA
from geokalman.kernels.fields import CommonTape, Outputs, Tape, enter
from geokalman.kernels.layout import LANES
from geokalman.kernels.means import move_means
from geokalman.models.system import System

OF_COVARIANCES = ("std", "covariance", "displacement_std", "innovation_std")
"""The outputs that exist once."""

_SUDDEN_DROP = 1e-6  # of a filtered variance in one epoch; before it, x + P r loses six digits or more
_ROUNDING = 1e-12  # of a state's process noise: a smaller variance is a zero


def share_covariances(system: System, y: Floats) -> bool:
    """Whether all series have one model and one pattern of gaps."""
    matrices = (
        system.transition,
        system.process_noise,
        system.design,
        system.noise,
        system.initial_covariance,
    )
    optional = (system.noise_scale, system.displacement)
    if len(y) < LANES or any(
        isinstance(array, np.ndarray) and len(array) > 1 for array in matrices + optional
    ):
        return False
    gaps, rows = np.isnan(y[0]), max(1, 65536 // y[0].size)
    return all((np.isnan(y[at : at + rows]) == gaps).all() for at in range(1, len(y), rows))


class CommonRun(Run):
    """Runs the first series in full, and only the means of the others."""

    def each_series(self) -> Totals:
        for block in range(self.system.blocks):
            self._follow_first_series(block)
        return self._totals()

    def _follow_first_series(self, block: int) -> None:
        leader = np.array([[0, block, 0]], dtype=np.int64)
        table, space = self._prepare_thread(1, self.record)
        start = self._start_up(table, leader)[0]
        tape = self._tape(1, self.record) if self.lag is None else space[0]
        if self.lag is None:  # the filter keeps no tape, so a pass of its own records one
            before = [array[0, block].copy() for array in self.carry]
            self._main(enter(table.copy(), tape), leader, 1, start)
            for array, saved in zip(self.carry, before, strict=True):
                array[0, block] = saved
        self._extend_start_up(table, leader, start)
        self._main(table, leader, 1, start)
        self._smooth_start_up(table, leader, start)
        followers = np.arange(1, self.series)
        if self.lag is not None and self._means_cancel(tape, block, start):
            self._run_in_full(followers, block)
            return
        width = LANES if self.sized else 1
        ending = (*self.sizes, start, self.epochs, self.lag or 0)

        def work(groups: Iterator[Integers]) -> None:
            table, _space = self._prepare_thread(width, self.system.states + self.system.channels)
            enter(table, CommonTape(tape.records))
            for jobs in groups:
                self._start_up(table, jobs)
                for job in jobs[:, None]:
                    self._extend_start_up(table, job, start)
                if start < self.epochs:
                    move_means(self._layout(width), table, self._padded(jobs, width), *ending)
                for job in jobs[:, None]:
                    self._smooth_start_up(table, job, start)

        for array in (self.carry.N, self.carry.smoothed):
            array[1:, block] = array[0, block]
        in_threads(work, self._groups(followers, np.full_like(followers, block), width), self.threads)
        self.carry.sums[1:, block, 0, MANTISSA:] = self.carry.sums[0, block, 0, MANTISSA:]

    def _means_cancel(self, tape: Tape, block: int, start: int) -> bool:
        """Whether the means need the RTS step, as at the end of a long gap. `move_means` does not have it."""
        if start == self.epochs:
            return False
        n, m, Q = self.system.states, self.system.channels, self.system.process_noise
        for state in range(n):
            variances = tape.records[0, 0, max(start - 1, 0) :, n + m + state * (state + 3) // 2, 0]
            before = variances[:-1][variances[1:] < _SUDDEN_DROP * variances[:-1]]
            if (before > _ROUNDING * Q[0, block % Q.shape[1], :, state, state].min()).any():
                return True
        return False

    def _run_in_full(self, series: Integers, block: int) -> None:
        """The covariances are already written, so those of these series go to waste."""
        shared = {name: getattr(self.outputs, name) for name in OF_COVARIANCES}
        waste = Outputs(**{name: np.empty_like(array) for name, array in shared.items() if array is not None})
        width = self._width(len(series))

        def work(groups: Iterator[Integers]) -> None:
            table, _space = self._prepare_thread(width, self.record)
            enter(table, waste)
            for jobs in groups:
                self._group(table, jobs, width)

        in_threads(work, self._groups(series, np.full_like(series, block), width), self.threads)
