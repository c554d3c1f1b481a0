"""Forked processes, and Windows' rule that an open file cannot be moved, which is imitated here."""

import os
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import geokalman as gk
from geokalman import _files
from tests.kernels.test_compiling import python
from tests.reference.backlog import contents, write_campaign
from tests.workflows.test_run import noise, series_of

IN_A_POOL = """
import multiprocessing, geokalman as gk

def epochs(path):
    return len(gk.read(path).time)

{before}
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        print(pool.map_async(epochs, [{path!r}]).get(100)[0])
    except gk.GeokalmanError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize(
    ("before", "works"),
    [("gk.read", True), ("gk.read({!r})", False), ("import polars; polars.read_csv({!r})", False)],
)
def test_a_forked_process_reads_or_names_the_mend(tmp_path, before, works):
    write_campaign(path := tmp_path / "a.csv", 0)
    said = " ".join(python(IN_A_POOL.format(before=before.format(str(path)), path=str(path))))
    assert said == str(len(gk.read(path).time)) if works else "get_context('spawn')" in said


@pytest.fixture
def held(monkeypatch):
    """Paths that another program has open, each for so many more tries. This process's own files count too."""
    tries, replace, unlink = {}, Path.replace, Path.unlink

    def check(*paths):
        process = psutil.Process()
        own = {each.path for each in (*process.open_files(), *process.memory_maps())}
        for path in map(Path, paths):
            tries[path] = tries.get(path, 0) - 1
            if tries[path] >= 0 or (os.fspath(path) in own and path.name != ".lock"):
                raise PermissionError(13, "The file is being used by another process")

    monkeypatch.setattr(Path, "replace", lambda self, target: check(self, target) or replace(self, target))
    monkeypatch.setattr(Path, "unlink", lambda self, **options: check(self) or unlink(self, **options))
    monkeypatch.setattr(_files, "_PAUSES", (0.0,) * 4)
    return tries


imitating = pytest.mark.skipif(sys.platform != "linux", reason="it lists the open files as Linux does")


@imitating
def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, held):
    (path := tmp_path / "state.json").write_text("old")
    held[path] = 3
    _files.write_bytes(path, b"new")
    assert path.read_text() == "new"


@imitating
def test_a_table_that_stays_open_leaves_the_earlier_result_whole(tmp_path, held):
    first, second = (gk.run(series_of(noise(300, seed)), motion="still") for seed in (0, 1))
    first.save(tmp_path, report=False)
    before, held[tmp_path / "series.csv"] = contents(tmp_path), 99
    with pytest.raises(gk.GeokalmanError, match=r"series\.csv.*close it"):
        second.save(tmp_path, report=False)
    assert contents(tmp_path) == before
    held[tmp_path / "series.csv"] = 2
    second.save(tmp_path, report=False)
    assert contents(tmp_path).keys() == before.keys() and contents(tmp_path) != before


@imitating
def test_out_moves_no_file_that_is_mapped(tmp_path, held):
    model, y = gk.RandomWalk(0.1) + gk.WhiteNoise(1.0), np.random.default_rng(0).normal(size=(3, 50, 1))
    first = gk.smooth(model, y, out=tmp_path)
    np.testing.assert_array_equal(first.state, gk.smooth(model, y).state)
    with pytest.raises(gk.GeokalmanError, match="close it"):
        gk.smooth(model, -y, out=tmp_path)
    assert (tmp_path / "failed.npy").exists()
    del first
    np.testing.assert_array_equal(gk.smooth(model, -y, out=tmp_path).state, gk.smooth(model, -y).state)
