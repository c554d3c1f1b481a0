"""The forward pass of the extended and the unscented filter.

Both replace the measurement function near the state by a linear one, from its values at 2n + 1 points. The
extended filter takes them close together, which gives the Jacobian. The unscented one takes its sigma points,
which gives the regression, and adds what that leaves unexplained to R.
"""

import math
from typing import NamedTuple

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.kernels.compiling import kernel

_CLOSE = 1e-2  # of a standard deviation


class Linear(NamedTuple):
    """For each epoch, y = A x + e with Cov e = R."""

    y: Floats
    A: Floats
    R: Floats


@kernel
def _root(P: Floats) -> Floats:
    """Cholesky's factor. A direction without variance gets a column of zeros."""
    L = np.zeros(P.shape)
    for j in range(len(P)):
        for i in range(j, len(P)):
            total = P[i, j]
            for k in range(j):
                total -= L[i, k] * L[j, k]
            if i == j and not total > 1e-15 * P[j, j]:
                break
            L[i, j] = math.sqrt(total) if i == j else total / L[j, j]
    return L


@kernel
def _turned(angle: float) -> float:
    return angle - 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.5) if angle == angle else angle


@kernel
def _spread(n: int, unscented: bool) -> float:
    return math.sqrt(max(n, 3)) if unscented else _CLOSE


@kernel
def predict(T: Floats, Q: Floats, x: Floats, P: Floats) -> tuple[Floats, Floats]:
    n = len(x)
    moved, TP, spread = np.zeros(n), np.zeros((n, n)), Q.copy()
    for i in range(n):
        for k in range(n):
            moved[i] += T[i, k] * x[k]
            for j in range(n):
                TP[i, j] += T[i, k] * P[k, j]
        for j in range(n):
            for k in range(n):
                spread[i, j] += TP[i, k] * T[j, k]
    return moved, spread


@kernel
def place_points(x: Floats, P: Floats, unscented: bool) -> Floats:
    """The state, then n points on one side of it, and n on the other."""
    n, L, spread = len(x), _root(P), _spread(len(x), unscented)
    points = np.empty((2 * n + 1, n))
    for i in range(n):
        points[0, i] = x[i]
        for j in range(n):
            points[1 + j, i], points[1 + n + j, i] = x[i] + spread * L[i, j], x[i] - spread * L[i, j]
    return points


@kernel
def linearise(
    points: Floats,
    values: Floats,
    y: Floats,
    R: Floats,
    angles: Booleans,
    unscented: bool,
    out: Linear,
    k: int,
) -> None:
    """Write epoch k of the linear model, from the measurement function's values at the points."""
    n, m = points.shape[1], len(y)
    weight = 1.0 / _spread(n, True) ** 2 if unscented else 0.0  # of a pair of points
    bends, mean = np.empty((m, n)), np.zeros(m)
    for c in range(m):
        d = _turned(y[c] - values[0, c]) if angles[c] else y[c] - values[0, c]
        for j in range(n - 1, -1, -1):
            ahead, behind = values[1 + j, c] - values[0, c], values[1 + n + j, c] - values[0, c]
            if angles[c]:
                ahead, behind = _turned(ahead), _turned(behind)
            bends[c, j], rise = 0.5 * (ahead + behind), ahead - behind
            for i in range(j + 1, n):  # the points differ by a triangular matrix
                rise -= out.A[k, c, i] * (points[1 + j, i] - points[1 + n + j, i])
            run = points[1 + j, j] - points[1 + n + j, j]
            out.A[k, c, j] = rise / run if run > 0.0 else 0.0
            mean[c] += weight * bends[c, j]
            d += out.A[k, c, j] * points[0, j]
        out.y[k, c] = d - mean[c]
    for c in range(m):
        for e in range(c + 1):
            total = (1.0 - n * weight) * mean[c] * mean[e]
            for j in range(n):
                total += weight * (bends[c, j] - mean[c]) * (bends[e, j] - mean[e])
            out.R[k, c, e] = out.R[k, e, c] = R[c, e] + total


@kernel
def update(x: Floats, P: Floats, linear: Linear, k: int) -> tuple[Floats, Floats]:
    """Joseph's update, one channel after another, with the later channels decorrelated from each."""
    x, P, y, A, R = x.copy(), P.copy(), linear.y[k].copy(), linear.A[k].copy(), linear.R[k].copy()
    n, m = len(x), len(y)
    PA, K = np.empty(n), np.empty(n)
    for c in range(m):
        if y[c] != y[c]:
            continue
        d, D = y[c], R[c, c]
        for i in range(n):
            PA[i] = 0.0
            for j in range(n):
                PA[i] += P[i, j] * A[c, j]
            d, D = d - A[c, i] * x[i], D + A[c, i] * PA[i]
        for i in range(n):
            K[i] = PA[i] / D
            x[i] += K[i] * d
        for i in range(n):
            rest = -K[i] * R[c, c]
            for j in range(n):
                P[i, j] -= K[i] * PA[j]
                rest += P[i, j] * A[c, j]
            for j in range(n):
                P[i, j] -= rest * K[j]
        for e in range(c + 1, m):
            share = R[e, c] / R[c, c] if R[c, c] > 0.0 else 0.0
            y[e] -= share * y[c]
            for j in range(n):
                A[e, j] -= share * A[c, j]
            for j in range(c + 1, m):
                R[e, j] -= share * R[c, j]
    for i in range(n):
        for j in range(i):
            P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i])
    return x, P


@kernel
def polar_readings(points: Floats, delay: float) -> Floats:
    """Direction, zenith angle and distance of states (east, its velocity, north, ..., up, ...).

    The distance is that of `delay` seconds earlier.
    """
    values = np.empty((len(points), 3))
    for i in range(len(points)):
        east, north, up = points[i, 0], points[i, 2], points[i, 4]
        values[i, 0] = math.atan2(east, north)
        values[i, 1] = math.atan2(math.sqrt(east * east + north * north), up)
        east, north, up = east - delay * points[i, 1], north - delay * points[i, 3], up - delay * points[i, 5]
        values[i, 2] = math.sqrt(east * east + north * north + up * up)
    return values


@kernel
def polar_pass(
    matrices: tuple[Floats, Floats, Floats, Floats, Floats],
    y: Floats,
    angles: Booleans,
    unscented: bool,
    iterations: int,
    delay: float,
    out: Linear,
) -> None:
    """The whole pass for a total station. The matrices are x and P of the start, and T, Q and R by epoch."""
    x, P, T, Q, R = matrices
    for k in range(len(y)):
        updated, covariance = x, P
        for _ in range(iterations):
            points = place_points(updated, covariance, unscented)
            linearise(points, polar_readings(points, delay), y[k], R[k], angles, unscented, out, k)
            updated, covariance = update(x, P, out, k)
        x, P = predict(T[k], Q[k], updated, covariance)
