"""Slow, obvious versions of the filter and the smoother, and random models to try them on."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag


def random_covariance(rng, size, lead=(), rank=None):
    root = rng.normal(size=(*lead, size, rank or size + 2))
    return root @ np.swapaxes(root, -1, -2) / (size + 2)


def random_matrices(rng, n, m, lead=(), prior=True):
    """Keyword arguments for StateSpace, with a stable transition."""
    transition = rng.normal(size=(*lead, n, n))
    matrices = {
        "transition": 0.97 * transition / np.linalg.norm(transition, 2, axis=(-2, -1), keepdims=True),
        "design": rng.normal(size=(*lead, m, n)),
        "process_noise": random_covariance(rng, n, lead),
        "measurement_noise": random_covariance(rng, m, lead),
    }
    if prior:
        matrices |= {"initial_state": rng.normal(size=n), "initial_covariance": random_covariance(rng, n)}
    return matrices


def with_gaps(rng, shape, share=0.15):
    """Random observations with gaps in the first, the last and a middle epoch, and partly missing epochs."""
    y = rng.normal(size=shape)
    y[rng.random(shape) < share] = np.nan
    y[..., [0, shape[-2] // 2, -1], :] = np.nan
    return y


def one_series(matrices, series):
    return {name: a[series] if np.ndim(a) == 4 else a for name, a in matrices.items()}


def _per_epoch(matrices, epochs, u):
    def each(name, default=None):
        array = np.asarray(matrices.get(name, default), dtype=float)
        return np.broadcast_to(array, (epochs, *array.shape[-2:]))

    T = each("transition")
    n = T.shape[-1]
    S = each("noise_coupling", np.eye(n))
    Q = S @ each("process_noise") @ np.swapaxes(S, 1, 2)
    drift = np.zeros((epochs, n)) if u is None else np.einsum("kij,kj->ki", each("control"), u)
    return T, Q, each("design"), each("measurement_noise"), drift


def textbook(matrices, y, u=None):
    """The Kalman filter and the RTS smoother, for a proper prior."""
    T, Q, A, R, drift = _per_epoch(matrices, len(y), u)
    x, P = np.asarray(matrices["initial_state"], float), np.asarray(matrices["initial_covariance"], float)
    predicted, filtered, innovations, variances, log_likelihood = [], [], [], [], 0.0
    for k, observed in enumerate(y):
        predicted.append((x, P))
        innovations.append(observed - A[k] @ x)
        variances.append(np.diag(A[k] @ P @ A[k].T + R[k]))
        present = ~np.isnan(observed)
        a, r, d = A[k][present], R[k][np.ix_(present, present)], innovations[-1][present]
        D = a @ P @ a.T + r
        K = P @ a.T @ np.linalg.inv(D)
        rest = np.eye(len(x)) - K @ a
        x, P = x + K @ d, rest @ P @ rest.T + K @ r @ K.T
        log_likelihood -= 0.5 * (d @ np.linalg.solve(D, d) + np.linalg.slogdet(2 * np.pi * D)[1])
        filtered.append((x, P))
        x, P = T[k] @ x + drift[k], T[k] @ P @ T[k].T + Q[k]
    smoothed = [filtered[-1]]
    for k in range(len(y) - 2, -1, -1):
        (x, P), (xp, Pp), (xs, Ps) = filtered[k], predicted[k + 1], smoothed[-1]
        G = P @ T[k].T @ np.linalg.pinv(Pp)
        smoothed.append((x + G @ (xs - xp), P + G @ (Ps - Pp) @ G.T))

    def stacked(pairs):
        return SimpleNamespace(
            state=np.array([p[0] for p in pairs]), covariance=np.array([p[1] for p in pairs])
        )

    return SimpleNamespace(
        filtered=stacked(filtered),
        smoothed=stacked(smoothed[::-1]),
        innovation=np.array(innovations),
        innovation_std=np.sqrt(variances),
        log_likelihood=log_likelihood,
    )


def dense(matrices, y, u=None, diffuse=None):
    """Condition the joint Gaussian of all states on all observations. Diffuse states are solved by GLS."""
    T, Q, A, R, drift = _per_epoch(matrices, len(y), u)
    epochs, n = len(y), T.shape[-1]
    if diffuse is None:
        diffuse = [] if "initial_covariance" in matrices else list(range(n))
    response = np.zeros((epochs, n, epochs, n))  # of each state to the initial state and to each push
    for k in range(epochs):
        if k:
            response[k] = np.tensordot(T[k - 1], response[k - 1], 1)
        response[k, :, k] = np.eye(n)
    response = response.reshape(epochs * n, epochs * n)
    mean = response @ np.concatenate([matrices.get("initial_state", np.zeros(n)), *drift[:-1]])
    prior = response @ block_diag(matrices.get("initial_covariance", np.zeros((n, n))), *Q[:-1]) @ response.T
    present = ~np.isnan(y).ravel()
    design = block_diag(*A)[present]
    weight = np.linalg.inv(design @ prior @ design.T + block_diag(*R)[np.ix_(present, present)])
    residual, gain = y.ravel()[present] - design @ mean, prior @ design.T @ weight
    regressors = design @ response[:, diffuse]
    unknowns_covariance = np.linalg.inv(regressors.T @ weight @ regressors)
    loading = response[:, diffuse] - gain @ regressors
    mean = mean + gain @ residual + loading @ unknowns_covariance @ regressors.T @ weight @ residual
    covariance = prior - gain @ design @ prior + loading @ unknowns_covariance @ loading.T
    joint = covariance.reshape(epochs, n, epochs, n)
    return SimpleNamespace(
        state=mean.reshape(epochs, n), covariance=np.einsum("kikj->kij", joint), joint=joint
    )


def assert_same(estimate, expected, tolerance=1e-9, series=...):
    """Compare in units of the largest standard deviation, so that the unit does not matter."""
    variances = np.diagonal(expected.covariance, axis1=-1, axis2=-2)
    scale = np.sqrt(variances.max())
    np.testing.assert_allclose(estimate.state[series], expected.state, rtol=tolerance, atol=tolerance * scale)
    np.testing.assert_allclose(
        estimate.std[series] ** 2, variances, rtol=tolerance, atol=tolerance * scale**2
    )
    if estimate.covariance is not None:
        np.testing.assert_allclose(
            estimate.covariance[series], expected.covariance, rtol=tolerance, atol=tolerance * scale**2
        )
