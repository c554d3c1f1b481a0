"""Arithmetic on stacks of matrices, (epochs, rows, columns). A stack of one matrix stands for all epochs."""

import numpy as np

from geokalman._typing import Floats
from geokalman.kernels.responses import multiply_stacks, run_chain


def dense(array: Floats) -> Floats:
    """The one kind of array that the kernels are compiled for."""
    return np.require(array, np.float64, ["C", "A", "W"])


def times(A: Floats, *others: Floats) -> Floats:
    """The product, several times quicker than NumPy's for small matrices."""
    for B in others:
        product = np.empty((len(B) if len(A) == 1 else len(A), A.shape[1], B.shape[2]))
        multiply_stacks(dense(A), dense(B), product)
        A = product
    return A


def transposed(A: Floats) -> Floats:
    return A.swapaxes(-1, -2)


def part(A: Floats, epochs: slice) -> Floats:
    return A if len(A) == 1 else A[epochs]


def joined(parts: list[Floats], axis: int) -> Floats:
    """Stacks side by side (axis 2) or one above the other (axis 1)."""
    epochs = max(map(len, parts))
    return np.concatenate([np.broadcast_to(A, (epochs, *A.shape[1:])) for A in parts], axis=axis)


def with_constants(F: Floats, count: int) -> Floats:
    """The transitions of a state to which so many constants are appended."""
    q = F.shape[1]
    larger = np.zeros((len(F), q + count, q + count))
    larger[:, :q, :q], larger[:, q:, q:] = F, np.eye(count)
    return larger


def recursion(F: Floats, start: Floats, inputs: Floats | float) -> Floats:
    """x[0] = start and x[k + 1] = F[k] x[k] + inputs[k]."""
    x = np.empty((len(F) + 1, *start.shape))
    x[0], x[1:] = start, inputs
    run_chain(dense(F), x)
    return x
