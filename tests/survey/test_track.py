from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import geokalman as gk
from geokalman.cli.main import app
from tests.reference.site import START, polar, simulate_site, simulate_track, write_shots


def columns(result, suffix):
    return np.stack([result.table[f"{axis}_{suffix}"] for axis in ("east", "north", "up")], axis=-1)


@pytest.mark.parametrize("lag", [0, None])
@pytest.mark.parametrize("method", ["extended", "unscented", "linear"])
def test_the_bands_hold_a_trajectory_across_the_seam(method, lag):
    inside, inside_velocity = [], []
    for seed in range(3):
        shots, positions, velocities = simulate_track(seed)
        assert np.abs(np.diff(shots.direction)).max() > 6
        result = gk.run_track(shots, method=method, lag=lag)
        error = columns(result, "m") - positions
        assert np.sqrt(np.mean(error**2)) < 2.2e-3
        inside.append(np.abs(error) < 1.96 * columns(result, "std_m"))
        error = columns(result, "velocity_m_per_s") - velocities
        inside_velocity.append(np.abs(error) < 1.96 * columns(result, "velocity_std_m_per_s"))
        assert not result.summary["warnings"]
    assert 0.92 < np.mean(inside) < 0.99
    assert np.mean(inside_velocity) > 0.92


@pytest.mark.parametrize("method", ["extended", "linear"])
def test_a_delay_is_taken_out(method):
    shots, positions, _ = simulate_track(0, delay=0.1)
    ignored, known = (columns(gk.run_track(shots, method=method, delay=d), "m") - positions for d in (0, 0.1))
    assert np.std(known) < 2e-3 < 0.015 < np.std(ignored)


def test_blunders_gaps_and_missing_distances_are_survived():
    shots, positions, _ = simulate_track(1)
    distance = shots.distance.copy()
    distance[[50, 200]] += 0.3
    distance[[0, 100, 101, 102]] = 0.0
    kept = (np.arange(400) < 300) | (np.arange(400) > 330)
    result = gk.run_track(replace(shots, distance=distance).select(kept))
    assert np.flatnonzero(result.table["flag"] == "rejected").tolist() == [49, 199]
    assert (np.abs(columns(result, "m") - positions[kept][1:]) < 5 * columns(result, "std_m")).all()


@pytest.mark.parametrize(
    ("q", "std", "trusted"), [(1e-5, 7.6035e-3, True), (0, 2.817e-3, False), (10, 1e-2, True)]
)
def test_the_papers_linear_model(q, std, trusted):
    seconds = np.arange(48)
    north = 0.02 * seconds + 0.08 * np.sin(seconds / 8)  # a hand does not keep its pace
    readings = polar(np.stack([0 * north + 5, north, 0 * north], axis=1))
    shots = gk.Shots(
        target=np.full(48, "prism"),
        time=START + seconds.astype("timedelta64[s]"),
        **dict(zip(("direction", "zenith", "distance"), readings.T, strict=True)),
    )
    result = gk.run_track(shots, method="linear", q=q, lag=0)
    assert result.table["north_std_m"][-1] == pytest.approx(std, rel=2e-3)
    assert ("cannot be trusted" not in result.summary["verdict"]["text"]) == trusted


@pytest.mark.parametrize("count", [2, 5, 12])
def test_a_few_shots_are_followed(count):
    shots, positions, _ = simulate_track(0, count)
    np.testing.assert_allclose(columns(gk.run_track(shots), "m"), positions, atol=0.012)


def test_several_targets_are_refused():
    with pytest.raises(ValueError, match="--target"):
        gk.run_track(simulate_site(0, 5).shots)


def test_the_command_compares_the_filters(tmp_path):
    path = write_shots(tmp_path / "prism.csv", simulate_track(0, 100, delay=0.05)[0])
    line = ["track", str(path), "--compare", "--delay", "50ms", "-o", str(tmp_path / "out")]
    done = CliRunner().invoke(app, line, catch_exceptions=False)
    assert all(word in done.output for word in ("The prism moved", "unscented", "linear", "report.html"))


def test_the_laboratory_track(shared):
    result = gk.run_track(shared / "total-station/lab_tracking.txt")
    assert result.summary["movement"]["largest_displacement_m"] == pytest.approx(7.95, abs=0.05)
    assert 0.5 < result.summary["tests"]["mean_square"] < 1.5


def test_a_timing_error_follows_the_velocity_and_an_offset_leaves_it_alone(tmp_path):
    text = '[[influence]]\nname = "clock"\nradius = "10ms"\npersistent = true\n'
    (tmp_path / "budget.toml").write_text(text + '[[influence]]\nname = "pole"\nradius = "2mm"\non = "up"\n')
    shots, _, velocities = simulate_track(0, 100)
    result = gk.run_track(shots, influences=tmp_path / "budget.toml")
    np.testing.assert_allclose(
        columns(result, "radius_m"), 0.01 * np.abs(velocities) + [0, 0, 2e-3], atol=4e-4
    )
    assert result.summary["imprecision"]["largest_radius_shares"]["up velocity (per second)"]["pole"] < 1e-5
    assert "Imprecision" in result.save(tmp_path / "out")[-2].read_text()


def test_the_radius_is_printed_and_can_leave_a_movement_undecided(tmp_path):
    (tmp_path / "budget.toml").write_text('[[influence]]\nname = "drift"\nradius = "100m/s"\n')
    result = gk.run_track(simulate_track(0)[0], influences=tmp_path / "budget.toml")
    assert result.summary["verdict"]["text"].startswith("Undecided: systematic errors can explain")
    assert "The influences add a radius of up to east" in str(result)
