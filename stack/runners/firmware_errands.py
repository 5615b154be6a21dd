"""Carries a script's errands out on the drones' firmware, real or simulated, and collects the answers."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from sim.wire.tables import LOG_VARIABLES, PARAMETERS
from stack.messages.record import Record
from stack.messages.topics import Value
from stack.messages.values import Values
from stack.messages.vocabulary import ErrandKind


class Firmware(Protocol):
    """As radio.variables.Variables."""

    news: deque[tuple[str, float]]

    def write(self, name: str, value: float) -> None: ...

    def read(self, name: str) -> None: ...

    def log(self, names: Sequence[str], rate_hz: float) -> None: ...

    def pump(self, now: float) -> None: ...


class FirmwareErrands:
    def __init__(self, count: int) -> None:
        self.used, self._count, self._values = False, count, Values(count)

    def hand_over(self, errand: Any, drones: Mapping[int, Firmware]) -> None:
        """`errand` is a row of a table, and `drones` are by their place in the swarm."""
        self.used, names, value = True, errand["names"].decode(errors="ignore"), float(errand["value"])
        for firmware in (firmware for index, firmware in drones.items() if errand["chosen"][index]):
            if errand["kind"] == ErrandKind.WRITE:
                firmware.write(names, value)
            elif errand["kind"] == ErrandKind.READ:
                firmware.read(names)
            else:
                firmware.log(names.split(), value)

    def answers(self, cause: Record, now: float, drones: Mapping[int, Firmware]) -> list[Value]:
        """A drone that lacks a name answers infinity, since NaN means that it has said nothing."""
        found: dict[str, Any] = {}
        for index, firmware in drones.items():
            firmware.pump(now)
            while firmware.news:
                name, value = firmware.news.popleft()
                found.setdefault(name, np.full(self._count, np.nan))[index] = (
                    math.inf if math.isnan(value) else value
                )
        for name, values in found.items():
            self._values.add(cause, now, name, values)
        return self._values.take()


class SimulatedFirmware:
    """The tables of a drone in an offline flight, which has no packets. `drone` is its record in the world."""

    def __init__(self, drone: Any) -> None:
        self.news: deque[tuple[str, float]] = deque()
        self._drone, self._parameters = drone, dict(PARAMETERS)
        self._logged: dict[str, str] = {}
        self._period, self._due = math.inf, -math.inf

    def write(self, name: str, value: float) -> None:
        fits = name in self._parameters and 0 <= round(value) <= 255  # all that a script may write are bytes
        if fits:
            self._parameters[name] = round(value)
        self.news.append((name, self._parameters[name] if fits else math.nan))

    def read(self, name: str) -> None:
        self.news.append((name, self._parameters.get(name, math.nan)))

    def log(self, names: Sequence[str], rate_hz: float) -> None:
        self._logged = {name: field for name, _, field in LOG_VARIABLES if name in names and rate_hz > 0}
        self._period = math.ceil(100 / max(rate_hz, 0.4)) / 100
        self.news.extend((name, math.nan) for name in names if name not in self._logged)

    def pump(self, now: float) -> None:
        if now >= self._due and self._drone["reachable"]:
            self._due = max(self._due, now - self._period) + self._period if self._logged else now
            self.news.extend((name, float(self._drone[field])) for name, field in self._logged.items())
