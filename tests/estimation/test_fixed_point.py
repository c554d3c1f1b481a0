import numpy as np
import pytest

import geokalman as gk
from tests.reference.kalman import dense, random_matrices, with_gaps


@pytest.mark.parametrize(("prior", "epoch"), [(True, 0), (True, 7), (False, 5), (True, 14)])
def test_each_row_is_the_joint_gaussian_of_the_data_so_far(prior, epoch):
    rng = np.random.default_rng(0)
    matrices = random_matrices(rng, 3, 2, prior=prior) | {"control": rng.normal(size=(3, 1))}
    y, u = with_gaps(rng, (15, 2)), rng.normal(size=(15, 1))
    estimate = gk.smooth_fixed_point(gk.StateSpace(**matrices), y, epoch, u=u, covariance=True)
    for row, stop in enumerate(range(epoch + 1, 16)):
        cut = dense(matrices, y[:stop], u[:stop])
        np.testing.assert_allclose(estimate.state[row], cut.state[epoch], rtol=1e-8)
        np.testing.assert_allclose(estimate.covariance[row], cut.covariance[epoch], rtol=1e-8, atol=1e-12)


def test_terms_in_a_batch_run_from_the_filter_to_the_smoother():
    rng = np.random.default_rng(1)
    model, y = (
        gk.Kinematic(1, 0.1) + gk.GaussMarkov(1, 0.2) + gk.WhiteNoise([1, 2]),
        rng.normal(size=(3, 40, 2)),
    )
    t = np.cumsum(rng.uniform(0.5, 2, 40))
    estimate = gk.smooth_fixed_point(model, y, 10, t=t)
    for row, expected in ((0, gk.filter(model, y, t=t)), (-1, gk.smooth(model, y, t=t))):
        for name in ("state", "std", "displacement", "displacement_std"):
            np.testing.assert_allclose(
                getattr(estimate, name)[:, row], getattr(expected, name)[:, 10], rtol=1e-8
            )
    with pytest.raises(ValueError, match="no epoch 40"):
        gk.smooth_fixed_point(model, y, 40, t=t)
