"""From bytes to text: encodings, line ends, and whether a guessed code page can be trusted."""

import codecs
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

# The five bytes that cp1252 lacks keep their number, so that two names never become one.
_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte) for byte in range(128, 256)
}
# The letters beyond ASCII of German, French, Spanish, Portuguese, Italian and the Nordic languages.
_WESTERN_ALPHABETS = ("äöüß", "àâçéèêëîïôùûœ", "áéíóúüñ", "áàâãçéêíóôõú", "àèéìòù", "æøåäöé")
_SIGNS = "°ºª\xa0–"


class Text(NamedTuple):
    """UTF-8 with `\\n` line ends, and how it was decoded."""

    data: bytes
    guessed: bool = False  # it was not Unicode and no encoding was given, so it was read as cp1252
    doubt: str = ""  # what speaks against the encoding that was given


def decode(data: bytes, encoding: str | None = None) -> Text:
    """A byte-order mark decides. Then comes `encoding`, then UTF-8, and last cp1252."""
    guessed, doubt = False, ""
    marked = "utf-8" if data.startswith(codecs.BOM_UTF8) else wide_encoding(data)
    if encoding and not marked:
        data, doubt = _decode_as(data, encoding)
    elif marked and marked != "utf-8":
        data = data.decode(marked, errors="replace").encode()
    if encoding and marked and not codecs.lookup(encoding).name.startswith(marked[:6]):
        doubt = f"it is {marked.upper()} by its first bytes, so --encoding has no effect."
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files carry one each
        # Only what is not UTF-8 is cp1252, so that a file that two programs have written reads too.
        if guessed := not _is_utf8(data):
            data = data.decode(errors="surrogateescape").translate(_CP1252).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return Text(data.rstrip(b"\x00\x1a"), guessed, doubt)  # left by a power cut and by DOS


def normalised(data: bytes) -> bytes:
    """UTF-8 in which a letter with an accent has one spelling (NFC)."""
    return data if data.isascii() else unicodedata.normalize("NFC", data.decode()).encode()


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero bytes of digits and Latin letters."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        start = data[2:4000]  # the noise of a serial line can begin with these two bytes too
        return "utf-16" if start.count(0) >= len(start) / 10 else None
    start = data[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def look_western(names: Iterable[str]) -> bool:
    """Whether names could be words of one language that cp1252 serves."""
    foreign: set[str] = set()
    for name in names:
        letters = [letter for letter in name.lower() if not letter.isascii() and letter not in _SIGNS]
        if len(letters) > sum(letter.isascii() and letter.isalpha() for letter in name):
            return False
        foreign.update(letters)
    return any(foreign <= set(alphabet) for alphabet in _WESTERN_ALPHABETS)


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _decode_as(data: bytes, encoding: str) -> tuple[bytes, str]:
    try:
        decoded = data.decode(encoding).encode()
    except UnicodeError:
        decoded = data.decode(encoding, errors="replace").encode(errors="replace")
        return decoded, f"some of its bytes are not {encoding}, so names may be wrong. Check --encoding."
    if decoded != data and not data.isascii() and _is_utf8(data):
        return decoded, f"it is read as {encoding}, but looks like UTF-8. Check --encoding."
    return decoded, ""
