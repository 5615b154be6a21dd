"""Turns a terminal's bytes into keys and clicks. Nothing inside an escape sequence or a paste is a key."""

import re
from typing import NamedTuple


class Click(NamedTuple):
    column: int  # from 0
    row: int


Key = str | Click

# Ctrl-X is in no text and no mouse report, means the same under Caps Lock and in every keyboard layout, and
# by ECMA-48 cancels an escape sequence, so that a half-received one cannot swallow it.
STOP = "\x18"

_PASTE_START, _PASTE_END = b"\x1b[200~", b"\x1b[201~"
_PATIENCE = 0.5  # s, for the rest of a sequence or a paste
_BURST_ECHO = 0.1  # s after an unmarked paste in which more text is its remainder
_LONGEST = 4096

_TOKEN = re.compile(
    rb"""(?P<partial> \x1b (?: \[M[ -\xff]{0,2} | \[[ -?\[]* | O[0-9;]* | [\]PX^_][ -\xff]*\x1b? )? \Z )
       | (?P<sequence> \x1b (?: \[M[ -\xff]{0,3} | \[\[?[ -?]*[@-~]? | O[0-9;]*[@-~]?
                              | [\]PX^_][ -\xff]*(?:\x07|\x1b\\)? | [ -\xff] )? )
       | (?P<text> [\t\n\r -\xff]+ )
       | (?P<control> . )""",
    re.VERBOSE | re.DOTALL,
)
_LEFT_PRESS = re.compile(rb"\x1b\[<0;(\d{1,5});(\d{1,5})M")
_NAMED = {
    **{
        prefix + letter: name
        for letter, name in ((b"A", "up"), (b"B", "down"), (b"C", "right"), (b"D", "left"))
        for prefix in (b"\x1b[", b"\x1bO")
    },
    b"\x1b[5~": "+",
    b"\x1b[6~": "-",
    b"\x1b[Z": "backtab",
}


class KeyDecoder:
    def __init__(self) -> None:
        self._pending = b""
        self._pasting = False
        self._heard_at = self._burst_at = float("-inf")

    def feed(self, data: bytes, now: float) -> list[Key]:
        late_rest = self._pending == b"\x1b" and data.startswith(b"[")
        if now - self._heard_at > _PATIENCE and not late_rest:
            self._pending, self._pasting = b"", False
        self._heard_at = now
        data, self._pending = self._pending + data, b""
        keys: list[Key] = []
        for token in _TOKEN.finditer(data):
            if token.lastgroup == "partial":
                self._pending = token[0][:_LONGEST]
            elif token[0] in (_PASTE_START, _PASTE_END):
                self._pasting = token[0] == _PASTE_START
            elif not self._pasting:
                keys += self._typed(token[0], now) if token.lastgroup == "text" else _special(token[0])
        return keys

    def _typed(self, text: bytes, now: float) -> list[Key]:
        # Some terminals do not mark pastes, but no hand types three different keys in one instant.
        if len(set(text)) > 2 or now - self._burst_at < _BURST_ECHO:
            self._burst_at = now
            return []
        return list(text.decode("ascii", errors="ignore").lower())


def _special(token: bytes) -> list[Key]:
    if token in _NAMED:
        return [_NAMED[token]]
    if press := _LEFT_PRESS.fullmatch(token):
        return [Click(int(press[1]) - 1, int(press[2]) - 1)]
    return [STOP] if token == STOP.encode() else []
