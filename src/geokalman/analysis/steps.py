"""Steps and outliers under coloured noise.

One backward pass of the smoother gives, for every epoch at once, the estimate and the test of a jump there
and of an error in that one observation. The most significant is taken into the model, and the pass repeated.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geokalman._typing import Booleans, Floats
from geokalman.errors import InputError
from geokalman.estimation.data import Data, as_datetimes, prepare
from geokalman.estimation.estimate import Estimate, FoundStep
from geokalman.estimation.execution.engine import Request
from geokalman.estimation.filtering import WHOLE_SERIES
from geokalman.estimation.passes import Passed, Wanted, as_estimate, run_pass
from geokalman.models.sums import Terms
from geokalman.models.system import Jumps, Sampling
from geokalman.models.terms import Constant

FALSE_ALARMS = 1e-3
"""The chance that Gaussian noise gives one channel a candidate for a step, and the same for an outlier."""

BEYOND_ANY_NOISE = 15.0
"""Real GNSS noise is heavy-tailed, and jumps by 10 sigma on fixed antennas. In such noise a smaller jump must last."""

_LASTING = 3.5
_GAUSSIAN_KURTOSIS = 3.05
_FEW = 3
_PLACES_AT_OUTAGES = 10
_OUTAGE = 20  # usual intervals
_MOST_STEPS = 40
_MOST_PASSES = 120
_EDGE = 2  # a level that holds for no more epochs than this cannot be told from outliers


class Steps(NamedTuple):
    """The result of `find_steps`: the steps, and per channel the smallest that the middle of the record shows."""

    steps: tuple[FoundStep, ...]
    smallest: Any


@dataclass(frozen=True)
class ChannelSeries:
    """One channel, with what is known of its jumps. Observations that are NaN take no part."""

    y: Floats
    sampling: Sampling
    steps: Mapping[int, float] = field(default_factory=dict)  # a rough size, by epoch
    transients: Mapping[int, float] = field(
        default_factory=dict
    )  # the variance of further movement, by epoch

    def step_variance(self, epoch: int) -> float:
        """Wide enough to leave the size to the data."""
        return (10 * self.steps[epoch]) ** 2 + self.transients.get(epoch, 0.0)

    @property
    def data(self) -> Data:
        variances = dict(self.transients) | {epoch: self.step_variance(epoch) for epoch in self.steps}
        jumps = (
            Jumps(np.array(list(variances)), np.array(list(variances.values()))[:, None])
            if variances
            else None
        )
        return Data(self.y[None, :, None], replace(self.sampling, jumps=jumps), 1)

    @cached_property
    def outages(self) -> list[int]:
        """The first epoch after each of the few longest outages."""
        present = np.flatnonzero(~np.isnan(self.y))
        intervals = np.diff(self.sampling.seconds[0, present])[_EDGE:-_EDGE]
        if not len(intervals):
            return []
        long = np.flatnonzero(intervals > max(_OUTAGE * np.median(intervals), 0.02 * intervals.sum()))
        return [int(present[k + _EDGE + 1]) for k in long[np.argsort(-intervals[long])][:_FEW]]

    def places_like(self, epoch: int) -> int:
        """Among how many places a step at this epoch was sought: outages are few."""
        return _PLACES_AT_OUTAGES if epoch in self.outages else len(self.y)

    def without(self, epochs: Any) -> "ChannelSeries":
        y = self.y.copy()
        y[epochs] = np.nan
        return replace(self, y=y)


@dataclass(frozen=True)
class Findings:
    series: ChannelSeries  # with the accepted steps, and without the outliers
    sizes: dict[int, tuple[float, float]]  # the size and standard deviation of each step
    smallest: float


def _pass_from_zero(model: Terms, data: Data, wanted: Wanted) -> Passed:
    return run_pass(Constant() + model, data, Request(lag=WHOLE_SERIES, threads=1, repeated=True), wanted)


def smooth_from_zero(model: Terms, data: Data) -> Estimate:
    """Smooth behind a Constant, so that state 1, the model's level, is the change since the first epoch."""
    return as_estimate(_pass_from_zero(model, data, Wanted()), data)


class _Scores:
    """The tests of one smoothing pass."""

    def __init__(self, model: Terms, series: ChannelSeries) -> None:
        arrays = {
            name: array[0]
            for name, array in _pass_from_zero(model, series.data, Wanted(scores=True)).arrays.items()
        }
        self.series, self.present = series, np.flatnonzero(~np.isnan(series.y))
        self.score, self.information = arrays["jump_score"][:, 0], arrays["jump_information"][:, 0]
        self.errors = _ratio(arrays["error_score"][:, 0], arrays["error_information"][:, 0])
        self.jumps = np.zeros(len(series.y))
        inner = self.present[_EDGE + 1 : -_EDGE]
        if _wanders(model):  # across an outage, such a point's step is anyone's guess
            intervals = np.diff(series.sampling.seconds[0, self.present])
            inner = inner[intervals[_EDGE:-_EDGE] <= _OUTAGE * np.median(intervals)]
        self.jumps[inner] = _ratio(self.score[inner], self.information[inner])
        self.residuals = series.y - arrays["displacement"][:, 0]

    def size(self, epoch: int) -> tuple[float, float]:
        """Of a step that is in the model."""
        if self.information[epoch] <= 0:
            return 0.0, np.inf
        variance = 1 / self.information[epoch] - self.series.step_variance(epoch)
        return float(self.score[epoch] / self.information[epoch]), float(np.sqrt(max(variance, 0.0)))


def _wanders(model: Terms) -> bool:
    return any(term._has_level and np.any(getattr(term, "sigma", 0)) for term in model.terms)


def _ratio(score: Floats, information: Floats) -> Floats:
    ratio: Floats = np.abs(score) / np.sqrt(np.where(information > 0, information, np.inf))
    return ratio


def critical_value(tests: int) -> float:
    from scipy.special import ndtri

    return float(-ndtri(FALSE_ALARMS / (2 * tests)))


def _variance_of_mean(model: Terms, seconds: Floats) -> float:
    """Of the noise, over these epochs taken as evenly spaced."""
    count = len(seconds)
    lags = np.unique(np.geomspace(1, count, 200).astype(int))[:-1] if count > 1 else np.zeros(0, dtype=int)
    step = (seconds[-1] - seconds[0]) / max(count - 1, 1)
    noise = [term for term in model.terms if term._is_noise]
    variance = float(np.sum([term._variogram(np.array([np.inf])) for term in noise]))
    covariances = variance - sum(term._variogram(lags * step) for term in noise)
    return (
        float(variance + 2 * np.sum(np.diff(lags, append=count) * (1 - lags / count) * covariances)) / count
    )


def _lasting(model: Terms, scores: _Scores, start: int, epoch: int, stop: int) -> tuple[float, float]:
    """How far the mean residual after an epoch is from that before it, and how far noise alone would put it."""
    present, seconds = scores.present, scores.series.sampling.seconds[0]
    sides = [present[(present >= a) & (present < b)] for a, b in ((start, epoch), (epoch, stop))]
    if not all(map(len, sides)):
        return 0.0, np.inf
    shift = scores.residuals[sides[1]].mean() - scores.residuals[sides[0]].mean()
    return float(shift), float(np.sqrt(sum(_variance_of_mean(model, seconds[side]) for side in sides)))


def _heavy_tailed(scores: _Scores) -> bool:
    """Whether the record shows, by its kurtosis or its many small jumps, that its noise is not Gaussian."""
    squares = scores.errors[scores.present] ** 2
    small = sum(abs(size) <= BEYOND_ANY_NOISE * std for size, std in map(scores.size, scores.series.steps))
    limit = _GAUSSIAN_KURTOSIS + 3 * np.sqrt(24 / len(squares))
    return bool(small > _FEW or np.mean(squares**2) > limit * np.mean(squares) ** 2)


def _weakest_step(model: Terms, scores: _Scores, strict: bool) -> int | None:
    """The least significant of the steps that fail their tests."""
    edges, failing = [0, *sorted(scores.series.steps), len(scores.jumps)], {}
    for start, epoch, stop in zip(edges, edges[1:], edges[2:], strict=False):
        size, std = scores.size(epoch)
        critical = critical_value(scores.series.places_like(epoch))
        holds = abs(size) > (BEYOND_ANY_NOISE if strict else critical) * std
        if not holds and abs(size) > critical * std and not _wanders(model):
            shift, noise = _lasting(model, scores, start, epoch, stop)
            holds = np.sign(size) * (size + shift) > _LASTING * noise
        if not holds or (_wanders(model) and epoch in scores.series.outages):
            failing[epoch] = abs(size) / std if std else 0.0
    return min(failing, key=failing.__getitem__, default=None)


def _excursion(scores: _Scores, longest: float) -> tuple[int, int] | None:
    """Two neighbouring steps that undo each other so soon that the epochs between them are a blunder."""
    epochs, seconds = sorted(scores.series.steps), scores.series.sampling.seconds[0]
    for start, stop in itertools.pairwise(epochs):
        (out, out_std), (back, back_std) = scores.size(start), scores.size(stop)
        undone = out * back < 0 and abs(out + back) < max(0.3 * abs(out), 3 * np.hypot(out_std, back_std))
        if undone and seconds[stop - 1] - seconds[start] < longest:
            return start, stop
    return None


def _peaks(values: Floats, least: float, reach: int = 3) -> Any:
    """The epochs above `least` that no neighbour exceeds."""
    epochs = np.flatnonzero(values > least)
    around = np.clip(epochs[:, None] + np.arange(-reach, reach + 1), 0, len(values) - 1)
    return epochs[values[around].max(axis=1) <= values[epochs]]


def search(
    model: Terms,
    series: ChannelSeries,
    longest_blunder: float,
    most_steps: int = _MOST_STEPS,
    lenient: bool = False,
) -> Findings:
    """Add the steps and remove the outliers that the model cannot explain; then drop steps that do not hold.

    Be `lenient` with a model that was fitted with the steps still in its noise.
    """
    critical = critical_value(len(series.y))
    scores, protected = _Scores(model, series), list(series.transients)
    for _ in range(_MOST_PASSES):
        scores.errors[protected] = scores.jumps[protected] = 0
        best = int(scores.jumps.argmax())
        jump = float(scores.jumps[best]) if len(series.steps) < most_steps else 0.0
        if max(jump, scores.errors.max()) <= critical:
            break
        if jump > scores.errors.max():
            series = replace(
                series, steps={**series.steps, best: scores.score[best] / scores.information[best]}
            )
        else:
            peaks = _peaks(scores.errors, max(critical, 0.3 * scores.errors.max()))
            beside = np.maximum(scores.jumps[peaks], scores.jumps[np.minimum(peaks + 1, len(series.y) - 1)])
            series = series.without(peaks[(scores.errors[peaks] >= beside) | (scores.errors[peaks] >= jump)])
        scores = _Scores(model, series)

    strict = not lenient and _heavy_tailed(scores)
    while True:
        if (excursion := _excursion(scores, longest_blunder)) is not None:
            dropped, series = set(excursion), series.without(slice(*excursion))
        elif (weakest := _weakest_step(model, scores, strict)) is not None:
            dropped = {weakest}
        else:
            break
        series = replace(
            series, steps={epoch: size for epoch, size in series.steps.items() if epoch not in dropped}
        )
        scores = _Scores(model, series)
    sizes = {epoch: scores.size(epoch) for epoch in sorted(series.steps)}
    return Findings(series, sizes, _smallest(model, scores, critical, strict))


def _smallest(model: Terms, scores: _Scores, critical: float, strict: bool) -> float:
    """The size at which a step in the middle of the longest stretch without one is found half of the time."""
    edges = np.array([0, *sorted(scores.series.steps), len(scores.jumps)])
    start, stop = edges[np.diff(edges).argmax() :][:2].tolist()
    middle = scores.information[(3 * start + stop) // 4 : (start + 3 * stop) // 4 + 1]
    if not (middle > 0).any():
        return np.inf
    std = float(np.median(middle[middle > 0]) ** -0.5)
    if not strict:
        return critical * std
    noise = np.inf if _wanders(model) else _lasting(model, scores, start, (start + stop) // 2, stop)[1]
    return min(BEYOND_ANY_NOISE * std, max(critical * std, _LASTING * noise))


def find_steps(
    model: Terms,
    y: ArrayLike,
    *,
    t: Any = None,
    dt: Any = None,
    u: ArrayLike | None = None,
    relative_std: ArrayLike | None = None,
) -> Steps:
    """Find sudden, lasting changes of level in one series, each channel on its own.

    Args:
        model: a sum of terms, with all its parameters and with `Constant`, `RandomWalk` or `Kinematic`.
        y: (epochs,) or (epochs, channels). Single outliers are passed over.
        t, dt, u, relative_std: as in `filter`.

    Returns:
        `steps`, each with `channel`, `epoch`, `time`, `size` and `std`, and for each channel the `smallest` step that
        the middle of the record can show. Sizes are in the unit of y.

    Raises:
        GeokalmanError: if the model has no level, y is a batch, or a channel is too short.

    Example:
        >>> import numpy as np
        >>> import geokalman as gk
        >>> model = gk.RandomWalk(0.001) + gk.WhiteNoise(0.003)
        >>> y = gk.simulate(model, 5000, seed=0).observations
        >>> y = y + 0.05 * (np.arange(5000) >= 3000)
        >>> [step.epoch for step in gk.find_steps(model, y).steps]
        [3000]
    """
    if not isinstance(model, Terms) or not any(term._has_level for term in model.terms):
        raise InputError("Steps need a sum of terms that has Constant, RandomWalk or Kinematic.")
    data = prepare(y, t, dt, u, relative_std)
    if data.dimensions == 3:
        raise InputError("find_steps takes one series: y must be (epochs,) or (epochs, channels).")
    model._check_parameters(data.sampling)
    data.refuse_infinite()
    times = data.sampling.seconds[0] if t is None else as_datetimes(t).ravel()
    found: list[FoundStep] = []
    smallest = np.empty(data.sampling.channels)
    for channel, column in enumerate(data.y[0].T):
        present: Booleans = ~np.isnan(column)
        if present.sum() < 4 * _EDGE:
            raise InputError(
                f"Channel {channel} is too short to show a step: it has {present.sum()} observations."
            )
        own = model._with(
            {
                key: np.broadcast_to(np.asarray(v), (1, len(smallest)))[0, channel]
                for key, v in model._parameters().items()
            }
        )
        scale = None if data.sampling.relative_std is None else data.sampling.relative_std[..., channel, None]
        findings = search(
            own, ChannelSeries(column, replace(data.sampling, channels=1, relative_std=scale)), 0.0
        )
        found += [FoundStep(channel, epoch, times[epoch], *size) for epoch, size in findings.sizes.items()]
        smallest[channel] = findings.smallest
    return Steps(
        tuple(sorted(found, key=lambda step: step.epoch)),
        smallest.item() if data.dimensions == 1 else smallest,
    )
