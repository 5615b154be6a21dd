"""The one thread that owns a dongle. It sleeps whenever no line has a claim."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from radio.carrier import Line, Receiver
from radio.dongle import Dongle, DongleLost
from radio.turns import RadioLine, next_turn
from radio.uri import RadioUri, parse_uri

_CLOSING_SECONDS = 0.5


class Scheduler:
    """Each drone gets at most `rate_hz` setpoints a second; with None, every one that there is time for."""

    def __init__(self, dongle: Dongle, rate_hz: float | None = None) -> None:
        self.facts = dongle.facts
        self.failure = ""  # why the dongle is gone
        self._dongle = dongle
        self._period = 1 / rate_hz if rate_hz else 0.0
        self._lines: list[RadioLine] = []
        self._changed = threading.Condition(threading.Lock())
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="dongle", daemon=True)
        self._thread.start()

    def open_line(self, uri: str, receive: Receiver, bare: bool = False) -> RadioLine:
        target = parse_uri(uri)
        assert isinstance(target, RadioUri)
        line = RadioLine(target, receive, self._period, bare)
        with self.editing():
            line.lost = self.failure
            self._lines.append(line)
        return line

    def close_line(self, line: Line) -> None:
        with self.editing():
            self._lines = [other for other in self._lines if other is not line]

    @contextmanager
    def editing(self) -> Iterator[None]:
        with self._changed:
            yield
            self._changed.notify()

    def close(self) -> None:
        with self.editing():
            self._closing = True
        self._thread.join(_CLOSING_SECONDS)

    def _run(self) -> None:
        failure = "the dongle was closed"
        try:
            while turn := self._await_turn():
                line, packet = turn
                answer = self._dongle.exchange(line.target, packet)
                with self._changed:
                    heard = line.settle(answer, monotonic())
                if heard:
                    line.receive(heard)
        except DongleLost as error:
            failure = str(error)
        except Exception as error:  # the flight must learn of it, whatever it is
            failure = f"the dongle's driver failed ({error!r})"
        with self._changed:
            self.failure = failure
            for line in self._lines:
                line.lost = failure
        self._dongle.close()

    def _await_turn(self) -> tuple[RadioLine, bytes] | None:
        with self._changed:
            while not self._closing:
                now = monotonic()
                line, wake_at = next_turn(self._lines, now)
                if line:
                    return line, line.take(now)
                self._changed.wait(wake_at - now if wake_at < math.inf else None)
        return None
