"""A simulated robot on a site like Tor's, and a simulated moving prism. Neither uses the package's geometry."""

from dataclasses import dataclass

import numpy as np

import geokalman as gk

ARCSEC = np.pi / 648e3
START = np.datetime64("2024-07-28T03:00", "ns")
REFERENCES = ["R1", "R2", "R3"]
NAMES = [*REFERENCES, "G2", "G3", "G4", "G5"]


@dataclass
class Site:
    shots: gk.Shots
    names: list
    truth: np.ndarray  # (cycles, targets, 3): the displacements
    corrections: np.ndarray  # (cycles, 3): orientation, refraction, scale
    blunders: np.ndarray  # (cycles, targets)


def polar(positions):
    east, north, up = np.moveaxis(positions, -1, 0)
    distance = np.sqrt(east**2 + north**2 + up**2)
    return np.stack([np.arctan2(east, north), np.arccos(up / distance), distance], axis=-1)


def creep(cycles=428, start=0, direction=(0.6, 0.0, -0.8)):
    """Half a millimetre a day."""
    return np.maximum(np.arange(cycles) - start, 0)[:, None] / 24 * 5e-4 * np.array(direction)


def jump(cycles=428, at=200, size=(0.003, 0.004, 0.0)):
    return (np.arange(cycles) >= at)[:, None] * np.array(size)


def simulate_site(seed=0, cycles=428, names=NAMES, moves=None, faces=1, gross=0.02, missing=0.0, turn=0.0):
    """Hourly cycles with 1" and 0.3 mm of noise, and daily cycles in all three corrections.

    The first target lies on the seam of the circle. `turn` adds to the orientation.
    """
    rng, count = np.random.default_rng(seed), len(names)
    azimuth, distance = np.arange(count) * 5.5 / count, rng.permutation(np.linspace(95, 145, count))
    homes = np.stack([distance * np.sin(azimuth), distance * np.cos(azimuth), rng.uniform(-5, 1, count)], 1)
    truth = np.zeros((cycles, count, 3))
    for name, movement in (moves or {}).items():
        truth[:, names.index(name)] = movement
    hours = np.arange(cycles)[:, None]
    corrections = np.array([8 * ARCSEC, 1.5, 8e-6]) * (
        np.sin(2 * np.pi * hours / 24 + rng.uniform(0, 6, 3)) + np.cumsum(rng.normal(0, 0.03, (cycles, 3)), 0)
    )
    corrections[:, 0] += turn
    clean = polar(homes + truth)
    clean[..., 0] += corrections[:, :1]
    clean[..., 1] -= corrections[:, 1:2] * distance / (2 * 6.378e6)
    clean[..., 2] *= 1 + corrections[:, 2:]
    sigma = np.array([ARCSEC, ARCSEC, 3e-4])
    readings = clean[:, None] + sigma * rng.standard_normal((cycles, faces, count, 3))
    hit = rng.random(readings.shape) < gross
    readings += hit * sigma * rng.uniform(8, 50, hit.shape) * rng.choice([-1, 1], hit.shape)
    if faces == 2:
        readings[..., :2] += np.array([1, -1])[:, None, None] * np.array([12, 20]) * ARCSEC
        readings[:, 1, :, 0] += np.pi
        readings[:, 1, :, 1] = 2 * np.pi - readings[:, 1, :, 1]
    seconds = 3600 * hours + 10 * np.arange(faces * count) + rng.integers(0, 5, (cycles, faces * count))
    shots = gk.Shots(
        target=np.tile(names, cycles * faces),
        time=START + seconds.ravel().astype("timedelta64[s]"),
        direction=readings[..., 0].ravel() % (2 * np.pi),
        zenith=readings[..., 1].ravel(),
        distance=readings[..., 2].ravel(),
        name="simulated",
    )
    return Site(
        shots.select(rng.random(len(shots)) >= missing), names, truth, corrections, hit.any(axis=(1, 3))
    )


def simulate_track(seed=0, epochs=400, delay=0.0, radius=4.0):
    """A prism that rounds a wobbling circle 30 m north, across the seam. Returns shots, positions, velocities."""
    rng = np.random.default_rng(seed)
    seconds = np.cumsum(rng.uniform(0.3, 0.5, epochs))

    def at(t):
        angle = 0.12 * t + 0.3 * np.sin(0.2 * t)
        return np.stack([radius * np.cos(angle), 30 + radius * np.sin(angle), 1 + 0.2 * np.sin(0.3 * t)], 1)

    readings = polar(at(seconds))
    readings[:, 2] = polar(at(seconds - delay))[:, 2]
    readings += np.array([10 * ARCSEC, 10 * ARCSEC, 3e-3]) * rng.standard_normal((epochs, 3))
    shots = gk.Shots(
        target=np.full(epochs, "prism"),
        time=START + (seconds * 1e9).astype("timedelta64[ns]"),
        direction=readings[:, 0] % (2 * np.pi),
        zenith=readings[:, 1],
        distance=readings[:, 2],
        name="simulated",
    )
    return shots, at(seconds), (at(seconds + 1e-4) - at(seconds - 1e-4)) / 2e-4


def write_shots(path, shots):
    rows = zip(shots.time, shots.target, shots.direction, shots.zenith, shots.distance, strict=True)
    lines = [
        f"{t}Z,{name},{hz * 200 / np.pi:.6f},{z * 200 / np.pi:.6f},{d:.5f}" for t, name, hz, z, d in rows
    ]
    path.write_text("\n".join(["time,target,hz_gon,zenith_gon,distance_m", *lines]) + "\n")
    return path
