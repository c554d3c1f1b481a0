"""Weighted designs in a form that is safe to solve: dense batches by SVD, a sparse one by its normal equations."""

from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats

_LARGEST_SPARSE_COVARIANCE = 2000
_SHARE_OF_A_DEFECT = 1e-6
_SMALLEST_PIVOT = 1e-13  # of normal equations with a unit diagonal


class DenseBasis:
    """(problems, observations, parameters) designs. `columns` is orthonormal, and spans the same space."""

    def __init__(self, design: Floats, root_weights: Floats) -> None:
        weighted = design * root_weights[..., None]
        problems, m, n = weighted.shape
        lengths = np.linalg.norm(weighted, axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        padded = np.concatenate([weighted / lengths, np.zeros((problems, max(n - m, 0), n))], axis=1)
        left, singular, right = np.linalg.svd(padded, full_matrices=False)
        null = singular <= singular[:, :1] * max(m, n) * 4 * np.finfo(float).eps
        self.undetermined: Booleans = np.sqrt((null[..., None] * right**2).sum(axis=1)) > _SHARE_OF_A_DEFECT
        self.columns: Any = left[:, :m] * ~null[:, None, :] * (root_weights != 0)[..., None]
        self._back = np.swapaxes(right / np.where(null, np.inf, singular)[..., None] / lengths, 1, 2)

    def project(self, values: Floats) -> Floats:
        """The least-squares coefficients of `columns`."""
        return (values[:, None, :] @ self.columns)[:, 0]  # type: ignore[no-any-return]

    def fitted(self, coefficients: Floats) -> Floats:
        return (self.columns @ coefficients[..., None])[..., 0]  # type: ignore[no-any-return]

    def parameters(self, coefficients: Floats) -> Floats:
        return (self._back @ coefficients[..., None])[..., 0]  # type: ignore[no-any-return]

    def precision(self) -> tuple[Floats | None, Floats, Floats]:
        """The parameters' cofactor matrix, its diagonal, and each observation's leverage."""
        cofactors = self._back @ np.swapaxes(self._back, 1, 2)
        return cofactors, np.diagonal(cofactors, axis1=1, axis2=2), (self.columns**2).sum(axis=2)


class SparseBasis:
    """One sparse design, as a batch of one. `columns` is the weighted design with columns of unit length."""

    def __init__(self, design: Any, root_weights: Floats) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        weighted = sparse.diags_array(root_weights[0]) @ design
        lengths = np.sqrt(weighted.multiply(weighted).sum(axis=0))
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        self.columns: Any = (weighted @ sparse.diags_array(1 / self._lengths)).tocsr()
        n = design.shape[1]
        # The shift is of the size of rounding. It lets a singular system be factorised, and so diagnosed.
        shift = _SMALLEST_PIVOT / 100
        normal = (self.columns.T @ self.columns + shift * sparse.eye_array(n)).tocsc()
        options = {"SymmetricMode": True}
        self._solve = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve
        probes = np.random.default_rng(0).standard_normal((n, 3))
        for _ in range(3):  # inverse iteration, which ends in the null space if there is one
            probes = self._solve(probes)
            probes /= np.linalg.norm(probes, axis=0)
        singular = ((self.columns @ probes) ** 2).sum(axis=0).min() < _SMALLEST_PIVOT
        self.undetermined: Booleans = (singular & (np.abs(probes).max(axis=1) > _SHARE_OF_A_DEFECT))[None]

    def project(self, values: Floats) -> Floats:
        coefficients = np.zeros(self.columns.shape[1])
        for _ in range(4):  # refinement wins back what the normal equations lose
            coefficients += self._solve(self.columns.T @ (values[0] - self.columns @ coefficients))
        return coefficients[None]

    def fitted(self, coefficients: Floats) -> Floats:
        return (self.columns @ coefficients[0])[None]  # type: ignore[no-any-return]

    def parameters(self, coefficients: Floats) -> Floats:
        return coefficients / self._lengths

    def precision(self) -> tuple[Floats | None, Floats, Floats]:
        """As for a dense design, a few columns at a time. A large cofactor matrix is not kept."""
        m, n = self.columns.shape
        cofactors = np.empty((n, n)) if n <= _LARGEST_SPARSE_COVARIANCE else None
        diagonal, leverage, by_column = np.empty(n), np.zeros(m), self.columns.tocsc()
        for first in range(0, n, 64):
            part = slice(first, min(first + 64, n))
            inverse = self._solve(np.eye(n, part.stop - first, -first))
            diagonal[part] = np.diagonal(inverse[part])
            leverage += by_column[:, part].multiply(self.columns @ inverse).sum(axis=1)
            if cofactors is not None:
                cofactors[:, part] = inverse / self._lengths[:, None] / self._lengths[part]
        return (
            None if cofactors is None else cofactors[None],
            diagonal[None] / self._lengths**2,
            leverage[None],
        )


Basis = DenseBasis | SparseBasis
