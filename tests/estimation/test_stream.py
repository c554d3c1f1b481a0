import copy
import json
from pathlib import Path

import numpy as np
import pytest

import geokalman as gk
from geokalman._sealed import write_sealed
from geokalman.estimation.stream_state import STREAM_FORMAT
from tests.reference.kalman import random_matrices

EPOCHS = 120
FIELDS = ("state", "std", "innovation", "innovation_std", "rejected", "displacement", "displacement_std")
TERMS = gk.Kinematic(1, 0.01) + gk.GaussMarkov([1.0, 0.5], 0.1) + gk.WhiteNoise(1.0)
START = np.datetime64("2024-03-01T00:00", "ns")


def case(name):
    """A model, observations, the arguments along the epochs, and the options."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(EPOCHS, 2))
    y[rng.random(y.shape) < 0.1] = np.nan
    t = np.cumsum(rng.choice([0.2, 0.2, 0.2, 1.0], EPOCHS))
    if name == "terms":
        y[:40, 1] = np.nan  # one channel leaves the start-up long before the other
        return TERMS, y, {"t": t, "relative_std": rng.uniform(1, 2, y.shape)}, {}
    if name == "gated":
        y[50] += 30
        y[70:, 0] += 40
        return (
            TERMS,
            y,
            {"t": START + (t * 1000).round().astype("m8[ms]")},
            {"gate": 4, "adapt": "measurement"},
        )
    if name == "regression":
        model = (
            gk.Constant()
            + gk.Static()
            + gk.Step(10.0)
            + gk.Harmonic(7, 0.01)
            + gk.Flicker(1, band=(0.2, 9))
            + gk.WhiteNoise(1)
        )
        return model, y[:, 0], {"t": t, "u": rng.normal(size=EPOCHS)}, {}
    if name == "arima":
        return gk.Arima((1, 1, 1), ar=[0.5], ma=[0.3], sigma=1.0), y[:, 0], {}, {}
    matrices = random_matrices(rng, 3, 2) | {
        "control": rng.normal(size=(3, 1)),
        "initial_covariance": 1e9 * np.eye(3),
    }
    return gk.StateSpace(**matrices), y, {"u": rng.normal(size=(EPOCHS, 1))}, {}


def assert_joined(parts, whole):
    determined = np.isfinite(whole.std).all(axis=1)
    for name in FIELDS:
        if (expected := getattr(whole, name)) is not None:
            joined = np.concatenate([getattr(part, name) for part in parts])
            np.testing.assert_allclose(
                joined[determined], expected[determined], rtol=1e-7, atol=1e-8, err_msg=name
            )
    np.testing.assert_array_equal(
        np.isfinite(np.concatenate([part.std for part in parts])), np.isfinite(whole.std)
    )
    assert sum(part.log_likelihood for part in parts) == pytest.approx(whole.log_likelihood, rel=1e-8)


@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize("name", ["terms", "gated", "regression", "arima", "matrices"])
def test_any_chunking_and_any_restart_equal_the_whole_series(name, lag, tmp_path):
    model, y, along, options = case(name)
    whole = gk.smooth(model, y, lag=lag, **along, **options)
    for seed, largest in enumerate([1, 4, 60]):
        rng, stream, parts, at = np.random.default_rng(seed), gk.Stream(model, lag=lag, **options), [], 0
        while at < EPOCHS:
            chunk = slice(at, at := at + rng.integers(1, largest + 1))
            parts.append(stream.update(y[chunk], **{key: value[chunk] for key, value in along.items()}))
            if rng.random() < 0.02 * largest or at < 4:
                stream.save(tmp_path / "state")
                stream = gk.Stream.load(tmp_path / "state")
        assert_joined([*parts, stream.pending()], whole)
        assert stream.epochs == EPOCHS


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("clock", ["none", "seconds", "datetimes"])
def test_single_epochs_take_the_quick_way_to_the_same_result(clock, channels):
    model, y = (
        gk.RandomWalk(0.1) + gk.WhiteNoise(1.0),
        np.random.default_rng(1).normal(size=(EPOCHS, channels)),
    )
    y[60], y[70], y[90:] = np.nan, 50, y[90:] + 20
    y = y[:, 0] if channels == 1 else y
    t = {
        "none": None,
        "seconds": 1e5 + 0.2 * np.arange(EPOCHS),
        "datetimes": START + np.arange(EPOCHS) * np.timedelta64(200, "ms"),
    }[clock]
    stream, parts, steps = gk.Stream(model, gate=4), [], []
    for k in range(EPOCHS):
        parts.append(stream.update(y[k : k + 1] if k == 0 else y[k], t=None if t is None else t[k]))
        steps += stream.steps
    assert stream._quick
    assert_joined(parts, gk.filter(model, y, t=t, gate=4))
    assert [(step.channel, step.epoch) for step in steps] == [(channel, 90) for channel in range(channels)]
    assert all(abs(step.size - 20) < 4 * step.std for step in steps)
    assert clock != "datetimes" or steps[0].time == t[90]
    twin = copy.deepcopy(stream)
    np.testing.assert_allclose(twin.update(y[-1]).state, stream.update(y[-1]).state)


def test_the_state_does_not_grow(tmp_path):
    stream, y, sizes = gk.Stream(TERMS, lag=3, gate=2), np.random.default_rng(2).normal(size=(300, 2)) * 3, []
    for _ in range(5):
        stream.update(y)
        stream.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert max(sizes) < min(1.2 * sizes[0], 4000)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        ({"y": [[0.0, 0.0]], "t": [1.0]}, "backward"),
        ({"y": [[0.0, np.inf]], "t": [9.0]}, "infinite"),
        ({"y": np.zeros((2, 3)), "t": [9.0, 10.0]}, "3 channel"),
        ({"y": [[0.0, 0.0]], "t": [START]}, "datetimes in every update"),
        ({"y": [[0.0, 0.0]], "t": [9.0], "u": [1.0]}, "u must be given in every update"),
    ],
)
def test_a_refused_update_leaves_the_stream_as_it_was(update, message):
    stream = gk.Stream(TERMS)
    stream.update(np.ones((5, 2)), t=np.arange(5.0))
    before = stream._state.to_json()
    with pytest.raises(gk.GeokalmanError, match=message):
        stream.update(**update)
    assert stream._state.to_json() == before


@pytest.mark.parametrize("term", [gk.Dynamic(5.0), gk.Flicker(1.0)])
def test_terms_that_need_the_whole_record_are_refused(term):
    with pytest.raises(ValueError, match=type(term).__name__):
        gk.Stream(gk.Constant() + term + gk.WhiteNoise(1.0))


def test_a_damaged_or_newer_state_is_refused(tmp_path):
    path, stream = tmp_path / "state", gk.Stream(TERMS)
    stream.update(np.arange(10.0).reshape(5, 2))
    stream.save(path)
    text = path.read_text()
    for damaged, message in [
        (text[: len(text) // 2], "damaged"),
        (text.replace('"done": 5', '"done": 6'), "checksum"),
        (text.replace('"format_version": 1', '"format_version": 2'), "newer"),
        ("[]", "is no"),
    ]:
        path.write_text(damaged)
        with pytest.raises(gk.GeokalmanError, match=message):
            gk.Stream.load(path)
    content = json.loads(text)["content"]
    content["filter"]["state"] = {"shape": [1], "numbers": [0.0]}
    write_sealed(path, STREAM_FORMAT, 1, content)
    with pytest.raises(gk.GeokalmanError, match="damaged"):
        gk.Stream.load(path)


def test_a_state_of_format_version_1_opens_and_goes_on():
    model, y, along, options = case("terms")
    whole = gk.smooth(model, y, lag=3, gate=4, **along, **options)
    stream = gk.Stream.load(Path(__file__).parents[1] / "stored" / "stream_v1.json")  # saved after 30 epochs
    rest = stream.update(y[30:], **{key: value[30:] for key, value in along.items()})
    np.testing.assert_allclose(rest.state[20:], whole.state[47:-3], rtol=1e-7)
    np.testing.assert_allclose(rest.std, whole.std[27:-3], rtol=1e-7)
