"""How often `run` is right on simulated records: `python -m benchmarks.verdicts` prints docs/verdict.md's table."""

from collections import Counter

import numpy as np

import geokalman as gk
from tests.reference.gnss import MOVEMENTS, TRAITS, moving, record, share_in_band
from tests.workflows.test_run import noise, series_of

RECORDS = 100
ORDINARY = list(TRAITS)[:5]


def row(name, cases, axis="east"):
    states, held = Counter(), []
    for series, truth in cases:
        result = gk.run(series, threads=1)
        states[result.summary["verdict"]["state"]] += 1
        if np.isfinite(result.table[f"{axis}_m"]).all():
            held.append(share_in_band(result, truth, axis))
    shares = [states["moved"], states["inconclusive"] + states["unreliable"], states["still"]]
    cells = [f"{100 * share / states.total():.0f} %" for share in shares]
    print(f"| {name} | {' | '.join(cells)} | {100 * np.mean(held):.0f} % |", flush=True)


def walk(seed, step):
    truth = np.cumsum(np.random.default_rng(10_000 + seed).normal(0, step, 3600))
    return series_of(truth + noise(3600, seed)), truth


if __name__ == "__main__":
    seeds = range(RECORDS)
    print("| Truth | Moved | In doubt | Still | Truth in the 95 % band |\n|---|---|---|---|---|")
    for trait in TRAITS:
        row(f"Still: {trait}", ((record(trait, seed), 0.0) for seed in seeds))
    row("Still: white noise", ((series_of(noise(1000, s, 3, gk.WhiteNoise(0.003))), 0.0) for s in seeds))
    row("Still: Kuhlmann's noise, in a table", ((series_of(noise(3600, seed, 3)), 0.0) for seed in seeds))
    fixed = np.ones(1000, dtype=np.int8)
    row(
        "Still: 17 minutes of it, as fixed RTK",
        ((series_of(noise(1000, s, 3), quality=fixed), 0.0) for s in seeds),
    )
    for movement in MOVEMENTS:
        cases = (moving(record(ORDINARY[seed % len(ORDINARY)], seed), movement) for seed in seeds)
        row(f"{movement.capitalize()}, 8 times the scatter", cases)
    for step in (0.01, 0.002):
        row(f"A random walk of {1000 * step:.0f} mm an epoch", (walk(seed, step) for seed in seeds), "up")
