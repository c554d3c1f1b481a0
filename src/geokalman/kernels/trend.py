"""One series under a position, velocity and acceleration model, for fitting its noise and screening it.

A site has hundreds of series, each with its own times, and each is filtered hundreds of times. These kernels
build T and Q from the time step as they go. The general ones would need a table of them for every trial.
"""

import math

from geokalman._typing import Floats
from geokalman.kernels.compiling import kernel

START_VARIANCE = 1e6  # of the position, in units of the noise
TAPE_COLUMNS = 5


@kernel
def trend_forward(
    y: Floats, variances: Floats, steps: Floats, jumps: Floats, noise: Floats, tape: Floats
) -> tuple[float, float]:
    """Return the sums of d² / D and of log D. An infinite variance leaves an observation out.

    `steps[k]` leads to epoch k, where `jumps[:, k]` adds to the variances of position and velocity. `noise` holds
    the densities that drive the three states, then the first variances of the velocity and the acceleration.
    """
    q0, q1, q2, p11, p22 = noise[0], noise[1], noise[2], noise[3], noise[4]
    x0 = x1 = x2 = p01 = p02 = p12 = squares = logs = 0.0
    p00, product = START_VARIANCE, 1.0
    for k in range(len(y)):
        t = steps[k]
        h, t3 = 0.5 * t * t, t * t * t
        x0, x1 = x0 + t * x1 + h * x2, x1 + t * x2
        a, b, c = p00 + t * p01 + h * p02, p01 + t * p11 + h * p12, p02 + t * p12 + h * p22
        e = p12 + t * p22
        p00 = a + t * b + h * c + (q0 * t + q1 * t3 / 3 + q2 * t3 * h / 10 + jumps[0, k])
        p01 = b + t * c + (q1 * h + q2 * h * h / 2)
        p02 = c + q2 * t3 / 6
        p11 = p11 + t * (p12 + e) + (q1 * t + q2 * t3 / 3 + jumps[1, k])
        p12, p22 = e + q2 * h, p22 + q2 * t
        d, weight = y[k] - x0, 1.0 / (p00 + variances[k])
        if len(tape):
            tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3], tape[k, 4] = d, weight, p00, p01, p02
        if weight > 0.0:
            k0, k1, k2, rest = p00 * weight, p01 * weight, p02 * weight, variances[k] * weight
            x0, x1, x2 = x0 + k0 * d, x1 + k1 * d, x2 + k2 * d
            p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
            p00, p01, p02 = p00 * rest, p01 * rest, p02 * rest
            squares, product = squares + d * d * weight, product * weight
            if not 1e-200 < product < 1e200:
                logs, product = logs - math.log(product), 1.0
    return squares, logs - math.log(product)


@kernel
def trend_backward(variances: Floats, steps: Floats, tape: Floats, tests: Floats) -> None:
    """Fill each epoch's tests from the smoother's r and N.

    They are its residual against all other epochs with that residual's variance, and r and N of the position
    and of the velocity. A jump of either has the size r / N and the variance 1 / N.
    """
    r0 = r1 = r2 = n00 = n01 = n02 = n11 = n12 = n22 = 0.0
    for k in range(len(steps) - 1, -1, -1):
        d, weight, p0, p1, p2 = tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3], tape[k, 4]
        m0, m1, m2 = (
            n00 * p0 + n01 * p1 + n02 * p2,
            n01 * p0 + n11 * p1 + n12 * p2,
            n02 * p0 + n12 * p1 + n22 * p2,
        )
        residual, explained = d - (p0 * r0 + p1 * r1 + p2 * r2), p0 * m0 + p1 * m1 + p2 * m2
        if weight > 0.0:
            information = weight * (1.0 + weight * explained)
            tests[k, 0], tests[k, 1] = weight * residual / information, 1.0 / information
            r0 += weight * residual
            n00, n01, n02 = n00 - 2 * weight * m0 + information, n01 - weight * m1, n02 - weight * m2
        else:
            tests[k, 0], tests[k, 1] = residual, max(p0 - explained, 0.0) + variances[k]
        tests[k, 2], tests[k, 3], tests[k, 4], tests[k, 5] = r0, r1, n00, n11
        t = steps[k]
        h = 0.5 * t * t
        r1, r2 = t * r0 + r1, h * r0 + t * r1 + r2
        a, b, c = h * n00 + t * n01 + n02, h * n01 + t * n11 + n12, h * n02 + t * n12 + n22
        n11 = t * (t * n00 + 2 * n01) + n11
        n01, n02, n12, n22 = t * n00 + n01, a, t * a + b, h * a + t * b + c
