"""The textbook filter and RTS smoother in 80 digits, for constant matrices and whole gaps."""

import mpmath
import numpy as np


@mpmath.workdps(80)
def extended_smoother(matrices, y):
    """Return (state, std) of the filter and of the smoother."""
    names = ("transition", "design", "process_noise", "measurement_noise", "initial_covariance")
    T, A, Q, R, P = (mpmath.matrix(np.asarray(matrices[name]).tolist()) for name in names)
    x, filtered = mpmath.zeros(T.rows, 1), []
    for observed in y:
        if not np.isnan(observed).any():
            K = P * A.T * (A * P * A.T + R) ** -1
            x, P = x + K * (mpmath.matrix(observed.tolist()) - A * x), P - K * A * P
        filtered.append((x, P))
        x, P = T * x, T * P * T.T + Q
    smoothed = [filtered[-1]]
    for x, P in filtered[-2::-1]:
        predicted = T * P * T.T + Q
        G = P * T.T * predicted**-1
        smoothed.append((x + G * (smoothed[-1][0] - T * x), P + G * (smoothed[-1][1] - predicted) * G.T))

    def rounded(pairs):
        return (
            np.array([[float(value) for value in x] for x, _ in pairs]),
            np.array([[float(mpmath.sqrt(P[i, i])) for i in range(T.rows)] for _, P in pairs]),
        )

    return rounded(filtered), rounded(smoothed[::-1])
