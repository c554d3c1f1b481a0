"""The state equation without observations."""

from geokalman._typing import Floats, Integers
from geokalman.kernels.compiling import kernel


@kernel
def run_recursion(transition: Floats, steps: Integers, x: Floats) -> None:
    """x[k] += T x[k - 1] in place, for x of the shape (series, blocks, epochs, n) and a system's table of T."""
    for s in range(x.shape[0]):
        for b in range(x.shape[1]):
            table = transition[s % transition.shape[0], b % transition.shape[1]]
            for k in range(1, x.shape[2]):
                step = steps[k - 1] if len(table) > 1 else 0
                for i in range(x.shape[3]):
                    for j in range(x.shape[3]):
                        x[s, b, k, i] += table[step, i, j] * x[s, b, k - 1, j]
