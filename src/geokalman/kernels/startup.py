"""The exact diffuse start, after de Jong's augmented filter.

The filter runs as if the unknown part of the initial state were known, and carries how each mean depends on
it (see `unknowns`). Once the data determine it well, the estimate collapses into an ordinary mean and
covariance, from which the sized kernels go on. That takes a few epochs as a rule, so these kernels are
unsized and take one job at a time. A very wide prior goes the same way, since P + R would round R away.
"""

import math

from geokalman._typing import Floats, Integers
from geokalman.kernels.algebra import (
    blank,
    column,
    conditioning,
    diagonal,
    inverse,
    minus_product,
    ones,
    plus,
    plus_diagonal,
    plus_product,
    roots,
    sandwich,
    solve,
    times,
    transpose,
    whiten,
)
from geokalman.kernels.backward import (
    back_in_time,
    cancelled,
    information_back_in_time,
    more_accurate,
    rts_covariance,
    smoothed_covariance,
    take_in,
    take_in_information,
)
from geokalman.kernels.compiling import kernel
from geokalman.kernels.epoch import (
    DIFFUSE,
    FRESH_SUMS,
    SQUARES,
    load_noise,
    only,
    presence,
    step_after,
    tally,
)
from geokalman.kernels.fields import (
    Carry,
    Field,
    Inputs,
    Outputs,
    Start,
    StartTape,
    given,
    load,
    load_lower,
    open_fields,
    peek,
    store,
)
from geokalman.kernels.forms import correct
from geokalman.kernels.layout import Layout
from geokalman.kernels.screening import (
    Rules,
    adapted_noise,
    adapted_process_noise,
    any_positive,
    blank_memory,
    jump_variances,
    screen,
)
from geokalman.kernels.tracing import subroutine, zeros
from geokalman.kernels.unknowns import learn, magnitudes, mark_undetermined, resolve, widened

_WELL_DETERMINED = 1e-4  # collapse once it costs the covariance no more than four digits
_NO_INFORMATION = 1e-8


@subroutine
def _still_wide(M: Floats, reach: Floats, variances: Floats, ceilings: Floats) -> bool:
    """Whether a part of a wide prior has been neither narrowed by the data nor forgotten by the model."""
    for i in range(reach.shape[0]):
        for j in range(reach.shape[1]):
            if (
                ceilings[j, 0] < math.inf
                and variances[j, 0] * M[i, j] ** 2 > ceilings[j, 0] * reach[i, j] ** 2
            ):
                return True
    return False


@subroutine
def _well_determined(P: Floats, loose: Floats, equations: Floats, variances: Floats) -> bool:
    """Whether the collapsed covariance P is finite, and it or the unknowns' information is well conditioned."""
    if mark_undetermined(P, loose):
        return False
    independent = True
    for j in range(variances.shape[0]):
        for i in range(j):
            if 0.0 < variances[i, 0] < _WELL_DETERMINED * equations[i, j] ** 2 * variances[j, 0] < math.inf:
                independent = False
    return independent or bool(conditioning(P, whiten(P, ones(P))[1])[0, 0] >= _WELL_DETERMINED)


@subroutine
def _write(
    inputs: Inputs,
    outputs: Outputs,
    k: int,
    A: Floats,
    x: Floats,
    P: Floats,
    M: Floats,
    known: tuple[Floats, Floats, Floats],
) -> None:
    """Write an estimate. P is finite; M tells which states and displacements are still undetermined."""
    reach, equations, variances = known
    if given(outputs.displacement):
        design = load(inputs.displacement, k, A)
        store(outputs.displacement, k, times(design, x))
        covariance = sandwich(design, P, blank(A, A))
        mark_undetermined(
            covariance, resolve(times(design, M), magnitudes(design, reach), equations, variances)[2]
        )
        store(outputs.displacement_std, k, roots(diagonal(covariance)))
    mark_undetermined(P, resolve(M, reach, equations, variances)[2])
    store(outputs.state, k, x)
    store(outputs.std, k, roots(diagonal(P)))
    if given(outputs.covariance):
        store(outputs.covariance, k, P)


@kernel
def start_forward(
    layout: Layout,
    table: Integers,
    job: Integers,
    steps: Integers,
    n: int,
    m: int,
    d: int,
    start: int,
    earliest: int,
    stop: int,
    rules: Rules,
) -> int:
    """Filter from `start` on, and collapse into the carry as soon as possible, but not before `earliest`.

    Return the first epoch that is left to the main filter, or -1 if `stop` came first.
    """
    inputs, outputs = open_fields(layout, table, job, Inputs), open_fields(layout, table, job, Outputs)
    carry, saved = open_fields(layout, table, job, Carry), open_fields(layout, table, job, Start)
    tape = open_fields(layout, table, job, StartTape)
    M, P = load(saved.mean, 0, zeros(n, d + 1)), load(saved.covariance, 0, zeros(n, n))
    equations, variances = load(saved.equations, 0, zeros(d, d + 1)), load(saved.variances, 0, zeros(d, 1))
    reach, sums = load(saved.reach, 0, zeros(n, d)), load(saved.sums, 0, zeros(len(FRESH_SUMS), 1))
    T, Q, A, ceilings = zeros(n, n), zeros(n, n), zeros(m, n), load(saved.ceilings, 0, variances)
    memory, step, handed_over = load(saved.memory, 0, blank_memory(A)), -1, -1

    for k in range(start, stop):
        if k > 0 and step_after(steps, k - 1) != step:
            step = step_after(steps, k - 1)
            T, Q = load(inputs.transition, step, T), load_lower(inputs.process_noise, step, T)
        A, y = load(inputs.design, k, A), load(inputs.y, k, column(A))
        R, process_noise, used = load_noise(inputs, k, A), Q, presence(y)
        if given(outputs.flags):
            R, process_noise = adapted_noise(R, memory), adapted_process_noise(Q, memory)
        if k > 0:
            M, P = times(T, M), sandwich(T, P, process_noise)
        for i in range(n):
            if k > 0 and given(inputs.drift):
                M[i, d] += peek(inputs.drift, k - 1, i, 0)
            for j in range(d):
                reach[i, j] = max(reach[i, j], abs(M[i, j]))
        innovations, sizes = minus_product(zeros(m, d + 1), A, M), magnitudes(A, reach)
        for i in range(m):
            innovations[i, d] += y[i, 0]

        if given(outputs.innovation) or given(outputs.flags):
            innovation, loadings, loose = resolve(innovations, sizes, equations, variances)
            D = widened(sandwich(A, P, R), loadings)
            mark_undetermined(D, loose)
            if given(outputs.innovation):
                store(outputs.innovation, k, innovation)
                store(outputs.innovation_std, k, roots(diagonal(D)))
            if given(outputs.flags):
                used, extra_noise, jumps, memory = screen(
                    rules, memory, innovation, diagonal(D), outputs.flags, k
                )
                R = plus_diagonal(R, extra_noise)
                if any_positive(jumps):
                    spread = diagonal(widened(P, resolve(M, reach, equations, variances)[1]))
                    extra = jump_variances(jumps, A, load(inputs.movable, 0, A), spread)
                    P, process_noise = plus_diagonal(P, extra), plus_diagonal(process_noise, extra)

        innovations = only(used, innovations)
        P, K, W, weights = correct(layout, P, A, R, used)
        M = plus_product(M, K, innovations)
        rows, sizes = times(W, innovations), magnitudes(W, sizes)
        whitened, total_weights, counted = column(A), column(A), column(A)
        for i in range(m):
            if used[i, 0] > 0.0:
                variance = 1.0 / weights[i, 0] if weights[i, 0] > 0.0 else 0.0
                variance, log_pivot = learn(rows, sizes, i, variance, equations, variances)
                sums[DIFFUSE, 0] += log_pivot
                if not math.isfinite(rows[i, d]):
                    sums[SQUARES, 0] = math.nan
                if variance != math.inf:
                    whitened[i, 0], counted[i, 0] = rows[i, d], 1.0
                    total_weights[i, 0] = 1.0 / variance if variance > 0.0 else 0.0
        sums, chi_square = tally(sums, whitened, total_weights, counted)
        if given(outputs.chi_square):
            store(outputs.chi_square, k, chi_square)

        filtering = given(outputs.state) and not given(tape.state)
        if given(tape.state):
            store(tape.state, k, M)
            store(tape.covariance, k, P)
            store(tape.gain, k, K)
            store(tape.weight, k, inverse(W, weights))
            store(tape.weighted, k, solve(W, weights, innovations))
            store(tape.process_noise, k, process_noise)
            store(tape.equations, k, equations)
            store(tape.variances, k, variances)
        # A long start-up tests for its end less often, since the test costs more than the epoch.
        may_end = k + 1 >= earliest and (k < max(start, earliest) + 32 or k % 16 == 0)
        if filtering or may_end:
            x, loadings, loose = resolve(M, reach, equations, variances)
            if filtering:
                _write(inputs, outputs, k, A, x, widened(P, loadings), M, (reach, equations, variances))
            if (
                may_end
                and not _still_wide(M, reach, variances, ceilings)
                and _well_determined(widened(P, loadings), loose, equations, variances)
            ):
                store(carry.state, 0, x)
                store(carry.covariance, 0, widened(P, loadings))
                store(carry.memory, 0, memory)
                store(carry.sums, 0, sums)
                handed_over = k + 1
                break

    store(saved.mean, 0, M)
    store(saved.covariance, 0, P)
    store(saved.equations, 0, equations)
    store(saved.variances, 0, variances)
    store(saved.reach, 0, reach)
    store(saved.memory, 0, memory)
    store(saved.sums, 0, sums)
    return handed_over


@subroutine
def _with_later_data(
    P: Floats, loadings: Floats, tie: Floats, end: tuple[Floats, Floats], later: tuple[Floats, Floats, Floats]
) -> tuple[Floats, Floats]:
    """The correction of the mean, and the covariance, once the data after the start-up are taken in.

    P and `tie` are an epoch's covariance with itself and with the last start-up epoch, given the unknowns;
    `end` is that epoch's P and loadings; `later` is the main smoother's r, N and covariance there.
    """
    (end_covariance, end_loadings), (r, N, end_smoothed) = end, later
    cross, covariance = plus_product(tie, loadings, transpose(end_loadings)), widened(P, loadings)
    smoothed = minus_product(covariance, times(cross, N), transpose(cross))
    if cancelled(diagonal(smoothed), covariance):
        collapsed = widened(end_covariance, end_loadings)
        W, weights = whiten(collapsed, ones(P))
        G = transpose(solve(W, weights, transpose(cross)))
        rest = minus_product(minus_product(P, G, transpose(tie)), tie, transpose(G))
        rest = widened(
            sandwich(G, plus(end_covariance, end_smoothed), rest), minus_product(loadings, G, end_loadings)
        )
        smoothed = more_accurate(smoothed, covariance, rest, conditioning(collapsed, weights))
    return times(cross, r), smoothed


@subroutine
def _write_scores(
    scores: Field,
    informations: Field,
    k: int,
    given_unknowns: tuple[Floats, Floats, Floats],
    known: tuple[Floats, Floats],
    end_loadings: Floats,
    later: tuple[Floats, Floats, Floats],
) -> None:
    """Write scores and their variances, from those that hold given the unknowns and without the later data."""
    r, N, onward = given_unknowns
    score, loadings, _ = resolve(r, zeros(r.shape[0], r.shape[1]), known[0], known[1])
    cross = plus_product(onward, loadings, transpose(end_loadings))
    score = plus_product(score, cross, later[0])
    information = diagonal(sandwich(cross, later[1], minus_product(N, loadings, transpose(loadings))))
    for i in range(N.shape[0]):
        if information[i, 0] <= _NO_INFORMATION * N[i, i]:
            score[i, 0] = information[i, 0] = 0.0
    store(scores, k, score)
    store(informations, k, information)


@kernel
def start_backward(
    layout: Layout,
    table: Integers,
    job: Integers,
    steps: Integers,
    n: int,
    m: int,
    d: int,
    first: int,
    stop: int,
    last: int,
    lag: int,
    handed_over: bool,
) -> None:
    """Smooth the epochs from `first` to `stop`, from a tape that ends at `last`.

    If the start-up has `handed_over` there, the carry holds what the main smoother found in the later data.
    """
    inputs, outputs = open_fields(layout, table, job, Inputs), open_fields(layout, table, job, Outputs)
    carry, tape = open_fields(layout, table, job, Carry), open_fields(layout, table, job, StartTape)
    reach = load(open_fields(layout, table, job, Start).reach, 0, zeros(n, d))
    T, A = zeros(n, n), zeros(m, n)
    later = load(carry.r, 0, column(T)), load(carry.N, 0, T), load(carry.smoothed, 0, T)

    for end in range(last, min(first + lag, last) - 1, -1):
        low = max(first, end - lag)
        equations, variances = (
            load(tape.equations, end, zeros(d, d + 1)),
            load(tape.variances, end, zeros(d, 1)),
        )
        r, N, smoothed, onward = zeros(n, d + 1), zeros(n, n), T, plus_diagonal(zeros(n, n), ones(T))
        end_loadings = resolve(load(tape.state, end, r), reach, equations, variances)[1]
        at_end = load(tape.covariance, end, T), end_loadings
        for k in range(end, low - 1, -1):
            P, A = load(tape.covariance, k, T), load(inputs.design, k, A)
            following, smoothed = smoothed, smoothed_covariance(P, N)
            if k < end and cancelled(diagonal(smoothed), P):
                smoothed = rts_covariance(smoothed, P, T, load(tape.process_noise, k + 1, T), following)
            if k < stop and (end == last or k == low):
                M = plus_product(load(tape.state, k, r), P, r)
                x, loadings, _ = resolve(M, reach, equations, variances)
                covariance = widened(smoothed, loadings)
                if handed_over:
                    correction, covariance = _with_later_data(
                        smoothed, loadings, times(P, onward), at_end, later
                    )
                    x = plus(x, correction)
                _write(inputs, outputs, k, A, x, covariance, M, (reach, equations, variances))

            K, weight = load(tape.gain, k, zeros(n, m)), load(tape.weight, k, zeros(m, m))
            weighted, rows = load(tape.weighted, k, zeros(m, d + 1)), transpose(K)
            if given(outputs.jump_score):
                errors = (
                    minus_product(weighted, rows, r),
                    sandwich(rows, N, weight),
                    minus_product(zeros(m, n), rows, onward),
                )
                _write_scores(
                    outputs.error_score,
                    outputs.error_information,
                    k,
                    errors,
                    (equations, variances),
                    end_loadings,
                    later,
                )
            if k == low:
                break
            r, N = take_in(r, K, A, weighted), take_in_information(N, K, A, weight)
            if handed_over:
                onward = take_in(onward, K, A, zeros(m, n))
            if given(outputs.jump_score):
                _write_scores(
                    outputs.jump_score,
                    outputs.jump_information,
                    k,
                    (r, N, onward),
                    (equations, variances),
                    end_loadings,
                    later,
                )
            T = load(inputs.transition, step_after(steps, k - 1), T)
            r, N = back_in_time(T, r), information_back_in_time(T, N)
            if handed_over:
                onward = back_in_time(T, onward)
