"""Outliers that cannot be told from the observations that they contradict.

Of two readings that disagree, or of two against two, either side may be wrong. A robust method would keep one
side by chance, or neither, and then find a perfect fit.
"""

from collections.abc import Callable

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.adjustment.bases import Basis

_UNCHECKED = 1e-7  # a redundancy number below this is rounding
_NO_WEIGHT = 1e-12  # keeps a design regular, and changes nothing else
_MOVED = 1e-5  # of a unit change of other observations
_NEARLY_HALF = 0.4  # outliers with less leverage than this, together, cannot tie with the others
_FAVOUR = 1.001  # on the outliers' residuals, which is enough to turn a tie


def without_a_check(
    weighted: Callable[[Floats], Basis],
    outliers: Booleans,
    defective: Booleans,
    leverage: tuple[Floats, Floats],
) -> Booleans:
    """The outliers without which a parameter is undetermined, or an observation loses its last check.

    `weighted` gives the basis with a factor on each weight. The `leverage` is that with and without the outliers,
    and the `defective` problems have a rank defect without them.
    """
    before, after = leverage
    unchecked = ~outliers & (after > 1 - _UNCHECKED) & (before < 1 - 100 * _UNCHECKED)
    if not (unchecked.any() or defective.any()):
        return np.zeros(outliers.shape, dtype=bool)
    # Change those observations and the outliers. The solution follows only where nothing else holds it.
    factors = np.where(outliers, _NO_WEIGHT, 1.0)
    change = (unchecked | outliers) * np.random.default_rng(0).uniform(1, 2, outliers.shape[1])
    basis = weighted(factors)
    followed = basis.fitted(basis.project(change * np.sqrt(factors))) / np.sqrt(factors)
    doubtful = unchecked.any(axis=1) | defective
    return np.asarray(outliers & (np.abs(followed) > _MOVED) & doubtful[:, None])


def tied(
    weighted: Callable[[Floats], Basis],
    outliers: Booleans,
    leverage: Floats,
    residuals: Floats,
    limits: Floats,
) -> Booleans:
    """The outliers that another solution would judge anew, if that has the same absolute sum and other outliers.

    The residuals and their limits are in standard deviations.
    """
    from geokalman.adjustment.simplex import least_absolute

    may_tie = (outliers.sum(axis=1) > 1) & ((leverage * outliers).sum(axis=1) > _NEARLY_HALF)
    if not may_tie.any():
        return np.zeros(outliers.shape, dtype=bool)
    favour = np.where(outliers, _FAVOUR, 1.0)
    basis, values = weighted(favour**2), residuals * favour * may_tie[:, None]
    moved = basis.fitted(least_absolute(basis, values))
    turned = (~outliers & (np.abs(values - moved) > limits[:, None])).any(axis=1)
    return np.asarray(outliers & (np.abs(moved) > limits[:, None] / 2) & turned[:, None])
