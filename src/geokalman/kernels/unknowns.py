"""What the observations say about the unknown part of the initial state.

The start-up filter writes every mean as a matrix M, to be multiplied by (delta, 1), where delta holds the
unknowns. What is known of them is a triangular system: row i of `equations`, times (delta, 1), is an
independent error of variance `variances[i]`, which is infinite until an observation determines it. Rows are
added by Givens rotations without square roots, so that a nearly dependent set of unknowns (a trend and an
annual cycle over the first days) loses no accuracy, and an exact observation has the variance 0.
"""

import math

from geokalman._typing import Floats
from geokalman.kernels.algebra import copy, mirror, plus_product, transpose
from geokalman.kernels.tracing import subroutine, zeros

_NEGLIGIBLE = 1e-10  # relative to the terms that cancelled, what is left is rounding


@subroutine
def _eliminate(rows: Floats, sizes: Floats, row: int, i: int, equations: Floats, variances: Floats) -> None:
    """Take equation i out of a row, and drop what rounding leaves on the undetermined unknowns."""
    d = variances.shape[0]
    for j in range(i + 1, d + 1):
        term = rows[row, i] * equations[i, j] if i >= 0 else 0.0
        rows[row, j] -= term
        if j < d and variances[j, 0] == math.inf:
            sizes[row, j] += abs(term)
            if abs(rows[row, j]) <= _NEGLIGIBLE * sizes[row, j]:
                rows[row, j] = 0.0


@subroutine
def magnitudes(A: Floats, reach: Floats) -> Floats:
    """|A| reach: the size of the terms in A M, where `reach` bounds those in M."""
    sizes = zeros(A.shape[0], reach.shape[1])
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            if A[i, k] != 0.0:
                for j in range(reach.shape[1]):
                    sizes[i, j] += abs(A[i, k]) * reach[k, j]
    return sizes  # type: ignore[no-any-return]


@subroutine
def learn(
    rows: Floats, sizes: Floats, row: int, variance: float, equations: Floats, variances: Floats
) -> tuple[float, float]:
    """Add an innovation, given as a row. Return its variance; its value is left in the last column.

    If it determines an unknown, that variance is infinite, and the second result is the log of the squared pivot.
    """
    d = variances.shape[0]
    _eliminate(rows, sizes, row, -1, equations, variances)
    for i in range(d):
        pivot, known = rows[row, i], variances[i, 0]
        if pivot == 0.0:
            continue
        if known == math.inf:
            for j in range(i + 1, d + 1):
                equations[i, j] = rows[row, j] / pivot
            variances[i, 0] = variance / (pivot * pivot)
            return math.inf, 2.0 * math.log(abs(pivot))
        _eliminate(rows, sizes, row, i, equations, variances)
        total = variance + pivot * pivot * known
        if total > 0.0:
            for j in range(i + 1, d + 1):
                equations[i, j] += pivot * known / total * rows[row, j]
            variances[i, 0] = known * (variance / total)
        variance = total
    return variance, 0.0


@subroutine
def resolve(M: Floats, sizes: Floats, equations: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The estimate of M (delta, 1), with its loadings on the determined and on the undetermined unknowns.

    The first loadings are scaled: their product with their transpose is the covariance that delta adds.
    """
    count, d = M.shape[0], variances.shape[0]
    rows, sizes = copy(M), copy(sizes)
    mean, loadings, loose = zeros(count, 1), zeros(count, d), zeros(count, d)
    for row in range(count):
        _eliminate(rows, sizes, row, -1, equations, variances)
        for i in range(d):
            if variances[i, 0] == math.inf:
                loose[row, i] = rows[row, i]
            elif rows[row, i] != 0.0:
                loadings[row, i] = rows[row, i] * math.sqrt(variances[i, 0])
                _eliminate(rows, sizes, row, i, equations, variances)
        mean[row, 0] = rows[row, d]
    return mean, loadings, loose


@subroutine
def widened(P: Floats, loadings: Floats) -> Floats:
    return mirror(plus_product(P, loadings, transpose(loadings)))  # type: ignore[no-any-return]


@subroutine
def mark_undetermined(P: Floats, loose: Floats) -> bool:
    """Make the covariances of undetermined quantities infinite, in place. Return whether there are any."""
    found = False
    for k in range(loose.shape[1]):
        for i in range(P.shape[0]):
            if loose[i, k] != 0.0:
                found = True
                for j in range(P.shape[0]):
                    if loose[j, k] != 0.0:
                        P[i, j] = math.copysign(math.inf, loose[i, k] * loose[j, k])
    return found
