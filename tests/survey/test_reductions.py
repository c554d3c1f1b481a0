from dataclasses import replace

import numpy as np
import pytest

import geokalman as gk
from geokalman.survey import geometry
from geokalman.survey.atmosphere import velocity_ppm
from geokalman.survey.record import make_record
from tests.reference.site import ARCSEC, START, simulate_site


@pytest.mark.parametrize(
    ("weather", "ppm"), [((12, 1013.25, 60), 0.003), ((20, 1000, 60), 11.548), ((30, 950, 80), 34.397)]
)
def test_the_velocity_correction_has_the_makers_values(weather, ppm):
    assert velocity_ppm(*weather) == pytest.approx(ppm, abs=1e-3)


def test_curvature_and_refraction_agree_with_an_instrument():
    east, north, up = geometry.coordinates(np.array([1.0, 104.7912 * np.pi / 200, 2494.1525 * (1 + 64.8e-6)]))
    assert np.hypot(east, north) == pytest.approx(2487.3217, abs=3e-4)
    assert up + 0.236 - 1.8494 == pytest.approx(-188.7364, abs=1e-4)


def test_the_jacobian_equals_finite_differences():
    reading, steps = np.array([4.0, 1.3, 120.0]), 1e-6 * np.eye(3)
    differences = geometry.flat_coordinates(reading + steps) - geometry.flat_coordinates(reading - steps)
    np.testing.assert_allclose(geometry.jacobian(reading), differences.T / 2e-6, atol=1e-6)


def test_two_faces_average_across_the_seam_and_one_face_stays_comparable():
    site = simulate_site(0, 60, faces=2, gross=0, missing=0.25)
    record = make_record(site.shots, [])
    assert len(record.changes) == 60
    np.testing.assert_allclose(record.face_errors[:, :2] / ARCSEC, [[12, 20]] * 7, atol=0.8)
    turned = record.changes[..., 0] - site.corrections[:, :1]
    assert np.nanstd(turned, axis=0).max() < 1.2 * ARCSEC


@pytest.mark.parametrize(
    ("order", "gap", "pause"),
    [("ABC", 10, 3600), ("ABC", 10, 0), ("ABCA", 10, 3600), ("AABBCC", 10, 0), ("ABCABC", 10, 3600),
     ("AB", 10, 600), ("A", 10, 0), ("ABCDE", 0, 900)],
)  # fmt: skip
def test_cycles_are_found_whatever_the_programme(order, gap, pause):
    seconds = np.arange(20)[:, None] * (pause + gap * len(order)) + gap * np.arange(len(order))
    shots = gk.Shots(
        target=np.tile(list(order), 20),
        time=START + seconds.ravel().astype("timedelta64[s]"),
        direction=np.tile([ord(name) / 20 for name in order], 20),
        zenith=np.full(seconds.size, 1.5),
        distance=np.full(seconds.size, 100.0),
    )
    assert make_record(shots, []).cycles.shots.tolist() == [[order.count(n) for n in sorted(set(order))]] * 20


@pytest.mark.parametrize("corrected_already", [False, True])
def test_the_weather_is_applied_once(corrected_already):
    shots = simulate_site(0, 200, gross=0).shots
    temperature = 15 + 25 * np.sin(np.arange(len(shots)) / 20)
    factor = 1 if corrected_already else 1 + 1e-6 * velocity_ppm(temperature, 980)
    measured = replace(
        shots, distance=shots.distance / factor, temperature=temperature, pressure=0 * temperature + 980
    )
    record = make_record(measured, [])
    assert record.atmosphere != corrected_already
    np.testing.assert_allclose(record.cycles.readings, make_record(shots, []).cycles.readings, atol=1e-9)
