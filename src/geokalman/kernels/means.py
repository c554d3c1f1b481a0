"""The filter and the smoother for series that share a model and their gaps.

Covariances and gains do not depend on the observed values. One series computes them, on the common tape,
and these kernels move only the means of the others.
"""

from geokalman._typing import Integers
from geokalman.kernels.algebra import blank, column, copy, minus_product, mirror, plus_product, times
from geokalman.kernels.backward import back_in_time, take_in
from geokalman.kernels.compiling import kernel
from geokalman.kernels.epoch import (
    SQUARES,
    blank_model,
    only,
    predict_state,
    presence,
    step_after,
    write_state,
)
from geokalman.kernels.fields import (
    Carry,
    CommonTape,
    Field,
    Inputs,
    Outputs,
    Tape,
    given,
    load,
    load_common,
    open_fields,
    store,
    varies,
)
from geokalman.kernels.layout import Layout
from geokalman.kernels.tracing import Matrix, formula, zeros


@formula
def _load_common_lower(field: Field, k: int, like: Matrix) -> Matrix:
    return mirror(load_common(field, k, blank(like, like)))


@formula
def _tally_squares(sums: Matrix, d: Matrix, weighted: Matrix) -> tuple[Matrix, Matrix]:
    sums, chi_square = copy(sums), zeros(1, 1)
    for i in range(d.shape[0]):
        chi_square[0, 0] += d[i, 0] * weighted[i, 0]
    sums[SQUARES, 0] += chi_square[0, 0]
    return sums, chi_square


@kernel
def move_means(
    layout: Layout,
    table: Integers,
    jobs: Integers,
    steps: Integers,
    n: int,
    m: int,
    start: int,
    stop: int,
    lag: int,
) -> None:
    """Filter from `start` to `stop` and, with a tape, smooth back. Of the sums, only the squares grow."""
    inputs, outputs = open_fields(layout, table, jobs, Inputs), open_fields(layout, table, jobs, Outputs)
    carry, tape = open_fields(layout, table, jobs, Carry), open_fields(layout, table, jobs, Tape)
    common = open_fields(layout, table, jobs, CommonTape)
    T, A, sums = blank_model(layout, n, m)
    x, sums = load(carry.state, 0, column(T)), load(carry.sums, 0, sums)
    A, step = load(inputs.design, start, A), -1

    for k in range(start, stop):
        if k > 0:
            if step_after(steps, k - 1) != step:
                step = step_after(steps, k - 1)
                T = load(inputs.transition, step, T)
            x = predict_state(inputs, k - 1, T, x)
        if varies(inputs.design):
            A = load(inputs.design, k, A)
        y = load(inputs.y, k, column(A))
        d = minus_product(y, A, x)
        store(outputs.innovation, k, d)
        d = only(presence(y), d)
        x = plus_product(x, load_common(common.gain, k, blank(T, A)), d)
        weighted = times(_load_common_lower(common.weight, k, A), d)
        sums, chi_square = _tally_squares(sums, d, weighted)
        if given(outputs.chi_square):
            store(outputs.chi_square, k, chi_square)
        if given(tape.state):
            store(tape.state, k, x)
            store(tape.weighted, k, weighted)
        else:
            write_state(inputs, outputs, k, A, x)
    store(carry.state, 0, x)
    store(carry.sums, 0, sums)
    if not given(tape.state):
        return

    r = column(T)
    last = stop - 1
    for end in range(last, min(start + lag, last) - 1, -1):
        r, low = column(T), max(start, end - lag)
        for k in range(end, low - 1, -1):
            if end == last or k == low:
                P = _load_common_lower(common.covariance, k, T)
                write_state(inputs, outputs, k, A, plus_product(load(tape.state, k, r), P, r))
            if k > 0 and (k > low or end == last):
                if varies(inputs.design):
                    A = load(inputs.design, k, A)
                r = take_in(r, load_common(common.gain, k, blank(T, A)), A, load(tape.weighted, k, column(A)))
                if step_after(steps, k - 1) != step:
                    step = step_after(steps, k - 1)
                    T = load(inputs.transition, step, T)
                r = back_in_time(T, r)
    store(carry.r, 0, r)
