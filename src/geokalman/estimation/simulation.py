"""Drawing observations and true states from a model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geokalman._checks import whole_number
from geokalman._typing import Floats
from geokalman.estimation.data import check_model, sample
from geokalman.estimation.prior import covariance_root
from geokalman.kernels.recursion import run_recursion
from geokalman.models.system import Model, System, by_block


class Simulation(NamedTuple):
    """Simulated observations, shaped for the estimators, and the true states, shaped as `Estimate.state`."""

    observations: Floats
    states: Floats


def simulate(
    model: Model,
    epochs: int,
    *,
    dt: Any = None,
    t: Any = None,
    u: ArrayLike | None = None,
    series: int | None = None,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Draw a realisation. States with a diffuse start begin at their initial value, which is 0 by default.

    Args:
        epochs: how many.
        series: how many series to draw.
        seed: of the random numbers.
        model, dt, t, u: as in `filter`.

    Returns:
        The `observations` and the true states. The observations are (epochs,) for one channel and (epochs, channels)
        for several. If `series` is given, or the model varies by series, they are (series, epochs, channels).

    Raises:
        GeokalmanError: if the model leaves a parameter open, or does not fit the epochs.
    """
    check_model(model, estimating=False)
    epochs = whole_number(epochs, "epochs", 1)
    count = model._series() if series is None else whole_number(series, "series", 1)
    channels = model._channels()
    system = model._system(sample(count, epochs, channels, t=t, dt=dt, u=u))
    y, states = draw_from(system, count, epochs, np.random.default_rng(seed))
    if series is not None or count > 1:
        return Simulation(y, states)
    return Simulation(y[0] if channels > 1 else y[0, :, 0], states[0])


def draw_from(system: System, count: int, epochs: int, random: np.random.Generator) -> Simulation:
    """Observations and states, both with an axis of series. An observation that has no design is NaN."""
    blocks, channels = system.blocks, system.blocks * system.channels

    def draw(root: Floats, length: int) -> Floats:
        noise = random.standard_normal((count, blocks, length, root.shape[-1]))
        drawn: Floats = np.einsum("...ij,...j->...i", root, noise)
        return drawn

    steps = system.steps if len(system.steps) else np.zeros(epochs, dtype=np.int64)
    noise_root = covariance_root(system.process_noise)
    pushes = draw(noise_root[:, :, steps] if noise_root.shape[2] > 1 else noise_root, epochs)
    if system.drift is not None:
        pushes += system.drift[..., 0]
    x = np.empty((count, blocks, epochs, system.states))
    x[:, :, :1] = system.initial_state[..., 0] + draw(covariance_root(system.initial_covariance), 1)
    x[:, :, 1:] = pushes[:, :, :-1]
    run_recursion(np.array(system.transition, order="C"), steps, x)
    errors = draw(covariance_root(system.noise), epochs)
    if system.noise_scale is not None:
        errors *= system.noise_scale[..., 0]
    measured = np.einsum("...ij,...j->...i", system.design, x) + errors
    if system.undefined is not None:
        measured = np.where(system.undefined[..., 0], np.nan, measured)

    states, y = np.empty((count, epochs, blocks * system.states)), np.empty((count, epochs, channels))
    by_block(states, blocks, system.interleaved_states)[..., 0] = x
    by_block(y, blocks, system.interleaved_channels)[..., 0] = measured
    return Simulation(y, states)
