"""The least absolute sum as a linear programme, on HiGHS.

The dual is solved: maximise l'y where A'y = 0 and -1 <= y <= 1. It has one row for each parameter, and the
multipliers of those rows are the parameters.
"""

from typing import Any

import highspy
import numpy as np

from geokalman._typing import Floats
from geokalman.adjustment.bases import Basis
from geokalman.errors import NumericalError

_OBSERVATIONS_AT_A_TIME = 600  # small problems share one programme, which spreads the cost of setting it up
_MOST_PASSES = 4


def least_absolute(basis: Basis, values: Floats) -> Floats:
    """The coefficients of the basis that minimise each problem's sum of absolute residuals."""
    coefficients = basis.project(values)
    residuals = values - basis.fitted(coefficients)
    rounding = 1e-14 * np.abs(values).mean(axis=1)
    open_ = np.arange(len(values))
    # The solver's tolerance is absolute, so it works on scaled residuals, and again if blunders set that scale.
    for _ in range(_MOST_PASSES):
        scale = _typical(residuals[open_])
        open_, scale = open_[scale > rounding[open_]], scale[scale > rounding[open_]]
        if not len(open_):
            break
        columns = basis.columns[open_] if isinstance(basis.columns, np.ndarray) else basis.columns
        costs = np.clip(residuals[open_] / scale[:, None], -1e9, 1e9)
        coefficients[open_] += scale[:, None] * _solve(columns, costs)
        residuals = values - basis.fitted(coefficients)
        open_ = open_[_typical(residuals[open_]) < 1e-3 * scale]
    return coefficients


def _typical(residuals: Floats) -> Floats:
    """The median size of the residuals that are not zero."""
    sizes = np.sort(np.abs(residuals), axis=1)
    zeros = (sizes <= 1e-15 * sizes[:, -1:]).sum(axis=1)
    return sizes[np.arange(len(sizes)), (zeros + sizes.shape[1] - 1) // 2]  # type: ignore[no-any-return]


def _solve(columns: Any, costs: Floats) -> Floats:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    if not isinstance(columns, np.ndarray):
        return _run(solver, costs[0], columns.shape[1], columns.indptr, columns.indices, columns.data)[None]
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("simplex_scale_strategy", 0)
    problems, m, n = columns.shape
    if m > 3000:
        solver.setOptionValue("solver", "ipm")
    size = max(1, _OBSERVATIONS_AT_A_TIME // m)
    starts = np.arange(size * m + 1) * n
    rows = np.broadcast_to(np.arange(size * n).reshape(size, 1, n), (size, m, n)).ravel()
    found = np.empty((problems, n))
    for first in range(0, problems, size):
        part, count = slice(first, first + size), min(size, problems - first)
        matrix = starts[: count * m + 1], rows[: count * m * n], columns[part].ravel()
        found[part] = _run(solver, costs[part].ravel(), count * n, *matrix).reshape(count, n)
    return found


def _run(solver: Any, costs: Floats, rows: int, starts: Any, indices: Any, entries: Floats) -> Floats:
    ones, zeros = np.ones(len(costs)), np.zeros(rows)
    sizes = (len(costs), rows, len(entries))
    form = (int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0)
    matrix = (starts.astype(np.int32), indices.astype(np.int32), entries)
    solver.passModel(
        *sizes, *form, -costs, -ones, ones, zeros, zeros, *matrix, np.zeros(len(costs), np.int32)
    )
    solver.run()
    if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise NumericalError(f"The L1 solver failed: {solver.modelStatusToString(status)}.")
    return -np.array(solver.getSolution().row_dual)
