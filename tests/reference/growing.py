"""Simulated records for the monitor, and ways to feed them."""

import json

import numpy as np
import polars as pl

import geokalman as gk

START = np.datetime64("2024-12-31T23:55:00")
HEADER = "time,east_m,north_m,up_m\n"
NOISE = gk.WhiteNoise(0.002)


def positions(epochs, seed=0, **moves):
    """2 mm of white noise, and a movement by axis as a function of the epoch."""
    values = 0.002 * np.random.default_rng(seed).standard_normal((epochs, 3))
    for axis, move in moves.items():
        values[:, ("east", "north", "up").index(axis)] += move(np.arange(epochs))
    return values


def rows(values, seconds=None, suffix=""):
    seconds = np.arange(len(values)) if seconds is None else np.asarray(seconds)
    times = START + seconds.astype("timedelta64[s]")
    return [f"{t}Z,{e:.5f},{n:.5f},{u:.5f}{suffix}\n" for t, (e, n, u) in zip(times, values, strict=True)]


def table(values, seconds=None):
    return HEADER + "".join(rows(values, seconds))


def watch(folder, text=None, **options):
    """One run on folder/log.txt, which first becomes `text`. Unless told otherwise it is given the noise."""
    folder.mkdir(exist_ok=True)
    if text is not None:
        (folder / "log.txt").write_bytes(text.encode() if isinstance(text, str) else text)
    options = {"report": False, "noise": NOISE, "learn": 40} | options
    return gk.run_monitor(folder / "log.txt", output=folder / "out", **options)


def in_pieces(folder, text, cuts=8, seed=0, **options):
    """Runs on a file that grows by random numbers of bytes, the first of them few."""
    data = text.encode() if isinstance(text, str) else text
    for end in np.sort(len(data) * np.random.default_rng(seed).uniform(0.1, 1, cuts) ** 2).astype(int):
        watch(folder, data[:end], **options)
    return watch(folder, data, **options)


def outputs(folder):
    summary = json.loads((folder / "out" / "summary.json").read_text())
    del summary["input"]["files"]
    return [(folder / "out" / name).read_text() for name in ("series.csv", "alarms.jsonl")], summary


def series(folder):
    return pl.read_csv(folder / "out" / "series.csv", infer_schema_length=None)


def records(folder):
    return list(map(json.loads, (folder / "out" / "alarms.jsonl").read_text().splitlines()))


def changes(folder):
    """Each record's kind, event, and second since the start."""
    second = np.timedelta64(1, "s")
    return [
        (r["kind"], r["event"], (np.datetime64(r["time"][:-1]) - START) / second) for r in records(folder)
    ]


def alarms(folder):
    """The same without attention and faults."""
    return [each for each in changes(folder) if each[0] in ("displacement", "velocity", "silence")]
