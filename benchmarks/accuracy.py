"""Where each form loses accuracy: `python -m benchmarks.accuracy` prints the table of docs/variants.md.

Two sensors of variance R = delta² see nearly the same sum of two states, and the states wander with Q = 1.
Each entry is the largest relative error of a filtered standard deviation, against 80 digits.
"""

import numpy as np

import geokalman as gk
from tests.reference.extended import extended_smoother

FORMS = ("standard", "joseph", "square-root", "information")


def precise_sensor(delta):
    return {
        "design": np.array([[1.0, 0]]),
        "transition": np.array([[1, 1], [0, 1.0]]),
        "measurement_noise": np.full((1, 1), delta**2),
    }


def twin_sensors(delta):
    return {
        "design": np.array([[1, 1], [1, 1 + delta]]),
        "transition": np.eye(2),
        "measurement_noise": delta**2 * np.eye(2),
    }


def error(case, delta, form):
    matrices = case(delta) | {
        "process_noise": np.array([[1, 0.5], [0.5, 1]]),
        "initial_covariance": np.eye(2),
    }
    y = np.zeros((20, len(matrices["design"])))
    try:
        std = gk.filter(gk.StateSpace(**matrices), y, form=form).std
    except gk.GeokalmanError:
        return np.inf
    return np.abs(std / extended_smoother(matrices, y)[0][1] - 1).max()


if __name__ == "__main__":
    print(f"| Case | delta | {' | '.join(FORMS)} |\n|{'---|' * 6}")
    for case in (precise_sensor, twin_sensors):
        for delta in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
            cells = [
                "refused" if np.isinf(value := error(case, delta, form)) else f"{value:.0e}" for form in FORMS
            ]
            print(f"| {case.__name__.replace('_', ' ')} | {delta:.0e} | {' | '.join(cells)} |")
