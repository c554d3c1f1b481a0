"""Imprecision by brute force, and the sliding window in plain NumPy."""

import numpy as np


def unit_responses(estimator, y, step=1.0):
    """What a linear estimator's result gains per unit error of each observation: (epochs, channels, *result)."""
    base = estimator(y)
    responses = np.zeros((*y.shape, *base.shape))
    for index in np.ndindex(y.shape):
        if not np.isnan(y[index]):
            moved = y.copy()
            moved[index] += step
            responses[index] = (estimator(moved) - base) / step
    return responses


def generators(responses, influence):
    """What the influence at its full radius adds through each epoch: (epochs, *result)."""
    errors = np.broadcast_to(influence.radius * influence.jacobian, responses.shape[:2])
    return np.einsum("kc,kc...->k...", errors, responses)


def exact_radius(responses, influence):
    each = generators(responses, influence)
    return np.abs(each.sum(axis=0)) if influence.persistent else np.abs(each).sum(axis=0)


def filter_steps(T, A, Q, R, P, present):
    """(I - K A) T and K of each epoch, for one channel and a proper prior."""
    steps, gains = [], []
    for k, seen in enumerate(present):
        P = T @ P @ T.T + Q if k else P
        K = seen * P @ A.T / (A @ P @ A.T + R)
        rest = np.eye(len(T)) - K @ A
        P = rest @ P @ rest.T + K @ R @ K.T
        steps.append(rest @ T)
        gains.append(K[:, 0])
    return np.array(steps), np.array(gains)


def sliding_window(steps, gains, window):
    """|H_k| summed over the last `window` epochs, for a unit error of each."""
    H, radii = np.zeros((gains.shape[1], window)), np.empty(gains.shape)
    for k in range(len(gains)):
        H = steps[k] @ H
        H[:, k % window] = gains[k]
        radii[k] = np.abs(H).sum(axis=1)
    return radii
