"""Names in other scripts are drawn, or written so that they can be told apart."""

import io

import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure

from geokalman.report.render import fonts


@pytest.fixture
def own_fonts(monkeypatch):
    """Only those that come with Matplotlib. One has the hiragana の, and none has 測 or 点."""
    listed = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", listed)
    fonts._family_with.cache_clear()
    yield
    fonts._family_with.cache_clear()


@pytest.mark.filterwarnings("error")  # Matplotlib warns of each letter that it cannot draw
def test_a_letter_comes_from_another_font_or_is_written_as_its_number(own_fonts):
    figure = Figure(figsize=(2, 1))
    title = figure.suptitle("Опора ± の測点1", fontweight="bold")
    fonts.make_legible(figure)
    assert title.get_text() == "Опора ± の[U+6E2C][U+70B9]1"
    figure.savefig(io.BytesIO(), format="png")
