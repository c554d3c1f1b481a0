"""A band that allows for not knowing the model.

The smoother's own band takes the motion model and the noise as known. A record that is a few correlation
times long knows neither, and that band holds the truth far too seldom. So the record is also smoothed with
the other models and parameters that it supports, and the band is the root mean square of all their errors
about the reported estimate.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats
from geokalman.analysis.motion import MOTIONS, Candidate, correlation_limits
from geokalman.analysis.steps import smooth_from_zero
from geokalman.estimation.data import Data
from geokalman.estimation.problems import Problems
from geokalman.models.sums import Terms
from geokalman.stats.maximising import curvature_at

_LEAST_WEIGHT = 0.01
_DIRECTIONS = 2  # of the parameters, those that the record determines worst
_REACHES = np.array([0.15, 0.3, 0.5, 0.8, 1.2, 1.7, 2.3, 3.0])  # in their logarithms
_DROP = 1.5  # of the log-likelihood at the outer points of a three-point Gauss-Hermite rule


class Spread(NamedTuple):
    std: Floats
    change_std: Floats
    largest_change: float  # according to the best supported model that moves, if that is a serious rival


def _variations(candidate: Candidate, data: Data) -> Iterator[tuple[Terms, float]]:
    """The fitted model and its neighbours on the likelihood's flattest ridges, with weights that add up to 1."""
    keys, centre = list(candidate.fit.parameters), np.log(list(candidate.fit.parameters.values()))
    only = np.zeros(1, dtype=np.int64)
    problems = Problems.of(candidate.model, data, only, 1)

    def likelihood(points: Floats) -> Floats:
        totals = problems.totals(only, dict(zip(keys, np.exp(points.T[:, None]), strict=True)))
        return np.ravel(totals.log_likelihood - 0.5 * totals.diffuse)

    rest = 1.0
    bends, axes = np.linalg.eigh(
        np.nan_to_num(curvature_at(likelihood, centre, 3e-3)) if keys else np.zeros((1, 1))
    )
    if weakest := [axis for bend, axis in zip(bends, axes.T, strict=True) if 0.05 < bend < 200][:_DIRECTIONS]:
        limits = correlation_limits(candidate.model, data.sampling.seconds[0])
        low, high = np.log([limits.get(key, (1e-300, np.inf)) for key in keys]).T
        rays = np.concatenate([weakest, np.negative(weakest)])
        points = np.clip(centre + rays[:, None] * _REACHES[:, None], low, high)
        values = likelihood(np.concatenate([[centre], *points]))
        for ray, drops in zip(points, (values[0] - values[1:]).reshape(len(rays), -1), strict=True):
            reach = int(np.argmin(np.abs(np.nan_to_num(drops, nan=np.inf) - _DROP)))
            if drops[reach] < 2 * _DROP:
                rest -= 1 / 6
                yield candidate.model._with(dict(zip(keys, np.exp(ray[reach]).tolist(), strict=True))), 1 / 6
    yield candidate.model, rest


def spread_about(
    displacement: Floats, change: Floats, candidates: Mapping[str, Candidate], data: Data
) -> Spread:
    """Models count by their Akaike weights, which favour movement more than the verdict does."""
    scores = np.array(
        [candidate.log_likelihood - MOTIONS[motion][1] for motion, candidate in candidates.items()]
    )
    weights = np.exp(scores - scores.max())
    weights = np.where(weights >= _LEAST_WEIGHT * weights.sum(), weights, 0)
    variance, change_variance, largest = np.zeros(len(change)), np.zeros(len(change)), 0.0
    for candidate, weight in zip(candidates.values(), weights / weights.sum(), strict=True):
        for model, share in _variations(candidate, data) if weight else ():
            estimate = smooth_from_zero(model, data)
            variance += (
                weight * share * (estimate.displacement_std**2 + (estimate.displacement - displacement) ** 2)
            )
            change_variance += (
                weight * share * (estimate.std[:, 1] ** 2 + (estimate.state[:, 1] - change) ** 2)
            )
            if (
                model is candidate.model
                and weight == weights.max() / weights.sum()
                and candidate.motion != "still"
            ):
                largest = float(np.ptp(estimate.displacement))
    return Spread(np.sqrt(variance), np.sqrt(change_variance), largest)
