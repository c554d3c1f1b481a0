from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of real sample files, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real sample files (../shared/data) are absent")
    return SHARED_DATA
