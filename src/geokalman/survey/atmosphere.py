"""The first velocity correction of a distance."""

from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman.formats.shots import Shots

_USUAL_HUMIDITY = 60.0


def velocity_ppm(temperature: Any, pressure: Any, humidity: Any = _USUAL_HUMIDITY) -> Any:
    """For an infrared distance meter (Leica TPS1200), from °C, hPa and percent."""
    vapour = 4.126e-4 * humidity * 10 ** (7.5 * temperature / (237.3 + temperature) + 0.7857)
    return 283.05 - (0.29196 * pressure - vapour) / (1 + temperature / 273.15)


def weather_factor(shots: Shots) -> Floats | None:
    """What to multiply each distance by: NaN without plausible weather, and None if no shot has any."""
    if shots.temperature is None or shots.pressure is None:
        return None
    plausible = (np.abs(shots.temperature) < 70) & (np.abs(shots.pressure - 750) < 400)
    if not plausible.any():
        return None
    humidity = np.nan if shots.humidity is None else shots.humidity
    humidity = np.where((humidity >= 0) & (humidity <= 100), humidity, _USUAL_HUMIDITY)
    ppm = velocity_ppm(np.where(plausible, shots.temperature, np.nan), shots.pressure, humidity)
    if shots.ppm is not None and "gsi" in shots.format:  # the distance holds that much already
        ppm = ppm - np.nan_to_num(shots.ppm)
    return 1 + 1e-6 * ppm  # type: ignore[no-any-return]
