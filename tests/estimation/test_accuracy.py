"""Ill-conditioned cases, against closed forms and extended precision."""

import numpy as np
import pytest

import geokalman as gk
from tests.reference.extended import extended_smoother

pytestmark = pytest.mark.usefixtures("kernels")


@pytest.mark.parametrize("order", [1, 2])
def test_steady_motion_equals_least_squares_over_a_long_series(order):
    epochs = 26_000
    y = np.random.default_rng(0).normal(size=epochs)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, epochs), order)
    orthonormal = np.linalg.qr(basis)[0]
    estimate = gk.smooth(gk.Kinematic(order, 0.0) + gk.WhiteNoise(1.0), y)
    np.testing.assert_allclose(estimate.displacement_std, np.linalg.norm(orthonormal, axis=1), rtol=1e-7)
    np.testing.assert_allclose(estimate.displacement, orthonormal @ (orthonormal.T @ y), atol=1e-7)


def velocity_model(q, prior):
    return {
        "transition": np.array([[1.0, 1], [0, 1]]),
        "design": np.array([[1.0, 0]]),
        "process_noise": q * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]),
        "measurement_noise": np.array([[1e-6]]),
        "initial_covariance": prior * np.eye(2),
    }


@pytest.mark.parametrize(
    ("q", "prior", "gap"),
    [(1e-10, 1e7, slice(0)), (1e-10, 1e7, slice(20)), (1e-3, 1e-4, slice(20, 580))],
    ids=["a very wide prior", "the same after a gap", "a long outage"],
)
def test_against_extended_precision(q, prior, gap):
    matrices, y = velocity_model(q, prior), 1e-3 * np.random.default_rng(1).normal(size=(600, 1))
    y[gap] = np.nan
    state, std = extended_smoother(matrices, y)[1]
    estimate = gk.smooth(gk.StateSpace(**matrices), y)
    np.testing.assert_allclose(estimate.std, std, rtol=1e-7)
    assert np.abs((estimate.state - state) / std).max() < 1e-7


def test_nearly_dependent_unknowns():
    """Over the first days, a trend and two yearly cycles can hardly be told apart."""
    days = np.arange(1200.0)
    angle = 2 * np.pi * days / 365.25
    design = np.column_stack(
        [days**0, days, np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    )
    y = np.random.default_rng(2).normal(size=len(days))
    model = gk.StateSpace(
        transition=np.eye(6), design=design[:, None], process_noise=np.zeros((6, 6)), measurement_noise=1
    )
    estimate = gk.smooth(model, y)
    std = np.linalg.norm(np.linalg.pinv(design), axis=1)
    np.testing.assert_allclose(estimate.std, np.tile(std, (len(days), 1)), rtol=1e-7)
    assert np.abs((estimate.state - np.linalg.lstsq(design, y)[0]) / std).max() < 1e-7
