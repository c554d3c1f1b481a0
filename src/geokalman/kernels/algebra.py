"""Small-matrix algebra, written once for sized and unsized kernels."""

from typing import Any

import numpy as np

from geokalman.kernels.symbols import is_zero, larger, smaller, sqrt, where
from geokalman.kernels.tracing import Matrix, formula, unsized_version, zeros

PIVOT_TOLERANCE = 1e-14
"""A pivot this small, relative to its diagonal entry, is rounding error: the matrix is singular there."""


def _left_to_blas(C: Matrix, sign: float, A: Matrix, B: Matrix) -> bool:
    return False


@unsized_version(_left_to_blas)
def _add_large_dense_product(C: Matrix, sign: float, A: Matrix, B: Matrix) -> bool:
    if A.size * B.shape[1] < 4096:
        return False
    filled = 0
    for value in A.flat:
        filled += value != 0
    if 8 * filled < A.size:
        return False
    product = np.dot(A, B)
    for i in range(C.shape[0]):
        for j in range(C.shape[1]):
            C[i, j] += sign * product[i, j]
    return True


@formula
def _accumulate(C: Matrix, sign: float, A: Matrix, B: Matrix) -> Matrix:
    """Add sign A B to C in place. Zeros of A are skipped, so the sparser factor belongs on the left."""
    if not _left_to_blas(C, sign, A, B):
        for i in range(A.shape[0]):
            for k in range(A.shape[1]):
                a = sign * A[i, k]
                if not is_zero(a):
                    for j in range(B.shape[1]):
                        C[i, j] += a * B[k, j]
    return C


@formula
def blank(rows: Matrix, columns: Matrix) -> Matrix:
    """Zeros, with as many rows as the first matrix has, and as many columns as the second has rows."""
    return zeros(rows.shape[0], columns.shape[0])


@formula
def column(rows: Matrix) -> Matrix:
    return zeros(rows.shape[0], 1)


@formula
def copy(A: Matrix) -> Matrix:
    C = zeros(A.shape[0], A.shape[1])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[i, j] = A[i, j]
    return C


@formula
def times(A: Matrix, B: Matrix) -> Matrix:
    return _accumulate(zeros(A.shape[0], B.shape[1]), 1.0, A, B)


@formula
def plus_product(C: Matrix, A: Matrix, B: Matrix) -> Matrix:
    return _accumulate(copy(C), 1.0, A, B)


@formula
def minus_product(C: Matrix, A: Matrix, B: Matrix) -> Matrix:
    return _accumulate(copy(C), -1.0, A, B)


@formula
def plus(A: Matrix, B: Matrix) -> Matrix:
    C = zeros(A.shape[0], A.shape[1])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[i, j] = A[i, j] + B[i, j]
    return C


@formula
def minus(A: Matrix, B: Matrix) -> Matrix:
    C = zeros(A.shape[0], A.shape[1])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[i, j] = A[i, j] - B[i, j]
    return C


@formula
def either(choice: Matrix, A: Matrix, B: Matrix) -> Matrix:
    """A in the lanes where the one number in `choice` is positive, and B in the others."""
    C = zeros(A.shape[0], A.shape[1])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[i, j] = where(choice[0, 0] > 0.0, A[i, j], B[i, j])
    return C


@formula
def transpose(A: Matrix) -> Matrix:
    C = zeros(A.shape[1], A.shape[0])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[j, i] = A[i, j]
    return C


@formula
def mirror(A: Matrix) -> Matrix:
    """Copy the lower triangle over the upper one, in place. A sized kernel never computes the upper one."""
    for i in range(A.shape[0]):
        for j in range(i):
            A[j, i] = A[i, j]
    return A


@formula
def sandwich(A: Matrix, P: Matrix, C: Matrix) -> Matrix:
    """A P A' + C, for symmetric P and C."""
    return mirror(plus_product(C, A, transpose(times(A, P))))


@formula
def sandwich_diagonal(A: Matrix, P: Matrix, C: Matrix) -> Matrix:
    """The diagonal of A P A' + C."""
    AP = times(A, P)
    result = diagonal(C)
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            result[i, 0] += AP[i, j] * A[i, j]
    return result


@formula
def diagonal(A: Matrix) -> Matrix:
    result = zeros(A.shape[0], 1)
    for i in range(A.shape[0]):
        result[i, 0] = A[i, i]
    return result


@formula
def plus_diagonal(A: Matrix, v: Matrix) -> Matrix:
    C = copy(A)
    for i in range(A.shape[0]):
        C[i, i] += v[i, 0]
    return C


@formula
def scale_rows(v: Matrix, A: Matrix) -> Matrix:
    C = zeros(A.shape[0], A.shape[1])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[i, j] = v[i, 0] * A[i, j]
    return C


@formula
def ones(rows: Matrix) -> Matrix:
    result = zeros(rows.shape[0], 1)
    for i in range(rows.shape[0]):
        result[i, 0] = 1.0
    return result


@formula
def roots(variances: Matrix) -> Matrix:
    """Standard deviations. A variance that is truly zero may have been rounded to just below."""
    result = zeros(variances.shape[0], 1)
    for i in range(variances.shape[0]):
        result[i, 0] = sqrt(larger(variances[i, 0], 0.0))
    return result


@formula
def decompose(D: Matrix, used: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """D = L diag(pivots) L' over the used rows: unit lower L, the pivots and their reciprocals.

    An unused or a singular row gets the reciprocal 0, which removes it from all that follows.
    """
    m = D.shape[0]
    L, pivots, weights = zeros(m, m), zeros(m, 1), zeros(m, 1)
    scaled = zeros(m, 1)
    for j in range(m):
        pivot = D[j, j]
        for k in range(j):
            scaled[k, 0] = L[j, k] * pivots[k, 0]
            pivot -= L[j, k] * scaled[k, 0]
        regular = (used[j, 0] > 0.0) & (pivot > (PIVOT_TOLERANCE * D[j, j] if j else 0.0))
        L[j, j], pivots[j, 0], weights[j, 0] = (
            1.0,
            where(regular, pivot, 0.0),
            where(regular, 1.0 / pivot, 0.0),
        )
        for i in range(j + 1, m):
            rest = D[i, j]
            for k in range(j):
                rest -= L[i, k] * scaled[k, 0]
            L[i, j] = rest * weights[j, 0]
    return L, pivots, weights


@formula
def invert_lower(L: Matrix) -> Matrix:
    """The inverse of a unit lower triangular matrix."""
    m = L.shape[0]
    inverse = zeros(m, m)
    for i in range(m):
        inverse[i, i] = 1.0
        for k in range(i):
            for j in range(k + 1):
                inverse[i, j] -= L[i, k] * inverse[k, j]
    return inverse


@formula
def whiten(D: Matrix, used: Matrix) -> tuple[Matrix, Matrix]:
    """W and weights with inverse(D) = W' diag(weights) W over the used rows."""
    L, _, weights = decompose(D, used)
    return invert_lower(L), weights


@formula
def solve(W: Matrix, weights: Matrix, B: Matrix) -> Matrix:
    """inverse(D) B, from the factors that `whiten` gives."""
    return times(transpose(W), scale_rows(weights, times(W, B)))


@formula
def inverse(W: Matrix, weights: Matrix) -> Matrix:
    return mirror(times(transpose(W), scale_rows(weights, W)))


@formula
def conditioning(D: Matrix, weights: Matrix) -> Matrix:
    """The smallest pivot relative to its diagonal entry: 1 for a diagonal matrix, 0 for a singular one.

    Rows that are exactly zero do not count.
    """
    least: Any = 1.0
    for i in range(D.shape[0]):
        share = where(weights[i, 0] > 0.0, 1.0 / (weights[i, 0] * D[i, i]), 0.0)
        least = smaller(least, where(D[i, i] == 0.0, 1.0, share))
    result = zeros(1, 1)
    result[0, 0] = least
    return result
