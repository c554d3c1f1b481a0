import pytest

from geokalman.estimation.execution import engine


@pytest.fixture
def unsized(monkeypatch):
    """Compile no size: the many models of these tests would each take seconds."""
    monkeypatch.setattr(engine, "WORTH_COMPILING", 10**18)
