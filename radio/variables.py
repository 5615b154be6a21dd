"""Writes and reads one drone's parameters in flight, and logs variables of a user's choice.

One question is under way at a time, so that setpoints keep their turns and writes their order.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from radio import packets
from radio.budget import MOST_VARIABLES
from radio.settings import is_harmless

_PATIENCE, _ATTEMPTS = 0.25, 4  # s for an answer
_READ_ONLY = 1  # as cflib has it


@dataclass
class _Question:
    packet: bytes
    name: str = ""  # of the parameter whose value the answer holds
    form: str = ""
    attempts: int = 0
    asked_at: float = -math.inf


class Variables:
    """`parameters` and `variables` are cflib's tables. `news` gets (name, value); NaN for an unknown name."""

    def __init__(self, parameters: Any, variables: Any, block: int, send: Callable[[bytes], None]) -> None:
        self.news: deque[tuple[str, float]] = deque(maxlen=256)
        self._parameters, self._variables, self._block, self._send = parameters, variables, block, send
        self._waiting: dict[str, _Question] = {}  # in order; a newer write replaces the one that still waits
        self._asked: _Question | None = None
        self._logged: list[str] = []
        self._about_to_log: list[str] = []

    def write(self, name: str, value: float) -> None:
        element: Any = self._parameters.get_element(*name.partition(".")[::2]) if is_harmless(name) else None
        try:
            packed = struct.pack(element.pytype, value if element.pytype[-1] in "fd" else round(value))
        except (AttributeError, struct.error, OverflowError):
            packed = b""
        if packed and element.access != _READ_ONLY:
            self._waiting[f"write {name}"] = _Question(
                packets.write_parameter(element.ident, packed), name, element.pytype
            )
        else:
            self.news.append((name, math.nan))

    def read(self, name: str) -> None:
        if element := self._parameters.get_element(*name.partition(".")[::2]):
            self._waiting[f"read {name}"] = _Question(
                packets.read_parameter(element.ident), name, element.pytype
            )
        else:
            self.news.append((name, math.nan))

    def log(self, names: Sequence[str], rate_hz: float) -> None:
        """In place of those logged so far."""
        found = {n: self._variables.get_element(*n.partition(".")[::2]) for n in names[:MOST_VARIABLES]}
        self.news.extend((name, math.nan) for name, element in found.items() if not element)
        self._logged, block = [], self._block
        steps = {"delete": packets.delete_log(block)}
        if rate_hz > 0 and (known := {name: element.ident for name, element in found.items() if element}):
            steps["create"] = packets.create_log(block, list(known.values()))
            steps["start"] = packets.start_log(block, 10 * min(math.ceil(100 / rate_hz), 255))
            self._about_to_log = list(known)
        self._waiting = {key: each for key, each in self._waiting.items() if " " in key}
        self._waiting |= {key: _Question(packet) for key, packet in steps.items()}

    def pump(self, now: float) -> None:
        asked = self._asked
        if asked and now - asked.asked_at < _PATIENCE:
            return
        if (asked is None or asked.attempts == _ATTEMPTS) and self._waiting:
            asked = self._asked = self._waiting.pop(next(iter(self._waiting)))
        if asked and asked.attempts < _ATTEMPTS:
            asked.attempts, asked.asked_at = asked.attempts + 1, now
            self._send(asked.packet)

    def hear(self, packet: bytes) -> None:
        """Any packet but the telemetry, on the carrier's thread."""
        packet, asked, logged = packets.without_sequence(packet), self._asked, self._logged
        if packet[:2] == bytes((0x5E, self._block)) and len(packet) == 5 + 4 * len(logged):
            self.news.extend(zip(logged, struct.unpack_from(f"<{len(logged)}f", packet, 5), strict=True))
        elif asked and packet[:3] == asked.packet[:3]:
            self._asked = None
            if asked.name:  # the value ends the answer
                size = struct.calcsize(asked.form)
                self.news.append(
                    (asked.name, float(struct.unpack(asked.form, packet[-size:].rjust(size, b"\0"))[0]))
                )
            elif packets.is_start_of_log(packet):
                self._logged = self._about_to_log
