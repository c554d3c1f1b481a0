"""The first-order low-pass of a force."""

from geokalman._typing import Floats, Integers
from geokalman.kernels.compiling import kernel


@kernel
def low_pass(kept: Floats, mean_kept: Floats, steps: Integers, u: Floats) -> None:
    """Replace u, (series, channels, epochs), by its delayed version, starting from equilibrium.

    Per interval, `kept` is exp(-interval / time constant), and `mean_kept` its mean over the interval.
    """
    for s in range(u.shape[0]):
        for c in range(u.shape[1]):
            at = (s % kept.shape[0], c % kept.shape[1])
            a, b, force = kept[at], mean_kept[at], u[s, c]
            lag, before = 0.0, force[0]
            for k in range(1, len(force)):
                step = steps[k - 1] if len(steps) else 0
                lag = a[step] * lag + b[step] * (force[k] - before)
                before = force[k]
                force[k] -= lag
