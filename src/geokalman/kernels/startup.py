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
    copy,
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
    whiten,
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
    Inputs,
    Outputs,
    Start,
    StartTape,
    given,
    load,
    load_lower,
    open_fields,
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
from geokalman.kernels.waking import any_asleep, held_drift, identity, rows_by_sleep

_WELL_DETERMINED = 1e-4  # collapse once it costs the covariance no more than four digits
_SMALLEST_REACH = 1e-100  # of a unit of the unknown; its square must not underflow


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
def _keep_reach(reach: Floats, M: Floats, T: Floats, variances: Floats) -> None:
    """Raise `reach` to M, in place. Where T shrinks all that an open unknown acts on, its rounding shrinks too."""
    for j in range(reach.shape[1]):
        before, after = 0.0, 0.0
        if variances[j, 0] == math.inf:
            for i in range(reach.shape[0]):
                if reach[i, j] > 0.0:
                    before += reach[i, j]
                    for row in range(reach.shape[0]):
                        after += abs(T[row, i]) * reach[i, j]
        kept = after / before if _SMALLEST_REACH < after < before else 1.0
        for i in range(reach.shape[0]):
            reach[i, j] = max(kept * reach[i, j], abs(M[i, j]))


@subroutine
def write_estimate(
    inputs: Inputs,
    outputs: Outputs,
    k: int,
    A: Floats,
    estimate: tuple[Floats, Floats, Floats],
    M: Floats,
    known: tuple[Floats, Floats, Floats],
    lost: Floats,
) -> None:
    """Write an estimate: x, with the covariance P + loadings loadings'.

    M tells which states and displacements are still undetermined, and the columns of `lost` name more of them.
    """
    (x, P, loadings), (reach, equations, variances) = estimate, known
    if given(outputs.displacement):
        design = load(inputs.displacement, k, A)
        store(outputs.displacement, k, times(design, x))
        # The loadings of a level and of a force that hardly varies cancel. Their squares would leave no digit.
        covariance = widened(sandwich(design, P, blank(A, A)), times(design, loadings))
        mark_undetermined(
            covariance, resolve(times(design, M), magnitudes(design, reach), equations, variances)[2]
        )
        mark_undetermined(covariance, times(design, lost))
        store(outputs.displacement_std, k, roots(diagonal(covariance)))
    covariance = widened(P, loadings)
    mark_undetermined(covariance, resolve(M, reach, equations, variances)[2])
    mark_undetermined(covariance, lost)
    store(outputs.state, k, x)
    store(outputs.std, k, roots(diagonal(covariance)))
    if given(outputs.covariance):
        store(outputs.covariance, k, covariance)


@subroutine
def _write_prediction(
    outputs: Outputs, k: int, M: Floats, P: Floats, known: tuple[Floats, Floats, Floats]
) -> None:
    x, loadings, loose = resolve(M, known[0], known[1], known[2])
    covariance = widened(P, loadings)
    mark_undetermined(covariance, loose)
    store(outputs.predicted_state, k, x)
    store(outputs.predicted_covariance, k, covariance)


@subroutine
def _whole_gain(
    M: Floats,
    innovations: tuple[Floats, Floats, Floats],
    update: tuple[Floats, Floats, Floats],
    known: tuple[Floats, Floats, Floats],
) -> Floats:
    """The gain with what the unknowns add to it: the update is repeated for a unit innovation in each channel."""
    (rows, sizes, used), (K, W, weights), d = innovations, update, M.shape[1] - 1
    gain: Floats = zeros(K.shape[0], K.shape[1])
    for channel in range(K.shape[1]):
        unit, start, equations, variances = copy(rows), copy(M), copy(known[1]), copy(known[2])
        for i in range(unit.shape[0]):
            unit[i, d] = used[i, 0] if i == channel else 0.0
        for i in range(start.shape[0]):
            start[i, d] = 0.0
        for i in range(d):
            equations[i, d] = 0.0
        whitened, whitened_sizes = times(W, unit), magnitudes(W, sizes)
        for i in range(unit.shape[0]):
            if used[i, 0] > 0.0:
                variance = 1.0 / weights[i, 0] if weights[i, 0] > 0.0 else 0.0
                learn(whitened, whitened_sizes, i, variance, equations, variances)
        moved = resolve(plus_product(start, K, unit), known[0], equations, variances)[0]
        for i in range(gain.shape[0]):
            gain[i, channel] = moved[i, 0]
    return gain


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
    detailed: bool | None,
) -> int:
    """Filter from `start` on, and collapse into the carry as soon as possible, but not before `earliest`.

    Return the first epoch that is left to the main filter, or -1 if `stop` came first. Only a kernel that is
    `detailed` has the code to write the predictions and the gains.
    """
    inputs, outputs = open_fields(layout, table, job, Inputs), open_fields(layout, table, job, Outputs)
    carry, saved = open_fields(layout, table, job, Carry), open_fields(layout, table, job, Start)
    tape = open_fields(layout, table, job, StartTape)
    M, P = load(saved.mean, 0, zeros(n, d + 1)), load(saved.covariance, 0, zeros(n, n))
    equations, variances = load(saved.equations, 0, zeros(d, d + 1)), load(saved.variances, 0, zeros(d, 1))
    reach, sums = load(saved.reach, 0, zeros(n, d)), load(saved.sums, 0, zeros(len(FRESH_SUMS), 1))
    T, Q, A, ceilings = identity(P), zeros(n, n), zeros(m, n), load(saved.ceilings, 0, variances)
    memory, step, handed_over = load(saved.memory, 0, blank_memory(A)), -1, -1

    for k in range(start, stop):
        if k > 0 and step_after(steps, k - 1) != step:
            step = step_after(steps, k - 1)
            T, Q = load(inputs.transition, step, T), load_lower(inputs.process_noise, step, T)
            if any_asleep(inputs, k - 1, n):
                T, Q = (
                    rows_by_sleep(inputs, k - 1, identity(T), T),
                    rows_by_sleep(inputs, k - 1, blank(T, T), Q),
                )
                step = -1  # load them again for the next epoch
        A, y = load(inputs.design, k, A), load(inputs.y, k, column(A))
        R, process_noise, used = load_noise(inputs, k, A), Q, presence(y)
        if given(outputs.flags):
            R, process_noise = adapted_noise(R, memory), adapted_process_noise(Q, memory)
        if k > 0:
            M, P = times(T, M), sandwich(T, P, process_noise)
            if given(inputs.drift):
                M = plus(M, held_drift(inputs, k - 1, M))
        _keep_reach(reach, M, T, variances)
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
        if detailed is not None:
            _write_prediction(outputs, k, M, P, (reach, equations, variances))
        P, K, W, weights = correct(layout, P, A, R, used)
        if detailed is not None:
            gain = _whole_gain(M, (innovations, sizes, used), (K, W, weights), (reach, equations, variances))
            store(outputs.gain, k, gain)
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
                known = reach, equations, variances
                write_estimate(inputs, outputs, k, A, (x, P, loadings), M, known, zeros(n, 0))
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
