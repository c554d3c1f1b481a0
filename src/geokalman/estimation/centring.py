"""Forces far from zero, such as a time stamp or a water level above the sea.

The coefficient of such a force can hardly be told from the level, and the filter would lose its digits to that.
So it runs on the force minus its first value, with a level that takes the rest, and the results are turned back.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats
from geokalman.errors import GeokalmanWarning
from geokalman.kernels.fields import Outputs
from geokalman.models.system import System

_HARDLY_VARIES = 1e-2  # a force's range over its size, below which the filter would lose four digits
_LOST_CHANGE = 2e-10  # relative to the force, the start-up takes a smaller change for rounding


class Centred(NamedTuple):
    """A system on the states (I + shift) x. The shift is None where the states are the model's own."""

    system: System
    shift: Floats | None = None


def _far_from_zero(system: System) -> list[tuple[int, int]]:
    """The channels and the diffuse states whose design entry varies, but only a little, in some job."""
    A = system.design
    if A.shape[2] == 1 or system.diffuse.sum() < 2:
        return []
    first = A[:, :, 0]
    near = np.abs(A[:, :, [A.shape[2] // 2, -1]] - first[:, :, None]).max(axis=2) < _HARDLY_VARIES * np.abs(
        first
    )
    candidates = np.argwhere(near.any(axis=(0, 1)) & system.diffuse).tolist()
    return [(channel, state) for channel, state in candidates if _offsets(A[..., channel, state]).any()]


def _offsets(force: Floats) -> Floats:
    """Per job, the first value if the force stays near it, else 0."""
    spread, first = np.ptp(force, axis=2), force[:, :, 0]
    return np.where((spread > 0) & (spread < _HARDLY_VARIES * np.abs(first)), first, 0.0)


def _level(system: System, channel: int) -> int | None:
    """A diffuse state that only adds a constant to this channel."""
    for state in np.flatnonzero(system.diffuse).tolist():
        stays = (system.transition[..., state] == np.eye(system.states)[state]).all()
        if stays and (system.design[..., state] == np.eye(system.channels)[channel]).all():
            return int(state)
    return None


def _is_coefficient(system: System, state: int) -> bool:
    stays = (system.transition[..., state, :] == np.eye(system.states)[state]).all()
    return bool(stays and not system.process_noise[..., state, :].any())


def centred(system: System) -> Centred:
    """The likelihood, the displacement and every state but the levels are those of the system itself."""
    far = _far_from_zero(system)
    if not far:
        return Centred(system)
    shift = np.zeros((*system.design.shape[:2], 1, system.states, system.states))
    for channel, state in far:
        if (level := _level(system, channel)) is not None and _is_coefficient(system, state):
            shift[:, :, 0, level, state] = _offsets(system.design[..., channel, state])
    if not shift.any():
        return Centred(system)
    shown, drift = system.displacement, system.drift
    moved = replace(
        system,
        design=system.design - system.design @ shift,
        displacement=shown - shown @ shift if isinstance(shown, np.ndarray) else shown,
        drift=None if drift is None else drift + shift @ drift,
    )
    return Centred(moved, shift)


def turn_back(outputs: Outputs, shift: Floats) -> None:
    """From the centred states to the model's, in place. The outputs must include the covariance."""
    for means in (outputs.state, outputs.predicted_state, outputs.gain):
        if means is not None:
            means -= shift @ means
    back = np.eye(shift.shape[-1]) - shift
    for covariance in (outputs.covariance, outputs.predicted_covariance, outputs.lag_one_covariance):
        if covariance is not None:
            infinite = np.isinf(covariance)
            turned = back @ np.where(infinite, 0.0, covariance) @ np.swapaxes(back, -1, -2)
            undetermined = (back != 0) @ infinite @ np.swapaxes(back != 0, -1, -2)
            covariance[...] = np.where(infinite, covariance, np.where(undetermined, np.inf, turned))
    variances = np.diagonal(outputs.covariance, axis1=-1, axis2=-2)[..., None]
    np.sqrt(np.maximum(variances, 0.0), out=outputs.std, where=shift.any(axis=-1, keepdims=True))


def warn_of_lost_changes(system: System) -> None:
    """For a system that is not centred, such as a stream's, which does not know its forces ahead."""
    for channel, state in _far_from_zero(system):
        force = system.design[..., channel, state]
        change = np.abs(np.diff(force, axis=2)).max(axis=2)
        if ((change > 0) & (change < _LOST_CHANGE * np.abs(force[:, :, 0]))).any():
            warnings.warn(
                f"A force near {force.flat[0]:g} changes too little for its size, and the estimates may miss its "
                "effect. Subtract a typical value from it.",
                GeokalmanWarning,
                stacklevel=2,
            )
            return
