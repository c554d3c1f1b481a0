"""What a result may replace, and the reader's warnings in it."""

import numpy as np
import pytest

import geokalman as gk
from geokalman.errors import InputError
from geokalman.report.document import Document
from tests.formats import samples
from tests.reference.growing import positions, table

FORECAST = ("time", "up_m", "up_std_m")
RUN = (*FORECAST, "up_observed_m", "flag")


def result(command, names):
    document = Document(command=command, title="Simulated", headline="Simulated.")
    return gk.Result._of(document, series={name: np.zeros(2) for name in names})


@pytest.mark.parametrize("after_a_run", [False, True])
@pytest.mark.parametrize("text", [samples.table(), "time,up_m,up_std_m\n0,1,2\n", "notes"])
def test_a_foreign_series_is_neither_overwritten_nor_removed(tmp_path, text, after_a_run):
    if after_a_run:
        result("run", RUN).save(tmp_path, report=False)
    (tmp_path / "series.csv").write_text(text)
    for command, names in (("run", RUN), ("forecast", FORECAST)):
        with pytest.raises(InputError, match=r"series\.csv is not a result"):
            result(command, names).save(tmp_path, report=False)
    result("run", RUN).save(tmp_path, report=False, parquet=True)
    assert (tmp_path / "series.csv").read_text() == text


@pytest.mark.parametrize("parquet", [False, True])
def test_a_result_replaces_that_of_any_job(tmp_path, parquet):
    for command, names in (("run", RUN), ("forecast", FORECAST), ("forecast", FORECAST), ("run", RUN)):
        result(command, names).save(tmp_path, report=False, parquet=parquet)
    (tmp_path / "summary.json").unlink()  # as a kill leaves it
    result("run", RUN).save(tmp_path, report=False, parquet=parquet)


def test_the_readers_warnings_reach_the_result(tmp_path):
    (tmp_path / "log.csv").write_text(table(positions(200)))
    assert "Warning: --unit has no effect" in str(gk.run_noise(tmp_path / "log.csv", unit="mm", terms=1))
