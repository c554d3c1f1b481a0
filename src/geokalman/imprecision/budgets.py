"""Influences from a sensitivity analysis: of any observation function, and of a tacheometer."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geokalman._typing import Floats
from geokalman._units import ANGLES
from geokalman.errors import InputError
from geokalman.imprecision.influence import Influence, check_radius
from geokalman.models.checks import as_floats

# The refractivity of air for a red or infrared carrier is about 80.6 ppm times p / T, in hPa and kelvin.
_REFRACTIVITY, _PRESSURE, _TEMPERATURE = 80.6e-6, 1013.25, 285.15
_MGON = ANGLES["mgon"]


def sensitivity_analysis(
    function: Callable[..., ArrayLike],
    factors: Mapping[str, tuple[Any, float]],
    *,
    varying: Collection[str] = (),
    method: ArrayLike | None = None,
) -> list[Influence]:
    """The influences on observations that are a function of imprecise factors.

    Each Jacobian is the central difference over the factor's interval, so the function should be about linear
    within it.

    Args:
        function: takes the factors by name, and returns the observations in a shape that a Jacobian can have.
        factors: each name's midpoint and radius. A midpoint may be an array, such as a reading per epoch.
        varying: the names of the factors that are not persistent.
        method: as for `Influence`.

    Returns:
        One `Influence` for each factor.

    Raises:
        GeokalmanError: if a factor has no midpoint and radius, or the function returns what is not finite.
    """
    if not isinstance(factors, Mapping) or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in factors.values()
    ):
        raise InputError(
            'factors must map names to (midpoint, radius), such as {"temperature": (12.0, 1.0)}.'
        )
    varying = [varying] if isinstance(varying, str) else list(varying)
    for name in varying:
        if name not in factors:
            raise InputError(f"Unknown factor {name!r} in varying. The factors are {', '.join(factors)}.")
    midpoints = {name: as_floats(pair[0], f"The midpoint of {name!r}")[()] for name, pair in factors.items()}
    _check_arguments(function, midpoints)

    def observed(name: str, shift: float) -> Floats:
        return np.array(
            as_floats(function(**midpoints | {name: midpoints[name] + shift}), "The function's result")
        )

    influences = []
    for name, (_, given) in factors.items():
        radius = check_radius(given, name)
        jacobian = (observed(name, radius) - observed(name, -radius)) / (2 * radius or 1.0)
        influences.append(Influence(name, radius, jacobian, persistent=name not in varying, method=method))
    return influences


def _check_arguments(function: Any, midpoints: Mapping[str, Any]) -> None:
    if not callable(function):
        raise InputError(
            f"The first argument must be the observation function, not {type(function).__name__}."
        )
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in function may have none
        return
    for bind, problem in (
        (signature.bind_partial, "Unknown factor"),
        (signature.bind, "A factor is missing"),
    ):
        try:
            bind(**midpoints)
        except TypeError as error:
            raise InputError(f"{problem}: the function takes {signature} ({error}).") from None


def tacheometer_budget(
    direction: ArrayLike,
    zenith: ArrayLike,
    distance: ArrayLike,
    *,
    temperature: float = 1.0,
    pressure: float = 1.0,
    visual_axis: float = 0.1 * _MGON,
    collimation: float = 0.1 * _MGON,
    vertical_axis: float = 0.2 * _MGON,
    time_step: float = 3.0,
    polar: bool = False,
) -> list[Influence]:
    """The influences on a tacheometer's shots to one target. The default radii are Neumann and Kutterer's.

    A radius of zero leaves its factor out.

    Args:
        direction, zenith, distance: of the sight, as numbers or (epochs,), in radians and metres. The direction
            runs clockwise from north.
        temperature, pressure: the radii of the air's mean along the sight, in °C and hPa.
        visual_axis, collimation, vertical_axis: radii in radians. The tilt of the vertical axis becomes two
            factors, toward the east and toward the north.
        time_step: the radius of the time of each shot, in seconds. It alone varies by epoch.
        polar: the channels are direction, zenith angle and distance, instead of east, north and up.

    Returns:
        One `Influence` for each factor.

    Raises:
        GeokalmanError: if a radius is negative, or a reading is not finite.
    """
    sight = as_sight(direction, zenith, distance)
    if sight[0].ndim > 1:
        raise InputError(f"The sight has the shape {sight[0].shape}, but must be numbers or (epochs,).")
    radii = {"temperature": temperature, "pressure": pressure, "visual_axis": visual_axis}
    radii |= {
        "collimation": collimation,
        "vertical_axis_east": vertical_axis,
        "vertical_axis_north": vertical_axis,
    }
    influences = [
        Influence(name, radii[name], jacobian if polar else to_coordinates(jacobian, *sight))
        for name, jacobian in tacheometer_jacobians(*sight).items()
    ]
    influences.append(Influence.timing(time_step, name="time_step"))
    return [influence for influence in influences if influence.radius > 0]


def as_sight(direction: ArrayLike, zenith: ArrayLike, distance: ArrayLike) -> tuple[Floats, Floats, Floats]:
    parts = as_floats(direction, "direction"), as_floats(zenith, "zenith"), as_floats(distance, "distance")
    try:
        a, z, s = np.broadcast_arrays(*parts)
    except ValueError:
        shapes = ", ".join(str(part.shape) for part in parts)
        raise InputError(f"direction, zenith and distance must have one shape, not {shapes}.") from None
    if ((z <= 0) | (z >= 2 * np.pi)).any() or (s <= 0).any():
        raise InputError(
            "Zenith angles must lie between 0 and 2 pi, in radians, and distances must be positive."
        )
    return a, z, s


def tacheometer_jacobians(direction: Floats, zenith: Floats, distance: Floats) -> dict[str, Floats]:
    """Per unit of each factor, the change of (direction, zenith angle, distance) along a new last axis."""
    none, sine, cotangent = np.zeros(distance.shape), np.sin(zenith), 1 / np.tan(zenith)
    effects = {
        "temperature": (none, none, distance * _REFRACTIVITY * _PRESSURE / _TEMPERATURE**2),
        "pressure": (none, none, -distance * _REFRACTIVITY / _TEMPERATURE),
        "visual_axis": (1 / sine, none, none),
        "collimation": (1 / sine, none, none),
        "vertical_axis_east": (-np.cos(direction) * cotangent, -np.sin(direction), none),
        "vertical_axis_north": (np.sin(direction) * cotangent, -np.cos(direction), none),
    }
    return {name: np.stack(effect, axis=-1) for name, effect in effects.items()}


def to_coordinates(change: Floats, direction: Floats, zenith: Floats, distance: Floats) -> Floats:
    """A change of (direction, zenith angle, distance), on the last axis, as one of (east, north, up)."""
    across = change[..., 0] * distance * np.sin(zenith)
    outward = change[..., 1] * distance * np.cos(zenith) + change[..., 2] * np.sin(zenith)
    up = change[..., 2] * np.cos(zenith) - change[..., 1] * distance * np.sin(zenith)
    sine, cosine = np.sin(direction), np.cos(direction)
    return np.stack([outward * sine + across * cosine, outward * cosine - across * sine, up], axis=-1)
