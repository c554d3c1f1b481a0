"""Ragged batches equal a loop over their series; memory-mapped and Dask arrays equal the array in memory."""

import errno
import os
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest

import geokalman as gk
from geokalman._files import locked
from geokalman.estimation.execution import parts

BY_EPOCH = (
    "state",
    "std",
    "covariance",
    "innovation",
    "innovation_std",
    "displacement",
    "displacement_std",
    "rejected",
)
MODEL = gk.RandomWalk(0.3) + gk.WhiteNoise(1.0)
OPEN = gk.RandomWalk() + gk.WhiteNoise()
LENGTHS = (70, 1, 120, 45)


def walks(*shape, seed=0, gaps=0.05):
    rng = np.random.default_rng(seed)
    y = 0.3 * rng.normal(size=shape).cumsum(axis=len(shape) // 3) + rng.normal(size=shape)
    return np.where(rng.random(shape) < gaps, np.nan, y)


def times(*shape, seed=0):
    return np.random.default_rng(seed).uniform(0.5, 2, shape).cumsum(axis=-1)


def mapped(folder, array):
    np.save(folder / "y.npy", array)
    return np.load(folder / "y.npy", mmap_mode="r")


def assert_same(found, expected, index=None):
    for name in (*BY_EPOCH, "log_likelihood", "failed", "_chi_square"):
        value, wanted = getattr(found, name), getattr(expected, name)
        if wanted is None:
            assert value is None, name
        else:
            value = np.asarray(value if index is None else value[index])
            np.testing.assert_allclose(value, wanted, rtol=1e-9, atol=1e-11, err_msg=name, strict=True)
    assert found.state_names == expected.state_names


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "_VALUES_IN_A_PART", 1000)


@pytest.fixture(params=["memory-mapped", "dask"])
def large(request, tmp_path):
    return lambda y: (
        mapped(tmp_path, y) if request.param == "memory-mapped" else da.from_array(y, (8, -1, -1))
    )


@pytest.mark.parametrize("channels", [(), (2,)])
@pytest.mark.parametrize("estimator", [gk.filter, gk.smooth])
def test_a_list_of_unequal_arrays_equals_a_loop(estimator, channels):
    y, t = [walks(n, *channels, seed=n) for n in LENGTHS], [times(n, seed=n) for n in LENGTHS]
    sigmas = np.array([[0.1], [0.2], [0.3], [0.4]])
    options = {"gate": 2, "covariance": True}
    found = estimator(gk.RandomWalk(sigmas) + gk.WhiteNoise(1.0), y, t=t, **options)
    for i in range(len(y)):
        assert_same(
            found, estimator(gk.RandomWalk(sigmas[i, 0]) + gk.WhiteNoise(1.0), y[i], t=t[i], **options), i
        )
    assert_same(
        pickle.loads(pickle.dumps(found)),
        estimator(gk.RandomWalk(0.1) + gk.WhiteNoise(1.0), y[0], t=t[0], **options),
        0,
    )
    assert "4 series" in repr(found)


def test_ragged_forces_weights_and_datetimes():
    model = MODEL + gk.Static()
    y, u, scale = ([make(n, seed=n + k) for n in (40, 60)] for k, make in enumerate((walks, times, times)))
    t = [np.datetime64("2024-01-01") + np.arange(n) * np.timedelta64(n, "s") for n in (40, 60)]
    found = gk.smooth(model, y, t=t, u=u, relative_std=scale, lag=3)
    for i in range(2):
        assert_same(found, gk.smooth(model, y[i], t=t[i], u=u[i], relative_std=scale[i], lag=3), i)


def test_equal_lengths_are_one_array_unless_that_is_ruled_out():
    y, t = [walks(30, seed=k) for k in range(3)], [times(30, seed=k) for k in range(3)]
    assert gk.filter(MODEL, y).state.shape == (3, 30)
    assert_same(gk.filter(MODEL, gk.Ragged(y)), gk.filter(MODEL, y[1]), 1)
    assert_same(gk.filter(MODEL, y, t=t), gk.filter(MODEL, y[1], t=t[1]), 1)
    with pytest.raises(ValueError, match="not one array"):
        gk.forecast(MODEL, gk.Ragged(y), 2)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([[1.0, 2.0], [3.0]], {}, "rectangular"),
        (gk.Ragged([]), {}, "empty"),
        ([np.ones(3), np.ones(0)], {}, "Series 1: y is empty"),
        ([np.ones(3), np.ones((4, 2))], {}, "Series 1: it has the shape"),
        ([np.ones(3), np.ones(2)], {"t": [0.0, 1.0]}, "t must be a list of 2 arrays"),
        ([np.ones(3), np.ones(2)], {"t": [np.arange(3), np.arange(3)]}, "Series 1: t has the shape"),
        ([np.ones(3), np.array([1, np.inf])], {}, "Series 1: y has an infinite value at index 1"),
        ([np.ones(3), np.ones(2)], {"out": "unused"}, "one NumPy array"),
    ],
)
def test_bad_ragged_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        gk.filter(MODEL, y, **options)


def test_a_ragged_fit_equals_a_loop_and_names_what_it_cannot_fit():
    y, t = [walks(n, seed=n) for n in LENGTHS], [times(n, seed=n) for n in LENGTHS]
    with pytest.warns(gk.GeokalmanWarning, match=r"1 of 4 series \(1\)"):
        fit = gk.fit(OPEN, y, t=t)
    with pytest.warns(gk.GeokalmanWarning, match=r"1 of 4 series \(1\)"):
        estimate = gk.smooth(fit.model, y, t=t)
    assert estimate.failed.tolist() == [False, True, False, False]
    for i in (0, 2, 3):
        alone = gk.fit(OPEN, y[i], t=t[i])
        for key, value in alone.parameters.items():
            assert fit.parameters[key][i, 0] == pytest.approx(value, rel=1e-6)
        assert estimate.log_likelihood[i] == pytest.approx(alone.log_likelihood)
        assert fit.rejected[i].shape == y[i].shape
    with pytest.raises(ValueError, match="Series 0: The series is too short"):
        gk.fit(OPEN, [np.arange(3.0), np.arange(4.0)])


@pytest.mark.parametrize("gaps", [0, 0.05], ids=["shared covariances", "gaps"])
@pytest.mark.parametrize("estimator", [gk.filter, gk.smooth])
def test_a_large_array_equals_one_in_memory(large, estimator, gaps):
    y = walks(21, 50, 2, gaps=gaps).astype(np.float32)
    assert_same(estimator(MODEL, large(y), covariance=True), estimator(MODEL, y, covariance=True))


def test_a_large_array_with_all_that_varies_by_series(large):
    y, t = walks(21, 50, 2), times(21, 50)
    model = gk.RandomWalk(np.linspace(0.1, 1, 42).reshape(21, 2)) + gk.Static() + gk.WhiteNoise([1.0, 2.0])
    options = {"t": t, "u": walks(21, 50, 1, seed=1, gaps=0), "relative_std": times(21, 50, 2), "gate": 1.5}
    expected = gk.smooth(model, y, **options)
    assert expected.rejected.any()
    assert_same(gk.smooth(model, large(y), **options), expected)


def test_a_large_array_under_a_coupled_state_space(large):
    y = walks(21, 50, 2)
    model = gk.StateSpace(
        transition=np.eye(2),
        design=[[1, 0.5], [0, 1]],
        process_noise=np.linspace(0.1, 1, 21)[:, None, None, None] * np.eye(2),
        measurement_noise=[[1, 0.3], [0.3, 1]],
        initial_state=walks(21, 2, gaps=0),
        initial_covariance=np.eye(2),
    )
    assert_same(gk.smooth(model, large(y)), gk.smooth(model, y))


def test_a_large_fit_equals_one_in_memory(large):
    y, t = walks(18, 80, 1), times(80)
    y[11] = np.nan
    with pytest.warns(gk.GeokalmanWarning, match=r"1 of 18 series \(11\)"):
        found = gk.fit(OPEN, large(y), t=t)
    with pytest.warns(gk.GeokalmanWarning):
        expected = gk.fit(OPEN, y, t=t)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-7)
    for key, value in expected.parameters.items():
        np.testing.assert_allclose(found.model._parameters()[key], value, rtol=1e-3, atol=1e-4, strict=True)


def test_arima_outliers_keep_their_place(large):
    y = walks(18, 80, 1, gaps=0)
    y[13, 40] += 30
    assert gk.fit(gk.Arima((0, 1, 1), outliers=8), large(y)).rejected.nonzero() == (13, 40, 0)
    with pytest.raises(ValueError, match="needs the ARIMA order"):
        gk.fit(gk.Arima(), large(y))


def test_failures_and_errors_name_the_series_in_the_whole_batch(large):
    y = walks(21, 50, 2)
    sigmas = np.where(np.arange(21) == 17, 0.0, 1.0)[:, None]
    with pytest.warns(gk.GeokalmanWarning, match=r"1 of 21 series \(17\)"):
        state = np.asarray(gk.filter(gk.Constant() + gk.WhiteNoise(sigmas), large(y)).state)
    assert np.isnan(state).any(axis=(1, 2)).nonzero() == (17,)
    y[9, 3, 1] = np.inf
    with pytest.raises(ValueError, match=r"series 8 to 15.*\(1, 3, 1\)"):
        np.asarray(gk.filter(MODEL, large(y)).state)
    with pytest.raises(ValueError, match="values for 21 series, but y has 20"):
        gk.filter(gk.WhiteNoise(sigmas), large(y[:20]))


def test_dask_reads_nothing_until_asked_and_takes_any_chunks():
    y, t, reads = walks(12, 50, 2), times(12, 50), []

    def read(block):
        reads.append(block.shape)
        return block

    lazy = da.from_array(y, (5, 20, 1)).map_blocks(read, meta=y[:0, :0, :0], name="read")
    found = gk.smooth(MODEL, lazy, t=da.from_array(t, (3, 7)))
    assert not reads
    assert_same(found, gk.smooth(MODEL, y, t=t))


@pytest.mark.parametrize("shape", [(60,), (60, 2), (21, 50, 2)], ids=str)
def test_out_keeps_the_results_as_npy_files(tmp_path, shape):
    y, model = walks(*shape), MODEL + gk.Harmonic(12.0, 0.1)
    gk.filter(model, y, covariance=True, out=tmp_path)
    found, expected = gk.smooth(model, y.tolist(), gate=2, out=tmp_path), gk.smooth(model, y, gate=2)
    assert_same(found, expected)
    names = {path.stem for path in tmp_path.iterdir()}
    assert names == {*BY_EPOCH, "log_likelihood", "failed"} - {"covariance"}
    for name in names:
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), getattr(found, name), strict=True)


def test_out_is_unharmed_by_a_second_process_a_full_disk_and_its_own_files(tmp_path, monkeypatch):
    y = walks(21, 50, 2)
    gk.filter(MODEL, y, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with locked(tmp_path), pytest.raises(gk.GeokalmanError, match="Another process"):
        gk.smooth(MODEL, y, out=tmp_path)
    with pytest.raises(ValueError, match="is an input"):
        gk.smooth(MODEL, np.load(tmp_path / "displacement.npy", mmap_mode="r"), out=tmp_path)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(gk.GeokalmanError, match="No space left"):
        gk.smooth(MODEL, y, out=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_neither_a_mapped_input_nor_its_results_are_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_VALUES_IN_A_PART", 16_000)
    y = mapped(tmp_path, walks(400, 2000, 1).astype(np.float32))
    gk.smooth(MODEL, y[:16])
    tracemalloc.start()
    estimate = gk.smooth(MODEL, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < estimate.state.nbytes / 2
    np.testing.assert_allclose(estimate.state[-1], gk.smooth(MODEL, np.array(y[-1])).state, atol=1e-11)
