"""How an estimate answers given errors, with the gains that the filter used."""

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.kernels.algebra import column, minus_product, plus, plus_product, times
from geokalman.kernels.compiling import inlined, kernel
from geokalman.kernels.epoch import blank_model, step_after
from geokalman.kernels.fields import Carry, Field, Inputs, Outputs, Tape, given, load, open_fields, peek, poke
from geokalman.kernels.layout import Layout
from geokalman.kernels.tape import recall_covariances
from geokalman.kernels.tracing import Matrix, formula

_WORTH_BLAS = 2048  # multiplications


@formula
def _take(field: Field, k: int, factor: int, like: Matrix) -> Matrix:
    values = column(like)
    for i in range(like.shape[0]):
        values[i, 0] = peek(field, k, i, factor)
    return values


@formula
def _put(field: Field, k: int, factor: int, values: Matrix) -> None:
    for i in range(values.shape[0]):
        poke(field, k, i, factor, values[i, 0])


@formula
def _widened(radius: Matrix, response: Matrix) -> Matrix:
    total = column(radius)
    for i in range(radius.shape[0]):
        total[i, 0] = radius[i, 0] + abs(response[i, 0])
    return total


@kernel
def follow(
    layout: Layout,
    table: Integers,
    job: Integers,
    steps: Integers,
    n: int,
    m: int,
    factors: int,
    first: int,
    stop: int,
) -> None:
    """J(k) = (I - K A) (T J(k - 1) + push) + K error: the filter's answer to persistent factors.

    The fields have one column per factor: y holds the errors, drift the pushes, the carry and the state J.
    `std` gets the sum of |J| over the factors.
    """
    inputs, outputs = open_fields(layout, table, job, Inputs), open_fields(layout, table, job, Outputs)
    carry, tape = open_fields(layout, table, job, Carry), open_fields(layout, table, job, Tape)
    T, A, _ = blank_model(layout, n, m)
    for k in range(first, stop):
        T, A = load(inputs.transition, step_after(steps, max(k - 1, 0)), T), load(inputs.design, k, A)
        K, radius = recall_covariances(tape.records, k, A)[1], column(T)
        for factor in range(factors):
            J = times(T, _take(carry.state, 0, factor, T))
            if given(inputs.drift):
                J = plus(J, _take(inputs.drift, k, factor, T))
            J = plus_product(J, K, minus_product(_take(inputs.y, k, factor, A), A, J))
            _put(carry.state, 0, factor, J)
            _put(outputs.state, k, factor, J)
            radius = _widened(radius, J)
        _put(outputs.std, k, 0, radius)


@inlined
def _product(A: Floats, a: int, B: Floats, b: int, C: Floats, c: int) -> None:
    """C[c] = A[a] B[b]."""
    if A.shape[1] * A.shape[2] * B.shape[2] >= _WORTH_BLAS:
        np.dot(A[a], B[b], C[c])
        return
    for i in range(A.shape[1]):
        for j in range(B.shape[2]):
            total = 0.0
            for l in range(A.shape[2]):
                total += A[a, i, l] * B[b, l, j]
            C[c, i, j] = total


@kernel
def multiply_stacks(A: Floats, B: Floats, C: Floats) -> None:
    """C = A B, epoch by epoch. A stack of one matrix stands for all epochs."""
    for k in range(len(C)):
        _product(A, min(k, len(A) - 1), B, min(k, len(B) - 1), C, k)


@kernel
def run_chain(F: Floats, x: Floats) -> None:
    """x[k + 1] += F[k] x[k], in place."""
    moved = np.empty((1, x.shape[1], x.shape[2]))
    for k in range(len(F)):
        _product(F, k, x, k, moved, 0)
        for i in range(x.shape[1]):
            for j in range(x.shape[2]):
                x[k + 1, i, j] += moved[0, i, j]


@kernel
def gather_information(F: Floats, F_transposed: Floats, N: Floats) -> None:
    """N[k] += F[k]' N[k + 1] F[k], in place and from the end."""
    half, whole = np.empty((1, N.shape[1], N.shape[1])), np.empty((1, N.shape[1], N.shape[1]))
    for k in range(len(F) - 1, -1, -1):
        _product(N, k + 1, F, k, half, 0)
        _product(F_transposed, k, half, 0, whole, 0)
        for i in range(N.shape[1]):
            for j in range(N.shape[1]):
                N[k, i, j] += 0.5 * (whole[0, i, j] + whole[0, j, i])
