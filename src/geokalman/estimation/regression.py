"""Generalised least squares for a system's unknown initial state: the coefficients of forces, steps and cycles.

The diffuse states become regressors, and only the states that noise reaches are filtered. That is far quicker
than carrying every coefficient through the start-up filter, and gives the same estimates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from geokalman._typing import Booleans, Floats, Integers
from geokalman.estimation.data import Data
from geokalman.estimation.execution.engine import Totals
from geokalman.estimation.execution.interrupts import stop_if_interrupted
from geokalman.kernels.recursion import run_recursion
from geokalman.kernels.whitening import whiten_columns
from geokalman.models.system import Model, System

_DEPENDENT = 1e-9  # what is left of a regressor, relative to its length, once the earlier ones are taken out


@dataclass(frozen=True)
class Regression:
    """One channel of one series, from its first observation on. T and Q are tables; A and R have 1 or all epochs."""

    T: Floats
    Q: Floats
    steps: Integers
    A: Floats
    R: Floats
    mean: Floats
    P: Floats
    diffuse: Booleans
    present: Booleans

    @classmethod
    def of(cls, system: System, present: Booleans, series: int = 0, block: int = 0) -> "Regression":
        first = int(present.argmax())

        def own(array: Floats, skipped: int = 0) -> Floats:
            picked: Floats = array[series % len(array), block % array.shape[1]]
            return picked[skipped:] if len(picked) > 1 else picked

        R = own(system.noise, first)[:, 0, 0]
        if system.noise_scale is not None:
            R = R * own(system.noise_scale, first)[:, 0, 0] ** 2
        return cls(
            own(system.transition),
            own(system.process_noise),
            system.steps[first:],
            own(system.design, first)[:, 0],
            R,
            own(system.initial_state)[0, :, 0],
            own(system.initial_covariance)[0],
            system.diffuse,
            present[first:],
        )

    def _reached(self, states: Booleans) -> Integers:
        """These states with all that they drive."""
        drives = (self.T != 0).any(axis=0)
        while ((wider := states | (drives @ states)) != states).any():
            states = wider
        return np.flatnonzero(states)

    @property
    def known(self) -> Booleans:
        """The states with a given initial value."""
        return np.asarray((self.mean != 0) & ~self.diffuse)

    def has_regressors_of(self, other: "Regression") -> bool:
        """Whether another job of the same system has the same responses to its diffuse and known states."""
        states = self._reached(self.diffuse | self.known)
        parts = [(job.present, job.mean, job.T[:, :, states], job.A[:, states]) for job in (self, other)]
        return all(map(np.array_equal, *parts))

    def responses(self, states: Booleans) -> Floats:
        """What a unit of each of these initial states adds to the observations, (present epochs, states)."""
        n, epochs = len(states), len(self.present)
        A = np.broadcast_to(self.A, (epochs, n))
        moving = states & (np.eye(n) != self.T).any(axis=(0, 1))
        responses: Floats = A[:, states]
        if moving.any():
            reached = self._reached(moving)
            x = np.zeros((int(moving.sum()), 1, epochs, len(reached)))
            x[:, 0, 0] = np.eye(n)[moving][:, reached]
            run_recursion(
                np.array(self.T[None, None, :, reached[:, None], reached], order="C"), self.steps, x
            )
            responses[:, moving[states]] = np.einsum("jki,ki->kj", x[:, 0], A[:, reached])
        return responses[self.present]

    def whiten(self, columns: Floats) -> tuple[Floats, float]:
        """The whitened columns, (present epochs, any), and the log-determinant of the noise's covariance."""
        spread = np.diagonal(self.Q, axis1=1, axis2=2).max(axis=0)
        noisy = self._reached((spread > 0) | (np.diagonal(self.P) > 0))
        # A prior on a diffuse state changes no result, and leaves the first observation a variance.
        P = self.P + np.diag(spread * self.diffuse)
        T, Q, P = (np.ascontiguousarray(a[..., noisy[:, None], noisy]) for a in (self.T, self.Q, P))
        rows, entries = (np.ascontiguousarray(index) for index in np.nonzero(T.any(axis=0)))
        A, white = np.ascontiguousarray(self.A[:, noisy]), np.array(columns, order="C")
        arguments = (T, (rows, entries), Q, self.steps, A, np.array(self.R), P, self.present.copy(), white)
        return white, whiten_columns(*arguments)


def independent_columns(X: Floats) -> tuple[Integers, Floats, Floats]:
    """The columns that the earlier ones do not explain, and the QR factors of those."""
    lengths = np.linalg.norm(X, axis=0)
    kept = np.flatnonzero(lengths > 0)
    while True:
        basis, triangle = np.linalg.qr(X[:, kept])
        size = len(triangle)
        dependent = np.abs(np.diagonal(triangle)) <= _DEPENDENT * lengths[kept[:size]]
        if not dependent.any():
            return kept[:size], basis, triangle[:, :size]
        kept = np.delete(kept, dependent.argmax())


def cholesky(products: Floats) -> Floats:
    """The lower factors of a stack of matrices; NaN for one that is not positive definite."""
    try:
        return np.asarray(np.linalg.cholesky(products), dtype=np.float64)
    except np.linalg.LinAlgError:
        return (
            np.array(list(map(cholesky, products))) if products.ndim > 2 else np.full(products.shape, np.nan)
        )


class Regressors:
    """Regressors made orthonormal, with y reduced by ordinary least squares, so that products lose no digits."""

    def __init__(self, X: Floats, y: Floats) -> None:
        self.X = X
        self.kept, self.basis, self.triangle = independent_columns(X)
        self.ordinary = self.basis.T @ y
        self.columns = np.column_stack([self.basis, y - self.basis @ self.ordinary])

    def confounded(self) -> list[Integers]:
        """Each dependent regressor, after the earlier ones that explain it."""
        groups = []
        for column in np.setdiff1d(np.arange(self.X.shape[1]), self.kept):
            shares = np.linalg.solve(self.triangle, self.basis.T @ self.X[:, column])
            shares = np.abs(shares) * np.linalg.norm(self.X[:, self.kept], axis=0)
            groups.append(np.append(self.kept[shares > 1e-6 * np.linalg.norm(self.X[:, column])], column))
        return groups


class Solution:
    """The generalised least-squares solution of one job."""

    def __init__(self, job: Regression, y: Floats, earlier: "Solution | None" = None) -> None:
        """`y` holds the present observations. The work on an `earlier` solution's regressors is reused if it can be."""
        stop_if_interrupted()
        self.job, self.y = job, y
        if earlier is not None and job.has_regressors_of(earlier.job) and np.array_equal(y, earlier.y):
            self.regressors: Regressors = earlier.regressors
        else:
            known = job.responses(job.known) @ job.mean[job.known]
            self.regressors = Regressors(job.responses(job.diffuse), y - known)
        self.white, noise_determinant = job.whiten(self.regressors.columns)
        self.factor = cholesky(self.white.T @ self.white)
        pivots = np.diagonal(self.factor)
        self.squares, self.count = float(pivots[-1] ** 2), len(y) - len(pivots) + 1
        self.log_determinant = noise_determinant + 2 * float(np.log(pivots[:-1]).sum())

    @property
    def log_likelihood(self) -> float:
        """The marginal one. It compares models with equally many regressors."""
        return -0.5 * (self.squares + self.log_determinant + self.count * math.log(2 * math.pi))

    def ratios(self, columns: Floats) -> Floats:
        """For each further regressor, added alone: its size over its standard deviation."""
        white, basis = self.job.whiten(columns)[0], np.linalg.qr(self.white[:, :-1])[0]
        new = white - basis @ (basis.T @ white)
        lengths = np.linalg.norm(new, axis=0)
        told = lengths > _DEPENDENT * np.linalg.norm(white, axis=0)
        return np.asarray(np.abs(self.white[:, -1] @ new) / np.where(told, lengths, np.inf))

    def contribution(self, states: Booleans) -> Floats:
        """What these diffuse states add to every epoch from the first observation on."""
        everywhere = replace(self.job, present=np.ones(len(self.job.present), dtype=bool))
        return everywhere.responses(states) @ np.nan_to_num(self.coefficients()[0][states[self.job.diffuse]])

    def coefficients(self) -> tuple[Floats, Floats]:
        """The diffuse states at the first observation, and their covariance; NaN where the data leave one open.

        A state that noise drives has too large a variance here.
        """
        of, size = self.regressors, self.regressors.X.shape[1]
        values, covariance = np.full(size, np.nan), np.full((size, size), np.nan)
        if np.isfinite(self.factor).all():
            root = np.linalg.solve(of.triangle, np.linalg.inv(self.factor[:-1, :-1].T))
            values[of.kept] = np.linalg.solve(of.triangle, of.ordinary) + root @ self.factor[-1, :-1]
            covariance[np.ix_(of.kept, of.kept)] = root @ root.T
        for group in of.confounded():
            values[group] = covariance[group] = covariance[:, group] = np.nan
        return values, covariance


def solve(model: Model, data: Data) -> Solution:
    """For data of one series and one channel."""
    y = data.y[0, :, 0]
    return Solution(Regression.of(model._system(data.sampling), ~np.isnan(y)), y[~np.isnan(y)])


def marginal_totals(system: System, y: Floats) -> Totals:
    """The likelihood of the part of y, (series, epochs), that no regressor explains, for each block's model.

    It is the diffuse likelihood plus half the log-determinant of X'X (Francke, Koopman and de Vos,
    "Likelihood functions for state space models with diffuse initial conditions"). Without that term, a time
    constant would run to where its regressor vanishes.
    """
    sums, solution = np.empty((3, len(y), system.blocks)), None
    for series, values in enumerate(y):
        present = ~np.isnan(values)
        for block in range(system.blocks):
            solution = Solution(Regression.of(system, present, series, block), values[present], solution)
            sums[:, series, block] = solution.squares, solution.log_determinant, solution.count
    return Totals(sums[0], sums[1], sums[2], np.zeros(sums[0].shape), np.asarray(np.isnan(sums).any(axis=0)))
