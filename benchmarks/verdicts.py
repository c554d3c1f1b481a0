"""How often `run` is right on simulated records: `python -m benchmarks.verdicts` prints docs/methods.md's table."""

import numpy as np

import geokalman as gk
from tests.workflows.test_run import noise, series_of

EPOCHS = 3600
X = np.linspace(0, 1, EPOCHS)
CASES = {
    "Still, three axes": (200, lambda rng: np.zeros((EPOCHS, 3))),
    "A steady 150 mm": (100, lambda rng: 0.15 * X),
    "A step of 50 mm": (100, lambda rng: 0.05 * (X > 0.4)),
    "150 mm of creep in the second half": (100, lambda rng: 0.3 * np.maximum(X - 0.5, 0)),
    "A random walk of 10 mm a step": (100, lambda rng: np.cumsum(rng.normal(0, 0.01, EPOCHS))),
    "A random walk of 2 mm a step": (100, lambda rng: np.cumsum(rng.normal(0, 0.002, EPOCHS))),
    "A swing of ±80 mm in 40 minutes": (100, lambda rng: 0.08 * np.sin(3 * np.pi * X)),
}

if __name__ == "__main__":
    print("| Truth | Records | Moved | Cannot be ruled out | Truth in the 95 % band |\n|---|---|---|---|---|")
    for name, (records, truth) in CASES.items():
        figures = []
        for seed in range(records):
            true = truth(np.random.default_rng(10_000 + seed)).reshape(EPOCHS, -1)
            result = gk.run(series_of(true + noise(EPOCHS, seed, true.shape[1]).reshape(true.shape)))
            verdict, table = result.summary["verdict"], result.table
            inside = np.abs(table["up_m"] - true[:, -1]) < 1.96 * table["up_std_m"]
            figures.append((verdict["moved"], "ruled out" in verdict["text"], inside.mean()))
        print(
            f"| {name} | {records} | "
            + " | ".join(f"{100 * mean:.1f} %" for mean in np.mean(figures, axis=0))
            + " |",
            flush=True,
        )
