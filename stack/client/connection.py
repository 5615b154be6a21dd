"""A client's way to a flight, and the kind that runs in lock step with a simulation."""

import math
from multiprocessing.connection import Connection as Pipe
from typing import Any

import numpy as np

from stack.arrays import Array, Records
from stack.messages.script_pipe import Turn
from stack.messages.topics import Plan, State, Telemetry, Value
from stack.messages.vocabulary import Request, is_powered

_MOST_READS, _READS_WHILE_POLLING = 2000, 20  # without a wait, after which simulated time moves on by itself


class SwarmError(RuntimeError):
    """The stack is not running, does not answer, or cannot do that now."""


class Connection:
    """`plan` and `state` are as of the last `refresh`, which was at `now` on the run's clock."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self.facts, count = facts, len(facts["names"])
        self.plan, self.state = Plan(count), State(count)
        self.now, self.over, self.closed = 0.0, False, False
        self.sent_at = -math.inf  # when the last request left
        self._outbox: list[Request] = []
        self._heard: dict[str, Array] = {}

    @property
    def scripted(self) -> bool:
        """The script owns this flight."""
        return False

    @property
    def clock(self) -> float:
        return self.plan.script_clock + self.plan.script_rate * (self.now - self.plan.time)

    def refresh(self) -> None:
        raise NotImplementedError

    def wait(self, until: float = math.inf) -> None:
        """Send what is waiting, and let some time pass, up to `until` on the script's clock at most."""
        raise NotImplementedError

    def send(self, request: Request, at_once: bool = True) -> None:
        """What is not sent `at_once` goes with the next wait, and a call for each drone then makes one request."""
        if self.closed:
            raise SwarmError("this client is closed")
        last = self._outbox[-1] if self._outbox else {}
        alike = request["command"] == "stream" == last.get("command") and request.keys() < last.keys()
        if alike and len(request) + 1 == len(last) and set(last["drones"]).isdisjoint(request["drones"]):
            last |= {key: last[key] + value for key, value in request.items() if isinstance(value, list)}
        else:
            self._outbox.append(request | {"script": True})
        self.sent_at = self.now

    def has_landed(self) -> bool:
        """Whether a flight that is over ended in the phase `landed`."""
        return bool(self.plan.armed) and not is_powered(self.plan.mode).any()

    def emergency_stop(self) -> None:
        raise NotImplementedError

    def batteries(self) -> Array:
        raise NotImplementedError

    def heard(self, name: str) -> Array:
        """(n,) what each drone's firmware last said of `name`, as in runners/firmware_errands.py. It may be edited."""
        return self._heard.setdefault(name, np.full(self.plan.count, np.nan))

    def close(self) -> None:
        self.closed = True

    def _hear(self, values: Records) -> None:
        for name, numbers in zip(values["name"], values["values"], strict=True):
            np.copyto(Connection.heard(self, name.decode(errors="ignore")), numbers, where=~np.isnan(numbers))


class LockStep(Connection):
    """Time passes only in `wait`."""

    scripted = True

    def __init__(self, facts: dict[str, Any], pipe: Pipe) -> None:
        super().__init__(facts)
        self._pipe, self._telemetry, self._stop = pipe, Telemetry(self.plan.count), False
        self._reads_left = _MOST_READS

    def refresh(self) -> None:
        self._reads_left -= 1
        if self._reads_left < 0:  # it is waiting for something in a loop of its own
            self.wait()
            self._reads_left = _READS_WHILE_POLLING

    def wait(self, until: float = math.inf) -> None:
        requests, self._outbox, self._reads_left = self._outbox, [], _MOST_READS
        if self.over:
            return
        try:
            self._pipe.send(Turn(requests, until, self._stop))
            self.now, self.over, *buffers, values = self._pipe.recv()
        except (EOFError, OSError):
            self.over = True
            return
        self.plan.buffer[:], self.state.buffer[:], self._telemetry.buffer[:] = buffers
        if values:
            self._hear(Value.table(values, self.plan.count))

    def emergency_stop(self) -> None:
        self._stop = True
        self.wait()

    def batteries(self) -> Array:
        return self._telemetry.battery.copy()

    def close(self) -> None:
        if self._outbox:
            self.wait()
        super().close()
