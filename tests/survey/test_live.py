import json

import numpy as np
import pytest

from geokalman.survey import live
from geokalman.survey.cycles import count_cycles
from tests.reference.site import REFERENCES, jump, simulate_site


def baseline_of(site, references=REFERENCES, cycles=48):
    early = site.shots.select(site.shots.time < site.shots.time[0] + np.timedelta64(60 * cycles - 20, "m"))
    assert count_cycles(early) == cycles
    return json.loads(json.dumps(live.make_baseline(early, references), allow_nan=False))


@pytest.mark.parametrize("faces", [1, 2])
def test_results_do_not_depend_on_the_chunks(faces):
    site = simulate_site(1, 90, faces=faces, missing=0.1)
    baseline, shots = baseline_of(site), site.shots
    whole = live.displacements(baseline, shots.select(slice(live.complete_shots(baseline, shots))))
    parts, done = [], 0
    for arrived in [*np.sort(np.random.default_rng(0).integers(0, len(shots), 150)), len(shots)]:
        count = live.complete_shots(baseline, shots.select(slice(done, arrived)))
        parts.append(live.displacements(baseline, shots.select(slice(done, done + count))))
        done += count
    assert len(whole.time) in (89, 90)
    for name in ("time", "displacement", "std", "corrections", "rejected_reference", "disputed"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name)
        )


def test_a_cycle_is_complete_when_it_is_full_or_the_robot_pauses():
    site = simulate_site(2, 50)
    baseline, shots = baseline_of(site), site.shots
    assert live.complete_shots(baseline, shots.select(slice(14))) == 14
    assert live.complete_shots(baseline, shots.select(slice(13))) == 7
    assert (
        live.complete_shots(baseline, shots.select(slice(13)), shots.time[12] + np.timedelta64(30, "m")) == 13
    )


@pytest.mark.parametrize("references", [REFERENCES, REFERENCES[:2], REFERENCES[:1], []])
def test_errors_are_as_large_as_promised(references):
    ratios = []
    for seed in range(5):
        site = simulate_site(seed, moves={"G3": jump()}, gross=0)
        found = live.displacements(baseline_of(site, references), site.shots)
        order = [site.names.index(name) for name in found.targets]
        ratios.append(((found.displacement - site.truth[:, order]) / found.std)[:, 3:])
    assert 0.75 < np.std(ratios) < 1.15


def test_a_reference_that_jumps_is_outvoted_and_shows_its_own_movement():
    site = simulate_site(3, moves={"R2": jump(size=(0.01, 0.01, 0.01))}, gross=0)
    found = live.displacements(baseline_of(site), site.shots)
    assert found.rejected_reference[200:, 1].all()
    np.testing.assert_allclose(found.displacement[200:, 1].mean(axis=0), 0.01, atol=5e-4)
    assert np.abs(found.displacement[200:, 3:].mean(axis=0)).max() < 5e-4
