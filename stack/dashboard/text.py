"""Makes any text safe for any terminal."""

import re
import unicodedata
from functools import cache

from rich.cells import cell_len

_STAND_INS = dict(zip("λ₂₃εµ─│┬·…±×≥≤−°²●━←→↑↓", "L23eu-|+.~~x><-o2o=<>^v", strict=True))
_WORDS = {"λ₂": "lambda2", "ε": "epsilon", "≥": ">=", "≤": "<=", "°": " deg", "±": "+-", "…": "..."}
BRAILLE = 0x2800


def printable(text: str) -> str:
    """`text` without anything that a terminal would act on: controls, line breaks, direction overrides."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def ascii_cells(text: str) -> str:
    """The nearest ASCII that takes the same number of cells."""
    return re.sub(r"[^\0-\x7f]", lambda match: _nearest_ascii(match[0]), text)


def encodable(text: str, encoding: str) -> str:
    """`text` if the encoding has its characters, or else spelled out in ASCII."""
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        for symbol, word in _WORDS.items():
            text = text.replace(symbol, word)
        return ascii_cells(text)
    return text


@cache
def _nearest_ascii(character: str) -> str:
    if character in _STAND_INS:
        return _STAND_INS[character]
    if 0 <= (dots := ord(character) - BRAILLE) < 256:
        return " '.:"[bool(dots & 0x1B) + 2 * bool(dots & 0xE4)]
    base, width = unicodedata.normalize("NFD", character)[0], cell_len(character)
    return base if base.isascii() and width == 1 else "?" * width
