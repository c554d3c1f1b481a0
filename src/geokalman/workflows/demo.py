"""A simulation of Kuhlmann's crank experiment, put through the main job."""

import numpy as np

from geokalman._typing import Floats
from geokalman._units import Z95, format_length
from geokalman.analysis.axis import AxisSettings
from geokalman.analysis.point import analyse_point
from geokalman.analysis.selection import select
from geokalman.estimation.execution.engine import usable_cores
from geokalman.estimation.simulation import simulate
from geokalman.formats.series import POSITION, Origin, Series
from geokalman.models.terms import GaussMarkov, WhiteNoise
from geokalman.report.run import result_of
from geokalman.workflows.result import Result
from geokalman.workflows.run_view import RunView

_RATE, _MINUTES = 5, 70
_RISE, _EVERY = 0.0032, 120  # metres and seconds
_WHITE, _COLOURED, _ALPHA = 0.0043, 0.0125, 0.005  # the paper's height noise
_HORIZONTAL = 0.5  # of that


def crank_experiment(seed: int) -> tuple[Series, Floats]:
    """The simulated series and its truth."""
    epochs, share = _RATE * 60 * _MINUTES, np.array([_HORIZONTAL, _HORIZONTAL, 1])
    noise = GaussMarkov(_COLOURED * share, _ALPHA) + WhiteNoise(_WHITE * share)
    truth = np.outer(_RISE * (np.arange(epochs) // (_RATE * _EVERY)), [0, 0, 1])
    series = Series(
        time=np.datetime64("2003-01-01T10:00", "ns")
        + np.arange(epochs) * np.timedelta64(1000 // _RATE, "ms"),
        values=truth + simulate(noise, epochs, dt=1 / _RATE, seed=seed).observations,
        channels=POSITION,
        origin=Origin("local", (0.0, 0.0, 0.0)),
        name="Simulated crank experiment",
        format="simulated",
    )
    return series, truth


def run_demo(*, seed: int = 0) -> Result:
    """Do what `geokalman demo` does. The table has the truth as well, in `east_true_m` and so on."""
    series, truth = crank_experiment(seed)
    point = analyse_point(select(series), dict.fromkeys(POSITION, AxisSettings()), False, usable_cores())
    up = point.axes[2]
    errors = [
        float(np.sqrt(np.mean((values - truth[:, 2]) ** 2))) for values in (up.observed, up.displacement)
    ]
    inside = np.mean(np.abs(up.displacement - truth[:, 2]) <= Z95 * up.std)
    remarks = (
        f"These data are simulated: an antenna is raised by {format_length(_RISE)} every 2 minutes, "
        f"{format_length(truth[-1, 2])} in all, under coloured noise.",
        f"The height's RMS error is {format_length(errors[0])} as observed and "
        f"{format_length(errors[1])} as estimated; the truth is inside the band {100 * inside:.0f} % of the time.",
    )
    settings = {"motion": "auto", "noise": None, "seed": seed}
    return result_of(
        RunView([point], [], settings, "demo", dict(zip(POSITION, truth.T, strict=True)), remarks)
    )
