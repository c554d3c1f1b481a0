"""Names in scripts that the plot's font lacks, such as Chinese and Japanese."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def make_legible(figure: Figure) -> None:
    """Give each text an installed font for its letters. One that no font has is written as its number."""
    for text in figure.findobj(Text):
        words = text.get_text()
        if words.isascii() and words.isprintable():
            continue
        own = str(font_manager.findfont(text.get_fontproperties()))
        lacking = [letter for letter in dict.fromkeys(words) if letter != "\n" and not _has(own, letter)]
        families = {letter: _family_with(letter) for letter in lacking}
        numbers = {ord(letter): f"[U+{ord(letter):04X}]" for letter, family in families.items() if not family}
        text.set_text(words.translate(numbers))
        if others := [family for family in dict.fromkeys(families.values()) if family]:
            text.set_fontfamily([*text.get_fontfamily(), *others])
            text.set_fontweight("normal")  # a family's bold font may have fewer letters


@cache
def _family_with(letter: str) -> str:
    """The name of an installed family whose regular font has this letter, or an empty string."""
    regular = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal")
        if "lastresort" not in font.name.lower().replace(" ", "")  # it draws one box for a whole script
    ]
    regular.sort(key=lambda font: ("Sans" not in font.name, font.name))
    return next((font.name for font in regular if letter.isprintable() and _has(font.fname, letter)), "")


def _has(path: str, letter: str) -> bool:
    try:
        return FT2Font(path).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # a font that has been removed, or is damaged
        return False
