"""Fixed-point smoothing: how the estimate of one epoch improves as later data arrive."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geokalman._checks import whole_number
from geokalman._typing import Floats
from geokalman.errors import InputError
from geokalman.estimation.data import check_model, prepare, warn_of_unused_index
from geokalman.estimation.estimate import Estimate
from geokalman.estimation.execution.engine import Request
from geokalman.estimation.options import check_form
from geokalman.estimation.passes import Wanted, as_estimate, run_pass
from geokalman.models.system import Model, Sampling, System


@dataclass(frozen=True)
class _WithCopy(Model):
    """A model with a second set of states, which follows the first up to one epoch and then stands still."""

    model: Model
    epoch: int

    def _series(self) -> int:
        return self.model._series()

    def _channels(self) -> int:
        return self.model._channels()

    def _is_bulky(self, sampling: Sampling) -> bool:
        return True

    def _system(self, sampling: Sampling) -> System:
        system = self.model._system(sampling)
        n, entries = system.states, max(system.transition.shape[2], system.process_noise.shape[2])
        steps = (
            system.steps if len(system.steps) and entries > 1 else np.zeros(sampling.epochs, dtype=np.int64)
        )

        def padded(array: Floats, rows: int, columns: int) -> Floats:
            return np.pad(array, [(0, 0)] * 3 + [(0, rows), (0, columns)])

        def table(array: Floats) -> Floats:
            """Three entries for each step: before the copy, making it, and after."""
            return np.tile(
                padded(np.broadcast_to(array, (*array.shape[:2], entries, n, n)), n, n), (1, 1, 3, 1, 1)
            )

        # The copy is made on the step that leaves the epoch; the epoch itself is the filter's own estimate.
        transition = table(system.transition)
        transition[:, :, entries : 2 * entries, n:, :n] = transition[:, :, 2 * entries :, n:, n:] = np.eye(n)
        phase = np.sign(np.arange(sampling.epochs) - self.epoch) + 1
        shown = system.displacement
        if shown is not None:
            design = np.eye(1, n, shown)[None, None, None] if isinstance(shown, int) else shown
            design = design[:, :, [min(self.epoch, design.shape[2] - 1)]]
            later = (np.arange(sampling.epochs) > self.epoch)[:, None, None]
            shown = np.concatenate([design * ~later, design * later], axis=-1)
        return replace(
            system,
            transition=transition,
            process_noise=table(system.process_noise),
            steps=steps + entries * phase,
            design=padded(system.design, 0, n),
            initial_state=padded(system.initial_state, n, 0),
            initial_covariance=padded(system.initial_covariance, n, n),
            diffuse=np.pad(system.diffuse, (0, n)),
            drift=None if system.drift is None else padded(system.drift, n, 0),
            displacement=shown,
            movable=None,
        )


def smooth_fixed_point(
    model: Model,
    y: ArrayLike,
    epoch: int,
    *,
    t: Any = None,
    dt: Any = None,
    u: ArrayLike | None = None,
    relative_std: ArrayLike | None = None,
    form: str = "joseph",
    covariance: bool = False,
) -> Estimate:
    """Estimate one epoch again and again: row i uses the observations up to i epochs after it.

    The first row is the filter's estimate and the last one the full smoother's. The innovations are those of
    the epochs from `epoch` on.

    Args:
        epoch: the index of the one to estimate.
        model, y, t, dt, u, relative_std, form, covariance: as in `filter`.

    Returns:
        An `Estimate`, in the unit of y.

    Raises:
        GeokalmanError: if the epoch is outside the series, and as `filter` does.
    """
    check_model(model)
    warn_of_unused_index(model, y, t, dt)
    data = prepare(y, t, dt, u, relative_std)
    if whole_number(epoch, "epoch", 0) >= data.sampling.epochs:
        raise InputError(f"There is no epoch {epoch}: y has {data.sampling.epochs}, counted from 0.")
    if check_form(form) == "information":
        raise InputError(
            "The information form must invert the covariance, which a copy of the state makes singular. Use 'joseph'."
        )
    passed = run_pass(_WithCopy(model, epoch), data, Request(form), Wanted(covariance=bool(covariance)))
    system, arrays = passed.system, {name: array[:, epoch:] for name, array in passed.arrays.items()}
    index = np.arange(system.blocks * system.states)
    halves = (
        index.reshape(2, -1)
        if system.interleaved_states
        else index.reshape(system.blocks, 2, -1).swapaxes(0, 1).reshape(2, -1)
    )
    for name in arrays.keys() & {"state", "std", "covariance"}:
        own, copied = (
            arrays[name][..., half[:, None], half] if name == "covariance" else arrays[name][..., half]
            for half in halves
        )
        arrays[name] = np.concatenate([own[:, :1], copied[:, 1:]], axis=1)
    return as_estimate(replace(passed, arrays=arrays), replace(data, y=data.y[:, epoch:]))
