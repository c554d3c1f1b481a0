"""Filters that whiten many columns with one set of gains: the core of generalised least squares.

Both write the standardised innovations over their input, and return the log-determinant of the covariance,
which is NaN if that is singular.
"""

import math

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman.kernels.compiling import inlined, kernel

_TINY = 1e-150  # what has decayed below this would soon be denormal, and slow


@inlined
def _sparse_product(T: Floats, rows: Integers, columns: Integers, B: Floats, product: Floats) -> None:
    for i in range(product.shape[0]):
        for j in range(product.shape[1]):
            product[i, j] = 0.0
    for entry in range(len(rows)):
        i, k = rows[entry], columns[entry]
        factor = T[i, k]
        for j in range(B.shape[1]):
            product[i, j] += factor * B[k, j]


@kernel
def whiten_columns(
    T: Floats,
    filled: tuple[Integers, Integers],
    Q: Floats,
    steps: Integers,
    A: Floats,
    R: Floats,
    P: Floats,
    present: Booleans,
    Y: Floats,
) -> float:
    """Whiten Y, (present epochs, columns), under a one-channel model with the prior N(0, P). P is overwritten.

    T and Q are tables, and `filled` lists the rows and columns of T's entries. A is (1 or epochs, n), and R
    is (1 or epochs,).
    """
    n, width = P.shape[0], Y.shape[1]
    X, moved, TP, PA = np.zeros((n, width)), np.zeros((n, width)), np.zeros((n, n)), np.zeros(n)
    row, log_determinant, diagonal = 0, 0.0, True
    for entry in range(len(filled[0])):
        diagonal = diagonal and filled[0][entry] == filled[1][entry]
    for k in range(len(present)):
        step = steps[k - 1] if k > 0 and len(steps) else 0
        t, q = min(step, len(T) - 1), min(step, len(Q) - 1)
        if k > 0 and diagonal:
            for i in range(n):
                PA[i] = T[t, i, i]
            for i in range(n):
                kept = PA[i]
                for j in range(width):
                    X[i, j] *= kept
                for j in range(n):
                    P[i, j] = kept * PA[j] * P[i, j] + Q[q, i, j]
        elif k > 0:
            _sparse_product(T[t], filled[0], filled[1], X, moved)
            for i in range(n):
                for j in range(width):
                    X[i, j] = moved[i, j]
            _sparse_product(T[t], filled[0], filled[1], P, TP)
            for i in range(n):
                for j in range(i):
                    TP[i, j], TP[j, i] = TP[j, i], TP[i, j]
            _sparse_product(T[t], filled[0], filled[1], TP, P)
            for i in range(n):
                for j in range(n):
                    P[i, j] += Q[q, i, j]
        if not present[k]:
            continue
        at, D = min(k, len(A) - 1), R[min(k, len(R) - 1)]
        for i in range(n):
            PA[i] = 0.0
        for i in range(n):
            a = A[at, i]
            if a != 0.0:
                for j in range(n):
                    PA[j] += a * P[i, j]
                for j in range(width):
                    Y[row, j] -= a * X[i, j]
        for i in range(n):
            D += A[at, i] * PA[i]
        if not D > 0.0:
            return math.nan
        log_determinant += math.log(D)
        scale = 1.0 / math.sqrt(D)
        for j in range(width):
            Y[row, j] *= scale
        for i in range(n):
            PA[i] *= scale
        for i in range(n):
            gain = PA[i]
            for j in range(width):
                X[i, j] += gain * Y[row, j]
            for j in range(n):
                P[i, j] -= gain * PA[j]
        row += 1
    return log_determinant


@kernel
def autocovariances(ar: Floats, ma: Floats, count: int) -> Floats:
    """Lags 0 to count - 1 of the ARMA process with unit shocks; NaN if it is not stationary.

    Levinson's recursion runs backward to the partial autocorrelations, and forward again to the pure AR
    process's autocovariances, which the MA part then smooths.
    """
    p, q = len(ar), len(ma)
    a, pure, result = ar.copy(), np.zeros(max(count + q, p + 1)), np.zeros(count)
    variance = 1.0
    for m in range(p - 1, -1, -1):
        rest = 1.0 - a[m] * a[m]
        variance /= rest if rest > 0.0 else math.nan
        for i in range((m + 1) // 2):
            a[i], a[m - 1 - i] = (a[i] + a[m] * a[m - 1 - i]) / rest, (a[m - 1 - i] + a[m] * a[i]) / rest
    pure[0] = variance
    for m in range(len(pure) - 1):
        for i in range((m + 1) // 2 if m < p else 0):
            a[i], a[m - 1 - i] = a[i] - a[m] * a[m - 1 - i], a[m - 1 - i] - a[m] * a[i]
        for i in range(min(m + 1, p)):
            pure[m + 1] += a[i] * pure[m - i]
    for i in range(q + 1):
        for j in range(q + 1 if i == 0 or ma[i - 1] != 0.0 else 0):
            weight = (ma[i - 1] if i else 1.0) * (ma[j - 1] if j else 1.0)
            for lag in range(count if weight != 0.0 else 0):
                result[lag] += weight * pure[abs(lag + i - j)]
    return result


@kernel
def whiten_arma(ar: Floats, ma: Floats, first: Integers, Y: Floats) -> float:
    """Whiten Y, (columns, epochs) without gaps, under a stationary ARMA model with unit shocks.

    Column c is zero before epoch `first[c]`. The state holds the next r predictions, so T is a shift. The
    covariance changes by rank one, -W W' / D, from each epoch to the next (the Chandrasekhar recursions of
    Morf, Sidhu and Kailath), so an epoch costs r operations and not r².
    """
    width, epochs = Y.shape
    r = max(len(ar), len(ma), 1)
    lags = np.flatnonzero(ar) + 1
    gamma = autocovariances(ar, ma, r + 1)
    K, W, X = gamma[1:].copy(), np.zeros(epochs + r + 1), np.zeros((width, epochs + r + 1))
    for j in range(r):
        W[j] = K[j]
    D, log_determinant, product = gamma[0], 0.0, 1.0
    for k in range(epochs):
        if not D > 0.0:
            return math.nan
        product *= D
        if product > 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
        weight, scale, ahead = 1.0 / D, 1.0 / math.sqrt(D), np.uint64(k + 1)  # unsigned indices vectorise
        for c in range(width):
            if k >= first[c]:
                for lag in lags:
                    X[c, k + r] += ar[lag - 1] * X[c, k + r - lag]
                d = Y[c, k] - X[c, k]
                d = d if abs(d) > _TINY else 0.0
                Y[c, k] = d * scale
                d *= weight
                for j in range(r):
                    X[c, ahead + np.uint64(j)] += K[j] * d
        for lag in lags:
            W[k + r] += ar[lag - 1] * W[k + r - lag]
        reflection = W[k] * weight if abs(W[k]) > _TINY else 0.0
        for j in range(r if reflection != 0.0 else 0):
            w = W[ahead + np.uint64(j)]
            W[ahead + np.uint64(j)], K[j] = w - reflection * K[j], K[j] - reflection * w
        D *= 1.0 - reflection * reflection
    return log_determinant + math.log(product)


@kernel
def arma_products(ar: Floats, ma: Floats, first: Integers, Y: Floats) -> tuple[Floats, Floats]:
    """For each row of ar and ma: the log-determinant, and the products of the whitened columns."""
    log_determinants, products = np.empty(len(ar)), np.empty((len(ar), len(Y), len(Y)))
    for i in range(len(ar)):
        white = Y.copy()
        log_determinants[i] = whiten_arma(ar[i], ma[i], first, white)
        np.dot(white, white.T, products[i])
    return log_determinants, products
