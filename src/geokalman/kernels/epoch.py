"""The pieces of one epoch that all the loops share: reading the model, the likelihood, writing results."""

import math
from typing import Any

from geokalman._typing import Integers
from geokalman.kernels.algebra import (
    blank,
    column,
    copy,
    plus,
    roots,
    sandwich_diagonal,
    times,
)
from geokalman.kernels.compiling import inlined
from geokalman.kernels.fields import Inputs, Outputs, Stage, given, load, load_lower, store
from geokalman.kernels.layout import Layout
from geokalman.kernels.screening import rescaled
from geokalman.kernels.symbols import anywhere, frexp, negation, where
from geokalman.kernels.tracing import Matrix, formula, model_matrices, zeros

# The rows of the likelihood's sums. The product of the weights 1 / D is kept as mantissa and exponent,
# which spares a logarithm per epoch. DIFFUSE sums the logarithms of the squared diffuse pivots.
SQUARES, MANTISSA, EXPONENT, COUNT, DIFFUSE = range(5)
FRESH_SUMS = (0.0, 1.0, 0.0, 0.0, 0.0)


@formula
def blank_model(layout: Layout, n: int, m: int) -> tuple[Matrix, Matrix, Matrix]:
    """Blank T, A and sums, from which a kernel derives all its other shapes."""
    T, A = model_matrices(layout, n, m)
    return T, A, zeros(len(FRESH_SUMS), 1)


@inlined
def step_after(steps: Integers, k: int) -> int:
    """The entry of the T and Q tables that carries epoch k to k + 1."""
    return steps[k] if len(steps) else 0


@inlined
def load_noise(inputs: Inputs, k: int, A: Matrix) -> Matrix:
    R = load_lower(inputs.noise, k, A)
    if given(inputs.noise_scale):
        R = rescaled(R, load(inputs.noise_scale, k, column(A)))
    return R


@inlined
def predict_state(inputs: Inputs, k: int, T: Matrix, x: Matrix) -> Matrix:
    """x(k + 1) = T x(k) + B u(k)."""
    predicted = times(T, x)
    if given(inputs.drift):
        predicted = plus(predicted, load(inputs.drift, k, x))
    return predicted


@formula
def presence(y: Matrix) -> Matrix:
    present = column(y)
    for i in range(y.shape[0]):
        present[i, 0] = where(y[i, 0] == y[i, 0], 1.0, 0.0)
    return present


@formula
def any_missing(y: Matrix) -> bool:
    missing = False
    for i in range(y.shape[0]):
        missing = missing | negation(y[i, 0] == y[i, 0])
    return anywhere(missing)  # type: ignore[no-any-return]


@formula
def only(used: Matrix, d: Matrix) -> Matrix:
    """Zero in the rows that are not used: a gap is a select, not a branch."""
    result = zeros(d.shape[0], d.shape[1])
    for i in range(d.shape[0]):
        for j in range(d.shape[1]):
            result[i, j] = where(used[i, 0] > 0.0, d[i, j], 0.0)
    return result


@formula
def tally(sums: Matrix, whitened: Matrix, weights: Matrix, used: Matrix) -> tuple[Matrix, Matrix]:
    """Add an epoch to the likelihood; also return its d' inverse(D) d.

    An observation that is used but has no variance makes the sums NaN, which marks the series as failed.
    """
    sums, chi_square = copy(sums), zeros(1, 1)
    for i in range(weights.shape[0]):
        weight: Any = where(weights[i, 0] > 0.0, weights[i, 0], math.nan)
        chi_square[0, 0] += where(used[i, 0] > 0.0, weight * whitened[i, 0] * whitened[i, 0], 0.0)
        sums[MANTISSA, 0], exponent = frexp(sums[MANTISSA, 0] * where(used[i, 0] > 0.0, weight, 1.0))
        sums[EXPONENT, 0] += exponent
        sums[COUNT, 0] += used[i, 0]
    sums[SQUARES, 0] += chi_square[0, 0]
    return sums, chi_square


@inlined
def write_state(inputs: Inputs, stage: Stage, at: int, k: int, A: Matrix, x: Matrix) -> None:
    """Write the means of epoch k to place `at` of the stage."""
    store(stage.state, at, x)
    if given(inputs.displacement):
        store(stage.displacement, at, times(load(inputs.displacement, k, copy(A)), x))


@inlined
def write_covariance(
    inputs: Inputs, outputs: Outputs, stage: Stage, at: int, k: int, A: Matrix, P: Matrix
) -> None:
    """Write the outputs that need the whole covariance."""
    if given(outputs.covariance):
        store(outputs.covariance, k, P)
    if given(inputs.displacement):
        design = load(inputs.displacement, k, copy(A))
        store(stage.displacement_std, at, roots(sandwich_diagonal(design, P, blank(A, A))))
