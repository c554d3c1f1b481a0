"""What real records hold besides clean cycles: robots, repeats, changed equipment and late jumps."""

from dataclasses import replace

import numpy as np
import pytest

import geokalman as gk
from geokalman.errors import InputError
from tests.reference.site import (
    START,
    columns,
    errors,
    jump,
    moved,
    ramp,
    scattered_homes,
    simulate_pillar,
    two_robots,
    with_repeats,
    write_shots,
)

REFERENCES = ["R1", "R2", "R3", "R4"]
HOMES = scattered_homes(5, targets=3)


def survey(shots, **options):
    return gk.run_survey(shots, **{"reference": REFERENCES} | options)


def cycle_of(shots):
    return (shots.time - START) // np.timedelta64(1, "h")


@pytest.mark.parametrize("by", ["name", "coordinates"])
def test_two_robots_have_their_own_corrections(tmp_path, by):
    shots = two_robots(60, moves={"M1": jump(60, 30)})
    further = {
        "Station Easting [m]": 900.0 * (shots.station == "B"),
        "Station Northing [m]": np.full(len(shots), 5),
    }
    path = write_shots(
        tmp_path / "two.csv", shots, **({"station": shots.station} if by == "name" else further)
    )
    result = survey(path)
    assert moved(result) == ["M1@B" if by == "name" else "M1@900.0/5.0"]
    assert len(result.summary["stations"]) == len(set(result.table["station"])) == 2
    assert "Plan" in result.save(tmp_path / "out")[-2].read_text()


def test_a_new_name_on_the_same_pillar_is_a_new_setup():
    site = simulate_pillar(HOMES, cycles=60, turn=2.0 * (np.arange(60) >= 30), moves={"M1": jump(60, 30)})
    result = survey(replace(site.shots, station=np.where(cycle_of(site.shots) < 30, "old", "new")))
    assert (list(result.summary["stations"]), moved(result)) == (["old"], ["M1"])


def test_repeated_shots_stay_in_their_cycle():
    result = survey(with_repeats(simulate_pillar(HOMES, cycles=60).shots))
    assert result.summary["input"]["cycles"] == 60
    assert "missing" not in result.table["flag"]


def test_one_stray_shot_does_not_join_the_datum_and_far_neighbours_are_corrected_alike():
    far = np.array([1500.0, 900, -70])
    homes = {"R1": np.array([8.0, 21, -2]), "A": far, "B": far + 3}
    site = simulate_pillar(homes, cycles=60, gross=0, moves=dict.fromkeys("AB", ramp(60, [9, 0, 0])))
    stray = np.flatnonzero(site.shots.target == "A")[20]
    names = site.shots.target.astype("U8")
    names[stray] = "Typo"
    result = gk.run_survey(replace(site.shots, target=names))
    without = gk.run_survey(site.shots.select(np.arange(len(names)) != stray))
    assert result.summary["datum"]["held_by"] == ["R1"]
    np.testing.assert_allclose(columns(result, site, "m"), columns(without, site, "m"), atol=5e-3)
    assert "The refraction is not corrected for A, B" in str(result)


@pytest.mark.parametrize("in_distance", [-1, 0, 1], ids=["not applied", "applied", "corrected"])
def test_a_prism_constant_is_applied_once(in_distance):
    site = simulate_pillar(HOMES, cycles=60)
    constant = 0.0175 * ((site.shots.target == "M1") & (cycle_of(site.shots) >= 30))
    result = survey(
        replace(site.shots, prism_constant=constant, distance=site.shots.distance + in_distance * constant)
    )
    assert not moved(result)
    assert errors(result, site).max() < 1e-3


def test_reflector_and_instrument_heights_are_applied():
    site = simulate_pillar(
        HOMES, cycles=60, shift=jump(60, 40, (0, 0, 0.25)), moves={"M1": jump(60, 20, (0, 0, 0.1))}
    )
    cycle = cycle_of(site.shots)
    reflector = 0.1 + 0.1 * ((site.shots.target == "M1") & (cycle >= 20))
    result = survey(
        replace(site.shots, reflector_height=reflector, instrument_height=1.5 + 0.25 * (cycle >= 40))
    )
    assert np.abs(columns(result, site, "m")).max() < 1e-3
    assert not result.summary["stations"]["station"]["moved"]


@pytest.mark.parametrize(
    ("names", "size"), [(["M1", "M2", "M3"], 0.49), (["M1", "M2"], 0.008), (["M2"], 0.49)]
)
def test_a_jump_in_the_last_cycle_leads_the_headline(names, size):
    site = simulate_pillar(
        HOMES, cycles=60, moves=dict.fromkeys(names, jump(60, 59, (0.6 * size, 0, -0.8 * size)))
    )
    summary = survey(site.shots).summary
    assert summary["verdict"]["text"].startswith("Unconfirmed: M")
    assert ("together" in summary["verdict"]["text"]) == (len(names) > 1)
    assert summary["verdict"]["state"] == "inconclusive"
    sizes = [summary["movement"][name]["unconfirmed_jump_m"] for name in names]
    assert sizes == pytest.approx([size] * len(names), abs=2e-3)


def events(tmp_path, *rows):
    lines = [f"{START + np.timedelta64(60 * cycle - 20, 'm')}Z,changed,{target}" for cycle, target in rows]
    (tmp_path / "events.csv").write_text("\n".join(["time,event,target", *lines, ""]))
    return tmp_path / "events.csv"


def test_a_swapped_prism_is_no_movement_and_hides_no_creep(tmp_path):
    creep = ramp(120, [0.01, 0, 0])
    site = simulate_pillar(HOMES, cycles=120, moves={"M1": creep + 3 * jump(120, 70), "R2": jump(120, 40)})
    result = survey(site.shots, events=events(tmp_path, (70, "M1"), (40, "R2"), (50, "M9")))
    assert moved(result) == ["M1"]
    np.testing.assert_allclose(columns(result, site, "m")[:, 4], creep, atol=1e-3)
    sizes = {step["target"]: step["size_m"] for step in result.summary["steps"] if step["event"]}
    assert sizes == pytest.approx({"M1": 0.015, "R2": 0.005}, abs=1e-3)
    assert "got no offset" in str(result)


@pytest.mark.parametrize("order", ["acknowledged", "new zero"])
def test_an_order_to_a_monitor_hides_no_step(tmp_path, order):
    site, path = (
        simulate_pillar(HOMES, cycles=120, moves={"M1": 3 * jump(120, 70)}),
        events(tmp_path, (70, "M1")),
    )
    path.write_text(path.read_text().replace("changed", order))
    assert moved(survey(site.shots, events=path)) == ["M1"]


@pytest.mark.parametrize("count", [1, 4])
def test_a_new_instrument_is_no_movement(tmp_path, count):
    site = simulate_pillar(HOMES, cycles=120, shift=jump(120, 60), turn=1.0 * (np.arange(120) >= 60))
    shots = replace(site.shots, distance=site.shots.distance + 0.002 * (cycle_of(site.shots) >= 60))
    result = survey(shots, reference=REFERENCES[:count], events=events(tmp_path, (60, "")))
    assert not moved(result)
    assert errors(result, site).max() < 1e-3


def test_the_neighbouring_cycles_settle_a_dispute_of_two_references():
    site = simulate_pillar(HOMES, cycles=60, gross=0)
    blunder = 3e-4 * ((site.shots.target == "R1") & (cycle_of(site.shots) == 30))
    result = survey(
        replace(site.shots, direction=site.shots.direction + blunder), reference="R1,R2", method="l1+l2"
    )
    assert errors(result, site)[30, 4:].max() < 3e-3


def test_a_failing_slope_has_its_last_speed_and_a_creep_that_begins_does_not_accelerate():
    left = (245 - np.arange(240)[:, None]) / 24
    failing = 0.02 * np.log(left[0] / left) * [0.6, 0, -0.8]
    begins = np.maximum(np.arange(240)[:, None] - 210, 0) * [4e-4, 0, 0]
    site = simulate_pillar(HOMES, moves={"M1": failing, "M2": begins, "M3": ramp(240, [0, 0.01, 0])})
    result = survey(site.shots)
    assert "Accelerating: M1." in result.summary["verdict"]["text"]
    speeds = 86400 * columns(result, site, "velocity_m_per_s")
    assert np.linalg.norm(speeds[-1, 4]) == pytest.approx(0.02 / left[-1, 0], rel=0.05)
    np.testing.assert_allclose(speeds[:, 6], [[0, 0.001, 0]] * 240, atol=2e-4)


def test_site_coordinates_and_the_axes_of_a_structure(tmp_path):
    site, origin = (
        simulate_pillar(HOMES, cycles=60, moves={"M1": jump(60, 30, (0, 0.01, 0))}),
        [5000, 9000, 300],
    )
    given = {
        name: origin + place[[1, 0, 2]] * [1, -1, 1] for name, place in HOMES.items()
    }  # north becomes east
    rows = "".join(f"{name},{','.join(map(str, given[name]))}\n" for name in REFERENCES)
    path = tmp_path / "points.csv"
    path.write_text("target,east_m,north_m,up_m\n" + rows)
    found = survey(site.shots, coordinates=path, structure_azimuth=np.pi).summary["movement"]["M1"]
    assert found["position_m"] == pytest.approx(given["M1"], abs=5e-3)
    assert [found[f"{a}_m"] for a in ("east", "north", "along", "across")] == pytest.approx(
        [0.01, 0, 0, -0.01], abs=5e-4
    )
    by_azimuth = survey(site.shots, azimuth=np.arctan2(*HOMES["R1"][:2]) + np.pi / 2).summary["movement"][
        "M1"
    ]
    assert by_azimuth["east_m"] == pytest.approx(found["east_m"], abs=1e-5)
    path.write_text("target,north_m,east_m,up_m\n" + rows)
    with pytest.raises(InputError, match="swapped"):
        survey(site.shots, coordinates=path)


def test_the_stray_shot_on_a_real_glacier(shared):
    result = gk.run_survey(shared / "total-station/CG09-D4.GSI.gz", year=2009)
    heights = result.table["up_m"][result.table["target"] == "111"]
    assert -0.4 < np.nanmin(heights) < np.nanmax(heights) < 0.6
