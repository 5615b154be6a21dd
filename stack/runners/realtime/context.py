"""What every process of a run shares, and the rules by which they all know when to end."""

import os
import signal
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import Generic, TypeVar

from stack.arrays import Batch
from stack.config.setup import Setup
from stack.messages.doorbell import Doorbell
from stack.messages.live_run import LiveRun
from stack.messages.processes import FIRMWARE_SECONDS, PROCESSES, kind_of
from stack.messages.record import Record
from stack.messages.ring import Ring, Tail
from stack.messages.topics import Command, Plan, join
from stack.messages.vocabulary import Phase

Kind = TypeVar("Kind", bound=Record)

DEAD = -1.0  # the heartbeat of a process whose exit the launcher has seen

_LINGER_SECONDS = 1.0  # for the last zero thrust to get through
HANG_SECONDS = 5  # in a user's function, after which SIGALRM ends its process


@dataclass
class Context:
    setup: Setup
    run: LiveRun
    log: Path | None
    plain: bool  # progress lines instead of the dashboard
    bells: dict[str, Doorbell]
    virtual_uris: dict[int, str] = field(default_factory=dict)
    virtual_mocap_port: int = 0
    virtual_usb_port: int | None = None
    launcher: int = field(default_factory=os.getpid)
    _lost_at: dict[str, float] = field(default_factory=dict)

    @property
    def radios(self) -> list[str]:
        return [f"radio{index}" for index in range(len(self.setup.dongles))]

    def rings_of(self, process: str) -> dict[str, Ring]:
        declared = PROCESSES[kind_of(process)]
        topics = declared.inputs + declared.outputs
        return {name: ring for name, ring in self.run.rings.items() if kind_of(name) in topics}

    def ticks(self, process: str) -> Iterator[None]:
        """A process's loop: beats its heart on each turn, and ends with the run."""
        run, next_look, declared = self.run, 0.0, PROCESSES[kind_of(process)]
        last_flying = monotonic()
        if declared.priority and os.sched_getscheduler(0) != os.SCHED_FIFO:
            run.report_unscheduled()
        while not run.finished:
            now = monotonic()
            run.beat(process, now)
            if now > next_look:
                next_look = now + 0.2
                signal.alarm(HANG_SECONDS * declared.runs_user_code)
                if os.getppid() == self.launcher:
                    last_flying = now
                else:
                    run.beat("launcher", DEAD)
                    last_flying = last_flying if self.flight_over(now) else now
                    if now - last_flying > _LINGER_SECONDS:  # nobody else is left to end the run
                        run.finish()
                        run.remove()
            yield

    def is_silent(self, process: str, now: float) -> bool:
        beat, patience = self.run.last_beat(process), PROCESSES[kind_of(process)].patience
        return beat != 0 and patience is not None and now - beat > patience

    def motors_on(self, now: float, commands: list[Command]) -> list[Command]:
        """The last commands of the radio processes whose drones may still be flying."""
        for radio in self.radios:
            if self.is_silent(radio, now):
                self._lost_at.setdefault(radio, now)
            else:
                self._lost_at.pop(radio, None)
        return [
            command
            for radio, command in zip(self.radios, commands, strict=True)
            if now - self._lost_at.get(radio, now) < FIRMWARE_SECONDS
        ]

    def flight_over(self, now: float) -> bool:
        count = self.setup.count
        if self.newest("plan", Plan(count)).phase == Phase.DONE:
            return True
        if not self.is_silent("supervisor", now):
            return False
        commands = [self.newest(f"command{k}", Command(count)) for k in range(len(self.radios))]
        return not any(command.source.any() for command in self.motors_on(now, commands))

    def newest(self, topic: str, record: Kind) -> Kind:
        self.run.rings[topic].refresh(record)
        return record


def publish(ring: Ring, record: Record) -> None:
    record.done = monotonic()
    ring.write(record)


class Joined(Generic[Kind]):
    """The newest records of a topic that each dongle has its own of, as one for the swarm."""

    def __init__(self, kind: type[Kind], rings: dict[str, Ring], topic: str, setup: Setup) -> None:
        self.whole = kind(setup.count)
        self.parts = [kind(setup.count) for _ in setup.dongles] if len(setup.dongles) > 1 else [self.whole]
        self._sources = [
            (rings[f"{topic}{k}"], self.parts[k], members) for k, members in enumerate(setup.dongles)
        ]

    def refresh(self) -> Kind:
        for ring, part, members in self._sources:
            if ring.refresh(part) and part is not self.whole:
                join(self.whole, part, members)
        return self.whole


class Tails:
    """Every record of every topic, in batches."""

    def __init__(self, run: LiveRun) -> None:
        # Consumers first, so that whatever a record was made from is in the same batch or an earlier one.
        last = ("planar", "wish", "vertical", "state", "mocap", "plan")
        order = [name for name in run.rings if name not in last] + list(last)
        order.sort(key=lambda name: kind_of(name) == "telemetry")
        self._tails = {name: Tail(run.rings[name]) for name in order}

    def drain(self) -> Batch:
        return {name: tail.drain() for name, tail in self._tails.items()}

    @property
    def missed(self) -> int:
        return sum(tail.missed for tail in self._tails.values())
