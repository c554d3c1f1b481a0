"""The simulated lock in the guide shows each of the paper's findings."""

import re
from pathlib import Path

import numpy as np
import pytest

from geokalman.formats.stored.influences import read_budget

GUIDE = (Path(__file__).parents[2] / "docs" / "imprecision.md").read_text(encoding="utf-8")


def test_the_lock(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)), names)
    lock, settled = names["lock"], slice(20, None)
    radius, timing = lock.radius, lock.by_influence["time_step"]
    persistent = radius - timing

    assert radius[-50:, 3].min() > 0.99 * persistent[0, 3]
    assert lock.estimate.std[-1, 3] < 0.5 * lock.estimate.std[0, 3]
    assert np.corrcoef(timing[settled, 0], np.abs(names["velocity"][settled]))[0, 1] > 0.7
    assert persistent[settled, 1].max() < 1e-6 * timing[settled, 1].max()
    assert persistent[settled, 2].max() < 1e-6 * timing[settled, 2].max()
    assert (radius[settled, 3] > 2 * radius[settled, 0]).all()
    assert radius[settled, 3] == pytest.approx(1.5e-3, rel=0.03)
    assert (tmp_path / "lock-radii.png").exists()


def test_the_influences_files(tmp_path):
    texts = re.findall(r"```toml\n(.*?)```", GUIDE, re.DOTALL)
    for text in texts:
        (tmp_path / "influences.toml").write_text(text, encoding="utf-8")
        assert read_budget(tmp_path / "influences.toml").factors
    assert texts
