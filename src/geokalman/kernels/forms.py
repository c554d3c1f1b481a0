"""The covariance forms. A form is three rules on the matrix C that the filter carries for P.

`predict` and `correct` are the two halves of an epoch; `covariance_of` and `carried` convert between C and
P. `correct` returns the new C, the gain K, and W and weights with inverse(D) = W' diag(weights) W.
"""

import math

from geokalman.kernels.algebra import (
    PIVOT_TOLERANCE,
    blank,
    copy,
    decompose,
    diagonal,
    inverse,
    invert_lower,
    minus_product,
    mirror,
    ones,
    plus_product,
    sandwich,
    scale_rows,
    solve,
    times,
    transpose,
    whiten,
)
from geokalman.kernels.layout import Layout
from geokalman.kernels.symbols import where
from geokalman.kernels.tracing import Matrix, by_form, formula, zeros

FORMS = ("standard", "joseph", "square-root", "information")
Correction = tuple[Matrix, Matrix, Matrix, Matrix]


@formula
def joseph(P: Matrix, K: Matrix, A: Matrix, R: Matrix) -> Matrix:
    """(I - K A) P (I - K A)' + K R K', multiplied out from the left so that it costs n² m."""
    M = minus_product(P, K, times(A, P))
    residue = minus_product(times(A, transpose(M)), R, transpose(K))
    return mirror(minus_product(M, transpose(residue), transpose(K)))


@formula
def _gain(P: Matrix, A: Matrix, R: Matrix, used: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    AP = times(A, P)
    W, weights = whiten(plus_product(R, A, transpose(AP)), used)
    return transpose(solve(W, weights, AP)), W, weights


def _unchanged(layout: Layout, P: Matrix) -> Matrix:
    return P


def _predict(layout: Layout, P: Matrix, T: Matrix, Q: Matrix) -> Matrix:
    return sandwich(T, P, Q)


def _correct_joseph(layout: Layout, P: Matrix, A: Matrix, R: Matrix, used: Matrix) -> Correction:
    K, W, weights = _gain(P, A, R, used)
    return joseph(P, K, A, R), K, W, weights


def _correct_standard(layout: Layout, P: Matrix, A: Matrix, R: Matrix, used: Matrix) -> Correction:
    K, W, weights = _gain(P, A, R, used)
    return mirror(minus_product(P, K, times(A, P))), K, W, weights


@formula
def _regular_inverse(D: Matrix, used: Matrix) -> Matrix:
    """The inverse over the used rows, or NaN if there is none."""
    W, weights = whiten(D, used)
    for i in range(D.shape[0]):
        weights[i, 0] = where(used[i, 0] > 0.0, where(weights[i, 0] > 0.0, weights[i, 0], math.nan), 0.0)
    return inverse(W, weights)


def _correct_information(layout: Layout, P: Matrix, A: Matrix, R: Matrix, used: Matrix) -> Correction:
    """Add A' inverse(R) A to the information matrix."""
    weighted_design = times(_regular_inverse(R, used), A)
    information = plus_product(_regular_inverse(P, ones(P)), transpose(A), weighted_design)
    updated = _regular_inverse(information, ones(P))
    W, weights = whiten(sandwich(A, P, R), used)
    return updated, transpose(times(weighted_design, updated)), W, weights


# The square-root form carries P = L diag(d) L' as one matrix: unit lower L, with d on its diagonal.


def _factor(layout: Layout, P: Matrix) -> Matrix:
    L, pivots, _ = decompose(P, ones(P))
    for i in range(P.shape[0]):
        L[i, i] = pivots[i, 0]
    return L


@formula
def _unit_lower(C: Matrix) -> Matrix:
    L = blank(C, C)
    for i in range(C.shape[0]):
        L[i, i] = 1.0
        for j in range(i):
            L[i, j] = C[i, j]
    return L


def _multiply_out(layout: Layout, C: Matrix) -> Matrix:
    L = _unit_lower(C)
    return mirror(times(L, scale_rows(diagonal(C), transpose(L))))


@formula
def _place(target: Matrix, row: int, column: int, part: Matrix) -> None:
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            target[row + i, column + j] = part[i, j]


@formula
def _part(source: Matrix, row: int, column: int, rows: int, columns: int) -> Matrix:
    part = zeros(rows, columns)
    for i in range(rows):
        for j in range(columns):
            part[i, j] = source[row + i, column + j]
    return part


@formula
def _triangularise(rows: Matrix, variances: Matrix, used: Matrix) -> tuple[Matrix, Matrix]:
    """The factor of rows diag(variances) rows' by weighted Gram-Schmidt, and its pivots' reciprocals."""
    size, count = rows.shape
    rest, factor, weights, weighted = copy(rows), zeros(size, size), zeros(size, 1), zeros(count, 1)
    for i in range(size):
        pivot, whole = 0.0, 0.0
        for k in range(count):
            weighted[k, 0] = variances[k, 0] * rest[i, k]
            pivot += weighted[k, 0] * rest[i, k]
            whole += variances[k, 0] * rows[i, k] * rows[i, k]
        regular = (used[i, 0] > 0.0) & (pivot > PIVOT_TOLERANCE * PIVOT_TOLERANCE * whole)
        factor[i, i], weights[i, 0] = pivot, where(regular, 1.0 / pivot, 0.0)
        for j in range(i + 1, size):
            product = 0.0
            for k in range(count):
                product += rest[j, k] * weighted[k, 0]
            factor[j, i] = product * weights[i, 0]
            for k in range(count):
                rest[j, k] -= factor[j, i] * rest[i, k]
    return factor, weights


def _predict_factor(layout: Layout, C: Matrix, T: Matrix, Q: Matrix) -> Matrix:
    """Triangularise [T L, L_Q]."""
    n = C.shape[0]
    noise_factor, noise_pivots, _ = decompose(Q, ones(Q))
    rows, variances = zeros(n, 2 * n), zeros(2 * n, 1)
    _place(rows, 0, 0, times(T, _unit_lower(C)))
    _place(rows, 0, n, noise_factor)
    _place(variances, 0, 0, diagonal(C))
    _place(variances, n, 0, noise_pivots)
    return _triangularise(rows, variances, ones(C))[0]


def _correct_factor(layout: Layout, C: Matrix, A: Matrix, R: Matrix, used: Matrix) -> Correction:
    """Triangularise [[L_R, A L], [0, L]] into [[L_D, 0], [K L_D, new L]]."""
    m, n = A.shape
    noise_factor, noise_pivots, _ = decompose(R, used)
    rows, variances = zeros(m + n, m + n), zeros(m + n, 1)
    _place(rows, 0, 0, noise_factor)
    _place(rows, 0, m, times(A, _unit_lower(C)))
    _place(rows, m, m, _unit_lower(C))
    _place(variances, 0, 0, noise_pivots)
    _place(variances, m, 0, diagonal(C))
    all_used = ones(rows)
    _place(all_used, 0, 0, used)
    factor, weights = _triangularise(rows, variances, all_used)
    W = invert_lower(_part(factor, 0, 0, m, m))
    return _part(factor, m, m, n, n), times(_part(factor, m, 0, n, m), W), W, _part(weights, 0, 0, m, 1)


carried = by_form(_unchanged, {"square-root": _factor})
covariance_of = by_form(_unchanged, {"square-root": _multiply_out})
predict = by_form(_predict, {"square-root": _predict_factor})
correct = by_form(
    _correct_joseph,
    {"standard": _correct_standard, "square-root": _correct_factor, "information": _correct_information},
)
