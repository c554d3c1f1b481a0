import pytest

from geokalman.estimation.execution import engine


@pytest.fixture(params=["unsized", "sized"])
def kernels(request, monkeypatch):
    """Run a test on both kinds of kernel. Left alone, problems as small as a test's never compile a size."""
    monkeypatch.setattr(engine, "WORTH_COMPILING", 0 if request.param == "sized" else 10**18)
