"""The covariance that a stable model settles to."""

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.errors import InputError

_MOST_DOUBLINGS = 40  # a state that is not forgotten in 2^40 epochs does not settle
_FORGOTTEN = 1e-30


def stationary_covariance(T: Floats, Q: Floats, diffuse: Booleans) -> Floats:
    """P = T P T' + Q for stacks of matrices, with zeros for the diffuse states.

    Each step doubles the terms of Q + T Q T' + T² Q T²' + ... All are covariances, so nothing cancels.
    """
    own = ~diffuse[:, None] & ~diffuse
    if T[..., ~diffuse[:, None] & diffuse].any():
        raise InputError("A diffuse state drives one that is to be stationary. List that one in diffuse too.")
    power, P = T * own, Q * own
    with np.errstate(over="ignore", invalid="ignore"):
        for doubling in range(1, _MOST_DOUBLINGS + 1):
            P = P + power @ P @ power.mT
            power = power @ power
            if doubling % 4 == 0 and np.abs(power).max() < _FORGOTTEN:
                return np.asarray((P + P.mT) / 2)
    raise InputError(
        "The model has no stationary start: the transition has an eigenvalue of size 1 or more. "
        "List the states that do not settle, such as a level or a velocity, in diffuse."
    )
