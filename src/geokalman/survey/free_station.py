"""The free station: how readings follow the instrument, and least squares for many cycles at once.

There are eight unknowns. The three corrections come first: orientation, refraction and scale. The pose follows:
the shift in east, north and up, and the angles by which the top of the vertical axis leans east and north.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from geokalman._typing import Floats
from geokalman.survey import geometry

POSE = ("east", "north", "up", "tilt_east", "tilt_north")
UNKNOWNS = 8
CORRECTIONS, AIR, SHIFT, TILT = slice(0, 3), slice(1, 3), slice(3, 6), slice(6, 8)
OF_POSE = slice(3, UNKNOWNS)
MOTIONS = {"slide": (3, 4), "settlement": (5,), "tilt": (6, 7)}
"""What a station can do, and the unknowns of each."""

FEWEST_REFERENCES = 3
"""With fewer, a movement of the station cannot be told from that of a reference."""


def unknowns_of(motions: Iterable[str]) -> list[int]:
    """The corrections, and the unknowns of these motions."""
    return [0, 1, 2, *sorted(index for name in motions for index in MOTIONS[name])]


def lengths(readings: Floats) -> Floats:
    """The metres in one unit of each reading."""
    distance = readings[..., geometry.DISTANCE]
    return np.stack([distance, distance, np.ones_like(distance)], axis=-1)


def design(readings: Floats, gain: Floats) -> Floats:
    """The derivatives of the targets' readings by the unknowns: (targets, 3, 8)."""
    east, north, up = geometry.flat_coordinates(readings).T
    zero = np.zeros(len(readings))
    by_pose = np.zeros((len(readings), 3, len(POSE)))
    by_pose[..., :3] = -np.eye(3)
    by_pose[..., 3] = np.stack([-up, zero, east], axis=1)
    by_pose[..., 4] = np.stack([zero, -up, north], axis=1)
    by_correction = gain[:, :, None] * np.eye(3)
    return np.concatenate([by_correction, np.linalg.pinv(geometry.jacobian(readings)) @ by_pose], axis=2)


def pose_effect(readings: Floats, pose: Floats) -> Floats:
    """What the poses (cycles, 5) add to the readings (targets, 3), without linearising: (cycles, targets, 3)."""
    seen = geometry.flat_coordinates(readings) - pose[:, None, :3]
    turn = np.stack([pose[:, 4], -pose[:, 3], np.zeros(len(pose))], axis=1)[:, None]
    once = np.cross(turn, seen)
    return geometry.difference(geometry.polar_readings(seen + once + np.cross(turn, once) / 2), readings)


def beyond_corrections(derivatives: Floats, std: Floats, points: Sequence[int]) -> Floats:
    """The derivatives of the readings by the pose, less what the corrections from these references take up."""
    gain, by_pose = np.diagonal(derivatives[..., CORRECTIONS], axis1=1, axis2=2), derivatives[..., OF_POSE]
    weights = (gain[points] / std[points]) ** 2
    taken = np.einsum("ib,ibp->bp", weights / weights.sum(axis=0) / gain[points], by_pose[points])
    return np.asarray(by_pose - gain[..., None] * taken)


def propagated(derivatives: Floats, covariance: Floats) -> Floats:
    """The variances (cycles, targets, 3) from derivatives (targets, 3, n) and covariances (cycles, n, n)."""
    products = derivatives[..., :, None] * derivatives[..., None, :]
    return np.maximum(np.tensordot(covariance, products, axes=([1, 2], [2, 3])), 0.0)


@dataclass(frozen=True)
class FreeStation:
    """One solution for each cycle. An unknown that was not asked for is zero, with no variance."""

    values: Floats  # (cycles, 8)
    covariance: Floats  # (cycles, 8, 8)
    from_priors: Floats  # (cycles, 8, 8): the derivatives of the values by the priors' values
    misfit: Floats  # (cycles,): the weighted sum of squares, with that of the priors


def solve(
    derivatives: Floats,
    changes: Floats,
    variances: Floats,
    unknowns: list[int],
    prior_std: Floats,
    prior: Floats | None = None,
) -> FreeStation:
    """Weighted least squares. A prior on each unknown stands in where the sights do not determine it.

    Args:
        derivatives: (targets, 3, 8), from `design`.
        changes: of the readings, (cycles, targets, 3). NaN is missing.
        variances: theirs.
        unknowns: which of the eight to solve for.
        prior_std: (8,) or (cycles, 8), finite.
        prior: (cycles, 8); zero by default.
    """
    cycles, count = len(changes), len(unknowns)
    rows = derivatives.reshape(-1, UNKNOWNS)[:, unknowns]
    weights = np.where(np.isnan(changes), 0.0, 1 / variances).reshape(cycles, -1)
    observed = np.nan_to_num(changes).reshape(cycles, -1)
    held = np.broadcast_to(prior_std, (cycles, UNKNOWNS))[:, unknowns] ** -2.0
    expected = np.zeros((cycles, count)) if prior is None else prior[:, unknowns]

    normal = np.tensordot(weights, rows[:, :, None] * rows[:, None, :], axes=1)
    normal += held[:, :, None] * np.eye(count)
    size = np.sqrt(
        np.diagonal(normal, axis1=1, axis2=2)
    )  # radians, metres and ppm differ by many powers of ten
    sizes = size[:, :, None] * size[:, None, :]
    inverse = np.linalg.inv(normal / sizes + 1e-13 * np.eye(count)) / sizes
    found = np.einsum("kij,kj->ki", inverse, (weights * observed) @ rows + held * expected)
    misfit = (weights * (observed - found @ rows.T) ** 2).sum(axis=1)
    misfit += (held * (found - expected) ** 2).sum(axis=1)

    values, (covariance, from_priors) = (
        np.zeros((cycles, UNKNOWNS)),
        np.zeros((2, cycles, UNKNOWNS, UNKNOWNS)),
    )
    chosen = np.ix_(np.arange(cycles), np.array(unknowns), np.array(unknowns))
    values[:, unknowns], covariance[chosen], from_priors[chosen] = found, inverse, inverse * held[:, None, :]
    return FreeStation(values, covariance, from_priors, misfit)
