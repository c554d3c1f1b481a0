"""The gate and the adaptation: what the filter decides from an innovation before it uses it."""

import math
from typing import NamedTuple

from geokalman.kernels.algebra import column, copy, scale_rows, transpose
from geokalman.kernels.fields import Field, peek_byte, poke_byte
from geokalman.kernels.symbols import anywhere, larger, negation, smaller, sqrt, where
from geokalman.kernels.tracing import Matrix, formula, zeros

# The flag of an observation. FORCED is also an input: follow a movement from this epoch on.
ACCEPTED, REJECTED, FOLLOWED, FORCED = 0, 1, 2, 3

# The columns of the memory, which has one row per channel.
RUN, LAST_OUTLIER, NOISE_FACTOR, PROCESS_FACTOR = range(4)
FRESH_MEMORY = (0.0, 0.0, 1.0, 1.0)

_LARGEST_SQUARE = 25.0  # the adaptation learns no more from an innovation than from one of 5 sigma
_LARGEST_FACTOR = 1e12


class Rules(NamedTuple):
    gate: float = math.inf  # in standard deviations
    downweight: float = 0.0  # 1: raise R on an outlier; 0: leave it out
    run: float = math.inf  # so many outliers in a row that agree are a movement
    noise_rate: float = 0.0  # 1 / window, where R adapts
    process_rate: float = 0.0


class Screened(NamedTuple):
    used: Matrix
    extra_noise: Matrix  # to add to the diagonal of R
    jumps: Matrix  # the squared size of a movement to follow, per channel
    memory: Matrix


@formula
def blank_memory(A: Matrix) -> Matrix:
    return zeros(A.shape[0], len(FRESH_MEMORY))


@formula
def screen(rules: Rules, memory: Matrix, d: Matrix, variances: Matrix, flags: Field, k: int) -> Screened:
    """Judge each channel's innovation d, write its flag, and learn from it."""
    used, extra_noise, jumps, memory = column(d), column(d), column(d), copy(memory)
    excess, count = 0.0, 0.0
    for i in range(d.shape[0]):
        value, last, present = d[i, 0], memory[i, LAST_OUTLIER], d[i, 0] == d[i, 0]
        square, limit = value * value, rules.gate * rules.gate * variances[i, 0]
        significant = square > limit
        # Outliers agree if they lie on one side, and differ by noise or by no more than a drift would.
        agrees = (value * last > 0.0) & (
            (value - last) * (value - last) <= larger(2.0 * limit, 0.25 * square)
        )
        run = where(
            significant, where(agrees, memory[i, RUN] + 1.0, 1.0), where(present, 0.0, memory[i, RUN])
        )
        forced = present & (peek_byte(flags, k, i, 0) == FORCED)
        follow = forced | (significant & (run >= rules.run))
        outlier = significant & negation(follow)
        used[i, 0] = where(outlier, rules.downweight, where(present, 1.0, 0.0))
        extra_noise[i, 0] = where(outlier, (square - limit) / (rules.gate * rules.gate), 0.0)
        jumps[i, 0] = where(follow, square, 0.0)
        memory[i, RUN] = where(follow, 0.0, run)
        memory[i, LAST_OUTLIER] = where(outlier, value, last)
        flag = where(forced, 1.0 * FORCED, where(follow, 1.0 * FOLLOWED, where(outlier, 1.0 * REJECTED, 0.0)))
        poke_byte(flags, k, i, 0, flag)

        # Each factor moves until the mean of d² / D over the window is 1.
        adapts = present & (variances[i, 0] < math.inf) & negation(follow)
        normalised_square = smaller(
            square / variances[i, 0], smaller(_LARGEST_SQUARE, rules.gate * rules.gate)
        )
        above_expected = where(adapts, normalised_square - 1.0, 0.0)
        factor = memory[i, NOISE_FACTOR] * (1.0 + rules.noise_rate * above_expected)
        memory[i, NOISE_FACTOR] = smaller(larger(factor, 1.0 / _LARGEST_FACTOR), _LARGEST_FACTOR)
        excess += above_expected
        count += where(adapts, 1.0, 0.0)
    # Q never falls below the model's: a filter that has stopped listening would miss the next movement.
    factor = memory[0, PROCESS_FACTOR] * (1.0 + rules.process_rate * excess / larger(count, 1.0))
    memory[0, PROCESS_FACTOR] = smaller(larger(factor, 1.0), _LARGEST_FACTOR)
    return Screened(used, extra_noise, jumps, memory)


@formula
def rescaled(R: Matrix, scale: Matrix) -> Matrix:
    """Multiply the standard deviations in R, and keep its correlations."""
    return scale_rows(scale, transpose(scale_rows(scale, R)))


@formula
def adapted_noise(R: Matrix, memory: Matrix) -> Matrix:
    scale = column(R)
    for i in range(R.shape[0]):
        scale[i, 0] = sqrt(memory[i, NOISE_FACTOR])
    return rescaled(R, scale)


@formula
def adapted_process_noise(Q: Matrix, memory: Matrix) -> Matrix:
    factors = column(Q)
    for i in range(Q.shape[0]):
        factors[i, 0] = memory[0, PROCESS_FACTOR]
    return scale_rows(factors, Q)


@formula
def any_positive(values: Matrix) -> bool:
    found = False
    for i in range(values.shape[0]):
        found = found | (values[i, 0] > 0.0)
    return anywhere(found)  # type: ignore[no-any-return]


@formula
def jump_variances(jumps: Matrix, A: Matrix, movable: Matrix, variances: Matrix) -> Matrix:
    """What to add to the diagonal of P so that each channel's movable states can take up its jump.

    They are all widened by one factor, so a velocity is learnt again together with its position.
    """
    extra = column(variances)
    for c in range(A.shape[0]):
        seen, reach = 0.0, 0.0
        for i in range(A.shape[1]):
            weight = movable[c, i] * A[c, i] * A[c, i]
            seen += weight * where(variances[i, 0] < math.inf, variances[i, 0], 0.0)
            reach += weight
        for i in range(A.shape[1]):
            known = where(A[c, i] * A[c, i] * reach > 0.0, 1.0 / reach, 0.0)  # for states with no variance
            share = where(seen > 0.0, where(variances[i, 0] < math.inf, variances[i, 0], 0.0) / seen, known)
            extra[i, 0] += movable[c, i] * share * jumps[c, 0]
    return extra
