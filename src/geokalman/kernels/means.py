"""The filter and the smoother for series that share a model and their gaps.

Covariances and gains do not depend on the observed values. One series computes them, on the common tape,
and these kernels move only the means of the others.
"""

from geokalman._typing import Integers
from geokalman.kernels.algebra import column, copy, minus_product, plus_product, times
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
    Inputs,
    Outputs,
    Stage,
    Tape,
    given,
    load,
    open_fields,
    store,
    varies,
)
from geokalman.kernels.layout import Layout
from geokalman.kernels.staging import drain_down_to, drain_up_to, fills_stage, slot
from geokalman.kernels.tape import recall_common, recall_means, record_means
from geokalman.kernels.tracing import Matrix, formula, zeros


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
    common, stage = open_fields(layout, table, jobs, CommonTape), open_fields(layout, table, jobs, Stage)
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
        store(stage.innovation, slot(layout, k), d)
        d = only(presence(y), d)
        _, K, weight = recall_common(common.records, k, A)
        x, weighted = plus_product(x, K, d), times(weight, d)
        sums, chi_square = _tally_squares(sums, d, weighted)
        if given(outputs.chi_square):
            store(outputs.chi_square, k, chi_square)
        if given(tape.records):
            record_means(tape.records, k, x, weighted)
        else:
            write_state(inputs, stage, slot(layout, k), k, A, x)
        if fills_stage(layout, k) or k + 1 == stop:
            drain_up_to(stage.innovation, outputs.innovation, start, k)
            if not given(tape.records):
                drain_up_to(stage.state, outputs.state, start, k)
                drain_up_to(stage.displacement, outputs.displacement, start, k)
    store(carry.state, 0, x)
    store(carry.sums, 0, sums)
    if not given(tape.records):
        return

    r, last = column(T), stop - 1
    for end in range(last, min(start + lag, last) - 1, -1):
        r, low = column(T), max(start, end - lag)
        for k in range(end, low - 1, -1):
            x, weighted = recall_means(tape.records, k, A)
            P, K, _ = recall_common(common.records, k, A)
            if end == last or k == low:
                write_state(inputs, stage, slot(layout, k), k, A, plus_product(x, P, r))
                if fills_stage(layout, k - 1) or k == start:
                    drain_down_to(stage.state, outputs.state, last, k)
                    drain_down_to(stage.displacement, outputs.displacement, last, k)
            if k > 0 and (k > low or end == last):
                if varies(inputs.design):
                    A = load(inputs.design, k, A)
                if step_after(steps, k - 1) != step:
                    step = step_after(steps, k - 1)
                    T = load(inputs.transition, step, T)
                r = back_in_time(T, take_in(r, K, A, weighted))
    store(carry.r, 0, r)
    if start > 0:
        store(carry.correction, 0, times(recall_common(common.records, start - 1, A)[0], r))
