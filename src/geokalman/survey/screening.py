"""The noise, the outliers and the steps of one series, found together.

Each depends on the others: a blunder or a step inflates the fitted noise, which then hides it.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.analysis.thresholds import CONFIRMING
from geokalman.kernels.trend import TAPE_COLUMNS, trend_backward, trend_forward
from geokalman.stats.robust import robust_std
from geokalman.survey.datum import GATE
from geokalman.survey.scatter import FEWEST_TO_FIT

_MEDIAN_SIDE = 5  # cycles
_MOST_ROUNDS = 60
_WORTH_A_TERM = 2.5  # of log-likelihood
_WORTH_A_CHANGE = 4.0
_TRANSIENT_WIDTHS, _MOST_TRANSIENTS = (1, 2, 4, 8, 16), 5
_WORTH_A_TRIAL = 3.5  # the test of a step, while the noise is still inflated by it
_LARGEST_DENSITY = 7.0  # log10, in units of the noise and the usual time step
_NO_TAPE = np.empty((0, TAPE_COLUMNS))


@dataclass(frozen=True)
class FittedMotion:
    """In the unit of the series, and the unit of time that was given."""

    scale: float  # the factor on the given standard deviations
    densities: Floats  # of the noise that drives the position, the velocity and the acceleration
    start: Floats  # the first variances of the velocity and the acceleration
    rejected: Booleans
    steps: Floats  # the size of the jump that leads to each epoch, or zero
    added: Floats  # (2, epochs): to the variances of position and velocity, for steps and bends
    residuals: Floats  # against all other epochs


class _Search:
    """A series without gaps, in units of its noise."""

    def __init__(self, y: Floats, variances: Floats, times: Floats, order: int, scales: tuple[float, float]):
        self.y, self.variances, self.steps = y, variances, np.diff(times, prepend=times[0])
        self.order, self.scales = order, scales
        self.span = max(times[-1] - times[0], 1.0)
        # Even a point that seems still may have wandered by a fraction of the noise over the whole record.
        self.least = np.log10(
            np.array([0.04, 0.1, 0.1])[: order + 1] / self.span ** np.arange(1, 2 * order + 2, 2)
        )
        self.logs = self.least.copy()
        speed = 100 + 10 * np.median(np.diff(y)[:10] ** 2)
        self.start = np.array([speed, speed if order == 2 else 0.0])
        self.jumps, self.scale = np.zeros(len(y)), 1.0
        self.added = np.zeros((2, len(y)))  # to the variances of position and velocity
        self.changes: list[int] = []  # the epochs of steps and bends
        self.kept = np.zeros(len(y), dtype=bool)  # part of a movement, and never to be rejected
        self.reject(self._spikes())

    def reject(self, rejected: Booleans) -> None:
        self.rejected, self.used = rejected, np.where(rejected, np.inf, self.variances)
        self.count = int((~rejected).sum())

    def _spikes(self) -> Booleans:
        """A first guess at the outliers. A running median follows steps and ramps."""
        half, y = _MEDIAN_SIDE, self.y
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(y, half, mode="reflect"), 2 * half + 1)
        level = np.partition(windows, half, axis=1)[:, half]
        usual = 3 * (robust_std(np.diff(y), efficient=True) + np.abs(np.median(np.diff(y))))
        return np.abs(y - level) > np.maximum(5 * np.sqrt(self.variances), usual)  # type: ignore[no-any-return]

    def likelihood(self, logs: Floats, tape: Floats = _NO_TAPE) -> float:
        """With the best common factor on all variances, which is left in `scale`."""
        noise = np.zeros(5)
        noise[: len(logs)], noise[3:] = 10.0**logs, self.start
        squares, logs_of_d = trend_forward(self.y, self.used, self.steps, self.added, noise, tape)
        count = self.count - 1
        self.scale = min(max(squares / max(count - self.order, 1), self.scales[0]), self.scales[1])
        value = -0.5 * (squares / self.scale + count * math.log(self.scale) + logs_of_d)
        return value if math.isfinite(value) else -math.inf

    def fit(self) -> float:
        """Maximum likelihood: a scan of each term alone, a search, and then no term that is not worth its keep."""
        axes = np.eye(len(self.least))
        trials = [self.logs] + [
            self.least + axis * rise
            for axis, least in zip(axes, self.least, strict=True)
            for rise in np.arange(0, _LARGEST_DENSITY - least, 2.0)
        ]
        values = [self.likelihood(trial) for trial in trials]
        logs, best = trials[int(np.argmax(values))], max(values)
        for stride in (3.0, 1.0, 0.3):
            improving = True
            while improving:
                improving = False
                for move in (*axes, *-axes):
                    trial = np.clip(logs + stride * move, self.least, _LARGEST_DENSITY)
                    if (trial != logs).any() and (value := self.likelihood(trial)) > best + 0.01:
                        logs, best, improving = trial, value, True
        needed = best - _WORTH_A_TERM
        for axis in axes[::-1]:
            if self.likelihood(trial := np.where(axis > 0, self.least, logs)) > needed:
                logs = trial
        self.logs = logs
        return best

    def tests(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each epoch's residual and its test; then, as (2, epochs), the size and the test of a step and a bend."""
        tape, tests = np.empty((len(self.y), TAPE_COLUMNS)), np.empty((len(self.y), 6))
        self.likelihood(self.logs, tape)
        trend_backward(self.variances, self.steps, tape, tests)
        residual, variance, r, N = tests[:, 0], tests[:, 1], tests.T[2:4], tests.T[4:]
        N = np.where(N > 0, N, np.inf)
        return residual, residual / np.sqrt(variance * self.scale), r / N, np.abs(r) / np.sqrt(N * self.scale)

    def _follow_runs(self, z: Floats) -> bool:
        """Outliers on one side that last are a movement."""
        side = np.where(self.rejected, np.sign(z), 0)
        edges = np.flatnonzero(np.diff(side, prepend=0, append=0))
        starts, ends = edges[:-1], edges[1:]
        runs = (side[starts] != 0) & (ends - starts >= CONFIRMING)
        if len(starts) and side[-1] and starts[-1] > FEWEST_TO_FIT:
            # Fewer will do at the end, if they carry on a movement that is already under way.
            y, first = side[-1] * self.y, starts[-1]
            rise = np.median(y[first - 3 : first]) - np.median(y[first - FEWEST_TO_FIT : first - 5])
            path, noise = np.diff(y[first - 1 :]), math.sqrt(self.variances[-1] * self.scale)
            runs[-1] |= (
                rise > 3 * noise
                and path.min() > 0
                and path.max() < 5 * rise
                and not self.jumps[-FEWEST_TO_FIT:].any()
            )
        for start, end in zip(starts[runs], ends[runs], strict=True):
            self.kept[start:end] = True
        if runs.any():
            self.reject(self.rejected & ~self.kept)
        return bool(runs.any())

    def _follow_transits(self) -> bool:
        """Outliers that lie between the levels before and after a step show the way from one to the other."""
        used, found = np.flatnonzero(~self.rejected), False
        for at in np.flatnonzero(self.jumps):
            before = used[np.searchsorted(used, at) - 1]
            path = np.sign(self.jumps[at]) * np.diff(self.y[before : at + 1])
            if at - before > 1 and path.min() > 0:
                self.kept[before + 1 : at], found = True, True
                self.added[0, before + 1 : at + 1] = path**2 / self.scale
        self.reject(self.rejected & ~self.kept)
        return found

    def _try_change(self, before: float, z: Floats, size: Floats, test: Floats) -> bool:
        """Take the clearest step or bend, if the likelihood pays for it once the noise is fitted again."""
        rank = np.cumsum(~self.rejected)
        inside = ~self.rejected & (rank > CONFIRMING) & (rank <= self.count - CONFIRMING + 1)
        room = inside.copy()
        for at in np.flatnonzero(self.jumps):  # two steps that undo each other so soon are outliers
            room &= (np.abs(rank - rank[at]) >= CONFIRMING) | (size[0] * self.jumps[at] > 0)
        room = (room | (self.kept & (rank > 1))) & (self.jumps == 0)
        test = np.where([room, inside & (rank <= self.count - CONFIRMING)], test, 0.0)
        for kind in np.argsort(-test.max(axis=1)):
            at = test[kind].argmax()
            nearby = (np.abs(rank - rank[at]) <= CONFIRMING) & ~self.rejected & ~self.kept
            if test[kind, at] < _WORTH_A_TRIAL or np.abs(z[nearby]).max(initial=0) > max(
                test[kind, at], GATE
            ):
                return False
            logs, added, scale = self.logs, self.added.copy(), self.scale
            # The time of a bend is vague, so its variance is spread over the epochs at which it is likely.
            shares = np.exp((test[1] ** 2 - test[1, at] ** 2) / 4) if kind else np.arange(len(z)) == at
            self.added[kind] += size[kind, at] ** 2 / scale * shares / shares.sum()
            if self.fit() - before > 5 + math.log(len(z)):
                self.jumps[at] += 0.0 if kind else size[0, at]
                self.changes.append(int(at))
                return True
            self.logs, self.added, self.scale = logs, added, scale
        return False

    def _gate(self, z: Floats) -> bool:
        """Give back what fits, and reject what is the worst among its neighbours."""
        sizes = np.where(self.rejected | self.kept, 0.0, np.abs(z))
        neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(sizes, 2), 5).max(axis=1)
        rejected = (self.rejected & (np.abs(z) > GATE - 0.2)) | ((sizes > GATE) & (sizes >= neighbours))
        rejected &= self.jumps == 0
        changed = bool((rejected != self.rejected).any())
        self.reject(rejected)
        return changed

    def _try_transient(self, centre: int) -> bool:
        """Put noise on the velocity that swells towards one epoch, in place of the steps and bends around it.

        A slope that fails accelerates all the time. A few bends would follow it late, and with too narrow a band.
        """
        before = self.fit()
        old = old_logs, added, jumps, changes = self.logs, self.added, self.jumps, self.changes
        distance, best, found = np.abs(np.arange(len(self.y)) - centre), before, None
        for width in _TRANSIENT_WIDTHS:
            near = distance <= 8 * width
            self.added, remaining = np.where(near, 0.0, added), [at for at in changes if not near[at]]
            others, bonus = self.added[1].copy(), _WORTH_A_CHANGE * (len(changes) - len(remaining) - 2)
            turns = np.diff(self.y[near & ~self.rejected], 2) ** 2
            shape = np.exp(-np.minimum(2 * distance / width, 200)) * (turns.max(initial=0) + 1)
            for share, logs in product(10.0 ** np.arange(1, -5, -1), (old_logs, self.least)):
                self.added[1] = others + share * shape
                if (value := self.likelihood(logs) + bonus) > best:
                    best, found = value, (logs, self.added.copy(), np.where(near, 0.0, jumps), remaining)
        self.logs, self.added, self.jumps, self.changes = found or old
        return found is not None

    def _transient_centres(self) -> list[int]:
        """The sharpest turn among changes that come close together, and the end of a record that is not calm."""
        at, last = np.sort(self.changes), len(self.y) - 1
        groups = [each for each in np.split(at, np.flatnonzero(np.diff(at) > 24) + 1) if len(each) > 1]
        centres = [
            int(each[self.added[:, each].sum(axis=0).argmax()])
            for each in groups
            if self.added[1, each].any()
        ]
        restless = (self.logs > self.least).any() or (at > last - 100).any()
        return [last] * bool(restless) + centres[-_MOST_TRANSIENTS:]

    def _settle(self) -> Floats:
        gated = 0
        for _ in range(_MOST_ROUNDS):
            value = self.fit()
            residual, z, size, test = self.tests()
            if self._follow_runs(np.where(np.abs(z) > GATE, z, 0)) or self._follow_transits():
                continue
            if self._try_change(value, z, size, test):
                continue
            gated += 1
            if gated > 8 or not self._gate(z):
                break
        return residual

    def run(self) -> Floats:
        """Return the residuals."""
        residual = self._settle()
        for centre in self._transient_centres():
            if self._try_transient(centre):
                residual = self._settle()
        if self.order == 1:  # a first velocity that may be anything would cost a still point its precision
            free, options = self.start[0], 4 / self.span**2 * 30.0 ** np.arange(12)
            values = []
            for self.start[0] in options[options < 30 * free]:
                values.append(self.likelihood(self.logs))
            self.start[0] = options[int(np.argmax(values))]
        self.likelihood(self.logs)
        return residual


def screen(
    values: Floats, std: Floats, times: Floats, *, order: int, scales: tuple[float, float] = (1.0, 1.0)
) -> FittedMotion:
    """Fit white noise on the position and its first `order` derivatives, with outliers and steps.

    `times` are in usual time steps. The factor on `std` is fitted too, between the `scales`. A series that is too
    short to tell is left free to follow its values.
    """
    present = ~np.isnan(values)
    rejected, steps, residuals = (
        np.zeros(len(values), dtype=bool),
        np.zeros(len(values)),
        np.zeros(len(values)),
    )
    added = np.zeros((2, len(values)))
    y, std, times = values[present], std[present], times[present]
    if len(y) < FEWEST_TO_FIT:
        rates = np.diff(y) ** 2 / np.maximum(np.diff(times), 0.01)
        free = 1e3 * max(np.max(rates, initial=0), np.max(std**2, initial=0))
        return FittedMotion(1.0, np.array([free, 0, 0]), np.zeros(2), rejected, steps, added, residuals)
    unit = float(np.median(std))
    search = _Search(
        (y - np.median(y[:5])) / unit, (std / unit) ** 2, times, order, (scales[0] ** 2, scales[1] ** 2)
    )
    residuals[present] = unit * search.run()
    variance = unit**2 * search.scale
    rejected[present], steps[present] = search.rejected, search.jumps * unit
    added[:, present] = search.added * variance
    densities = np.pad(10.0**search.logs, (0, 2 - order)) * variance
    return FittedMotion(
        math.sqrt(search.scale), densities, search.start * variance, rejected, steps, added, residuals
    )
