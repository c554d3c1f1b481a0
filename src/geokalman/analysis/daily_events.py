"""The blunders, and the unlisted steps and relaxations, of a daily series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geokalman._typing import Booleans, Floats, Integers
from geokalman._units import DAY
from geokalman.estimation.regression import Solution
from geokalman.models.sampled import Relaxation
from geokalman.stats.robust import MAD_TO_STD

SIGNIFICANT = 6.0
"""Standard deviations. Gaussian noise would need 5, but that of real stations has heavier tails."""

_RELAXING = 3.5  # a relaxation is sought only after a step, so there are few chances of a false one
_BLUNDER = 5.0  # standard deviations from the running median
_NOISY_SPELL = 3.5  # weeks with so many times the usual noise are left out whole
_MOVEMENT = 3  # epochs; fewer at either end cannot show a new level
_PROPOSALS = 10
_MOST_EVENTS = 60
_RELAXATION_DAYS = (3, 10, 30, 100, 300)


def blunders(residuals: Floats, scale: Floats, longest: int, least_noise: float) -> Booleans:
    """The observations that are far from the running median, which follows what lasts over `longest` epochs."""
    off = (residuals - ndimage.median_filter(residuals, 2 * longest + 1, mode="mirror")) / scale
    # The median leaves many residuals at exactly zero, so the changes from day to day give the noise.
    # Their own running median is the velocity: a fast movement is no noisy spell.
    changes = np.diff(residuals)
    changes = np.abs(changes - ndimage.median_filter(changes, 21, mode="mirror")) / np.hypot(
        scale[1:], scale[:-1]
    )
    typical = max(MAD_TO_STD * np.median(changes), 0.5 * np.mean(changes), least_noise)
    found = np.abs(off) > _BLUNDER * typical
    trailing = int(np.argmin((found & (off * off[-1] > 0))[::-1]))
    if longest:
        local = MAD_TO_STD * ndimage.median_filter(np.append(changes, changes[-1]), 21, mode="mirror")
        found |= ndimage.maximum_filter1d(local, 11) > _NOISY_SPELL * typical
    if trailing >= _MOVEMENT:  # nothing shows that the point will come back
        found[-trailing:] = False
    return np.asarray(found)


class Events(NamedTuple):
    steps: tuple[int, ...]  # the first observation after each
    relaxations: tuple[Relaxation, ...]
    smallest: float  # the step that would be found half of the time


def _proposals(residuals: Floats) -> Integers:
    """Where a step is likeliest, by a filter that weighs the nearest epochs most, as flicker noise asks for."""
    lags = np.arange(-60, 60) + 0.5
    response = np.abs(ndimage.correlate1d(residuals, np.sign(lags) / (np.abs(lags) + 2), mode="reflect"))
    peaks = np.flatnonzero(response == ndimage.maximum_filter1d(response, 11))
    around = np.unique(peaks[np.argsort(-response[peaks])[:_PROPOSALS], None] + np.arange(-2, 3))
    return around[(around >= _MOVEMENT) & (around <= len(residuals) - _MOVEMENT)]


class _Spike(NamedTuple):
    """One observation that is off. It competes with the steps, so that it does not pass for two of them."""

    epoch: int


_Event = int | Relaxation | _Spike  # a number is a step before that observation


def _thresholds(events: Sequence[_Event]) -> Floats:
    return np.array([_RELAXING if isinstance(event, Relaxation) else SIGNIFICANT for event in events])


class _Regression:
    """A solution to which further regressors are added, under the same noise."""

    def __init__(self, solution: Solution, seconds: Floats) -> None:
        self.solution, self.seconds = solution, seconds
        self.events: list[_Event] = []
        self._solve()

    def _columns(self, events: Sequence[_Event]) -> tuple[Floats, Floats]:
        """As they are, and whitened."""
        columns = np.zeros((len(self.seconds), len(events)))
        for at, event in enumerate(events):
            if isinstance(event, Relaxation):
                columns[:, at] = event.shape(self.seconds)
            elif isinstance(event, _Spike):
                columns[event.epoch, at] = 1.0
            else:
                columns[event:, at] = 1.0
        return columns, self.solution.job.whiten(columns)[0]

    def _solve(self) -> None:
        (plain, white), given = self._columns(self.events), self.solution
        self.basis, triangle = np.linalg.qr(np.hstack([given.white[:, :-1], white]))
        root = np.linalg.inv(triangle)
        sizes = root @ (self.basis.T @ given.white[:, -1])
        self.white = given.white[:, -1] - self.basis @ (self.basis.T @ given.white[:, -1])
        self.residuals = given.regressors.columns[:, -1] - np.hstack([given.regressors.basis, plain]) @ sizes
        self.significance = (np.abs(sizes) / np.linalg.norm(root, axis=1))[len(sizes) - len(self.events) :]

    def test(self, events: Sequence[_Event]) -> tuple[Floats, Floats]:
        """The size over its standard deviation, and that standard deviation, if each were added alone."""
        white = self._columns(events)[1]
        lengths = np.einsum("ij,ij->j", white, white)
        information = lengths - ((self.basis.T @ white) ** 2).sum(axis=0)
        new = information > 1e-8 * lengths
        std = np.where(new, np.where(new, information, 1) ** -0.5, np.inf)
        return np.abs(self.white @ white) * np.where(new, std, 0), std

    def change(self, events: list[_Event]) -> None:
        self.events = events
        self._solve()


def find_events(solution: Solution, seconds: Floats) -> Events:
    """Add the most significant step, or relaxation after a step, until none is left; then drop what has faded."""
    regression = _Regression(solution, seconds)
    for _ in range(_MOST_EVENTS):
        relaxing = {event.start for event in regression.events if isinstance(event, Relaxation)}
        starts = [float(seconds[event]) for event in regression.events if isinstance(event, int)]
        candidates: list[_Event] = _proposals(regression.residuals).tolist()
        candidates += [
            Relaxation("log", t, days * DAY) for t in starts if t not in relaxing for days in _RELAXATION_DAYS
        ]
        jumps = np.abs(np.diff(regression.residuals, 2, prepend=0, append=0))
        candidates += map(_Spike, np.argsort(-jumps)[:3].tolist())
        significance = regression.test(candidates)[0]
        significance[significance < _thresholds(candidates)] = 0
        if not significance.any():
            break
        regression.change([*regression.events, candidates[significance.argmax()]])
    while (margins := regression.significance / _thresholds(regression.events)).min(initial=1) < 1:
        weakest = margins.argmin()
        regression.change([event for at, event in enumerate(regression.events) if at != weakest])
    typical = np.median(regression.test((np.arange(3, 8) * len(seconds) // 10).tolist())[1])
    return Events(
        tuple(sorted(event for event in regression.events if isinstance(event, int))),
        tuple(event for event in regression.events if isinstance(event, Relaxation)),
        SIGNIFICANT * float(typical),
    )
