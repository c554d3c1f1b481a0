"""One epoch of a 2-state model: `Stream.update` beside filterpy's predict and update."""

import numpy as np
import pytest

import geokalman as gk
from benchmarks.test_smoothing import observations, velocity_model

MATRICES, Y = velocity_model(5), observations(5000, 1, gaps=0)[:, 0].tolist()


def with_geokalman():
    stream = gk.Stream(gk.StateSpace(**MATRICES))
    return [stream.update(value) for value in Y][-1].state[0]


def with_filterpy():
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(2, 1)
    peer.F, peer.H, peer.Q, peer.R, peer.P = MATRICES.values()
    for value in Y:
        peer.predict()
        peer.update(value)
    return peer.x[:, 0]


@pytest.mark.parametrize("feed", [with_geokalman, with_filterpy])
def test_single_epochs(benchmark, feed):
    benchmark.group, benchmark.name = "5,000 single epochs", feed.__name__.removeprefix("with_")
    state = benchmark.pedantic(feed, rounds=10, warmup_rounds=1)
    np.testing.assert_allclose(state, gk.filter(gk.StateSpace(**MATRICES), Y).state[-1], rtol=1e-9)
