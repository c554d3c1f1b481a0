"""Simulated campaign files, and a way to compare output folders."""

import numpy as np
import polars as pl


def write_campaign(path, seed=0, epochs=320, step=0.0, axes=("up",)):
    """1 Hz, with 2 mm of white and 1 mm of coloured noise, and a step in the middle of the last axis."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(seed)
    white, shocks = rng.normal(size=(2, len(axes), epochs))
    values = 0.002 * white + 0.001 * lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks)
    values[-1, epochs // 2 :] += step
    time = np.datetime64("2024-05-01", "ms") + 1000 * np.arange(epochs)
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = {f"{axis}_m": column for axis, column in zip(axes, values, strict=True)}
    pl.DataFrame({"time": time} | columns).write_csv(path, float_precision=5)
    return path


def contents(folder):
    """Every file and folder in it, hidden ones too."""
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}
