"""The smoother over the epochs of the diffuse start; see `startup`.

It smooths as if the unknowns were known. Then it takes in what the start-up has found of them, and last what the
main smoother has found in the later data.
"""

from typing import NamedTuple

from geokalman._typing import Floats, Integers
from geokalman.kernels.algebra import (
    column,
    conditioning,
    diagonal,
    either,
    minus,
    minus_product,
    mirror,
    ones,
    plus,
    plus_product,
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
    lag_one_covariance,
    rts_is_better,
    rts_step,
    smoothed_covariance,
    take_in,
    take_in_information,
)
from geokalman.kernels.compiling import kernel
from geokalman.kernels.epoch import step_after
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
    poke,
    store,
)
from geokalman.kernels.layout import Layout
from geokalman.kernels.startup import write_estimate
from geokalman.kernels.tracing import subroutine, zeros
from geokalman.kernels.unknowns import magnitudes, mark_undetermined, resolve, widened
from geokalman.kernels.waking import (
    WayBack,
    any_asleep,
    held_drift,
    identity,
    no_way_back,
    one_further_back,
    rows_by_sleep,
    undoing,
)

_NO_INFORMATION = 1e-8


class _Smoothed(NamedTuple):
    """An epoch's state, given the unknowns and the data of the start-up."""

    mean: Floats
    covariance: Floats
    tie: Floats  # the covariance with the last epoch of the start-up
    reach: Floats


class _Later(NamedTuple):
    """The last epoch of the start-up, and what the main smoother has found there."""

    covariance: Floats  # given the unknowns
    loadings: Floats
    r: Floats
    N: Floats
    smoothed: Floats
    correction: Floats


@subroutine
def _with_later_data(P: Floats, loadings: Floats, tie: Floats, later: _Later) -> tuple[Floats, Floats]:
    """The correction of the mean, and the covariance, once the data after the start-up are taken in."""
    cross, covariance = plus_product(tie, loadings, transpose(later.loadings)), widened(P, loadings)
    correction = times(cross, later.r)
    smoothed = mirror(minus_product(covariance, times(cross, later.N), transpose(cross)))
    if cancelled(diagonal(smoothed), covariance):
        collapsed = widened(later.covariance, later.loadings)
        W, weights = whiten(collapsed, ones(collapsed))
        G = transpose(solve(W, weights, transpose(cross)))
        rest = minus_product(minus_product(P, G, transpose(tie)), tie, transpose(G))
        rest = widened(
            sandwich(G, plus(later.covariance, later.smoothed), rest),
            minus_product(loadings, G, later.loadings),
        )
        better = rts_is_better(smoothed, covariance, conditioning(collapsed, weights))
        return either(better, times(G, later.correction), correction), either(better, rest, smoothed)
    return correction, smoothed


@subroutine
def _estimate(
    own: _Smoothed, known: tuple[Floats, Floats], later: _Later, handed_over: bool
) -> tuple[Floats, Floats, Floats]:
    """x, P and loadings from all the data. The covariance is P + loadings loadings'."""
    x, loadings, _ = resolve(own.mean, own.reach, known[0], known[1])
    if not handed_over:
        return x, own.covariance, loadings
    correction, covariance = _with_later_data(own.covariance, loadings, own.tie, later)
    return plus(x, correction), covariance, zeros(x.shape[0], 0)


@subroutine
def _taken_back(held: _Smoothed, way: WayBack) -> _Smoothed:
    return _Smoothed(
        plus_product(way.shift, way.factor, held.mean),
        sandwich(way.factor, held.covariance, way.noise),
        times(way.factor, held.tie),
        magnitudes(way.factor, held.reach),
    )


@subroutine
def _stacked(top: Floats, bottom: Floats) -> Floats:
    both: Floats = zeros(2 * top.shape[0], top.shape[1])
    for i in range(top.shape[0]):
        for j in range(top.shape[1]):
            both[i, j], both[top.shape[0] + i, j] = top[i, j], bottom[i, j]
    return both


@subroutine
def _pair(following: _Smoothed, own: _Smoothed, lag_one: Floats) -> _Smoothed:
    """Two neighbouring epochs as one state."""
    left, right = _stacked(following.covariance, transpose(lag_one)), _stacked(lag_one, own.covariance)
    return _Smoothed(
        _stacked(following.mean, own.mean),
        _stacked(transpose(left), transpose(right)),
        _stacked(following.tie, own.tie),
        _stacked(following.reach, own.reach),
    )


@subroutine
def _write_lag_one(
    field: Field,
    k: int,
    pair: _Smoothed,
    lost: Floats,
    known: tuple[Floats, Floats],
    later: _Later,
    handed_over: bool,
) -> None:
    _, P, loadings = _estimate(pair, known, later, handed_over)
    covariance, n = widened(P, loadings), P.shape[0] // 2
    mark_undetermined(covariance, resolve(pair.mean, pair.reach, known[0], known[1])[2])
    mark_undetermined(covariance, _stacked(lost, lost))
    for i in range(n):
        for j in range(n):
            poke(field, k, i, j, covariance[i, n + j])


@subroutine
def _write_scores(
    scores: Field,
    informations: Field,
    k: int,
    given_unknowns: tuple[Floats, Floats, Floats],
    known: tuple[Floats, Floats],
    later: _Later,
) -> None:
    """Write scores and their variances, from those that hold given the unknowns and without the later data."""
    r, N, onward = given_unknowns
    score, loadings, _ = resolve(r, zeros(r.shape[0], r.shape[1]), known[0], known[1])
    cross = plus_product(onward, loadings, transpose(later.loadings))
    score = plus_product(score, cross, later.r)
    information = diagonal(sandwich(cross, later.N, minus_product(N, loadings, transpose(loadings))))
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
    paired: bool | None,
) -> None:
    """Smooth the epochs from `first` to `stop`, from a tape that ends at `last`.

    If the start-up has `handed_over` there, the carry holds what the main smoother found in the later data.
    A kernel that is `paired` also writes the lag-one covariances.
    """
    inputs, outputs = open_fields(layout, table, job, Inputs), open_fields(layout, table, job, Outputs)
    carry, tape = open_fields(layout, table, job, Carry), open_fields(layout, table, job, StartTape)
    reach = load(open_fields(layout, table, job, Start).reach, 0, zeros(n, d))
    T, A = zeros(n, n), zeros(m, n)

    for end in range(last, min(first + lag, last) - 1, -1):
        low = max(first, end - lag)
        known = load(tape.equations, end, zeros(d, d + 1)), load(tape.variances, end, zeros(d, 1))
        r, N, onward = zeros(n, d + 1), zeros(n, n), identity(T)
        later = _Later(
            load(tape.covariance, end, T),
            resolve(load(tape.state, end, r), reach, known[0], known[1])[1],
            load(carry.r, 0, column(T)),
            load(carry.N, 0, T),
            load(carry.smoothed, 0, T),
            load(carry.correction, 0, column(T)),
        )
        held = own = _Smoothed(r, N, N, reach)
        way, went_back, N_ahead, lag_one = no_way_back(r), False, N, N
        for k in range(end, low - 1, -1):
            # Smooth the epoch as the filter saw it, with the states that it held.
            M, P, A = load(tape.state, k, r), load(tape.covariance, k, T), load(inputs.design, k, A)
            mean, smoothed = plus_product(M, P, r), smoothed_covariance(P, N)
            tie = times(P, onward) if handed_over else N
            if paired is not None and k < end:
                lag_one = lag_one_covariance(smoothed, P, T, load(tape.process_noise, k + 1, T), N_ahead)
            if k < end and cancelled(diagonal(smoothed), P):
                Q = load(tape.process_noise, k + 1, T)
                smoothed, G, better = rts_step(smoothed, P, T, Q, held.covariance)
                if better[0, 0] > 0.0:
                    predicted = plus_product(held_drift(inputs, k, M), T, M)
                    mean, tie = plus_product(M, G, minus(held.mean, predicted)), times(G, held.tie)
                    lag_one = times(held.covariance, transpose(G))
            following, held = own, _Smoothed(mean, smoothed, tie, reach)
            own = held

            if k < end and any_asleep(inputs, k, n):
                before, went_back = way, True
                way = one_further_back(
                    way, inputs, k, load_lower(inputs.process_noise, step_after(steps, k), T)
                )
                own = _taken_back(held, way)
                if paired is not None:
                    lag_one = times(times(before.factor, lag_one), transpose(way.factor))
                    lag_one = plus_product(lag_one, before.noise, transpose(undoing(inputs, k, T)))

            if k < stop and (end == last or k == low):
                estimate = _estimate(own, known, later, handed_over)
                lost = way.lost if went_back else zeros(n, 0)
                write_estimate(
                    inputs, outputs, k, A, estimate, own.mean, (own.reach, known[0], known[1]), lost
                )
                if paired is not None and k < end:
                    pair = _pair(following, own, lag_one)
                    _write_lag_one(outputs.lag_one_covariance, k, pair, lost, known, later, handed_over)

            K, weight = load(tape.gain, k, zeros(n, m)), load(tape.weight, k, zeros(m, m))
            weighted, rows = load(tape.weighted, k, zeros(m, d + 1)), transpose(K)
            if given(outputs.jump_score):
                errors = (
                    minus_product(weighted, rows, r),
                    sandwich(rows, N, weight),
                    minus_product(zeros(m, n), rows, onward),
                )
                _write_scores(outputs.error_score, outputs.error_information, k, errors, known, later)
            if k == low:
                break
            r, N_ahead = take_in(r, K, A, weighted), take_in_information(N, K, A, weight)
            if handed_over:
                onward = take_in(onward, K, A, zeros(m, n))
            if given(outputs.jump_score):
                jumps = r, N_ahead, onward
                _write_scores(outputs.jump_score, outputs.jump_information, k, jumps, known, later)
            T = load(inputs.transition, step_after(steps, k - 1), T)
            if any_asleep(inputs, k - 1, n):
                T = rows_by_sleep(inputs, k - 1, identity(T), T)
            r, N = back_in_time(T, r), information_back_in_time(T, N_ahead)
            if handed_over:
                onward = back_in_time(T, onward)
