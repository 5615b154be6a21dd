"""What every process of a run shares, and the rules by which they all know when to end."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import TypeVar

from stack.arrays import Batch
from stack.config.setup import Setup
from stack.messages.doorbell import Doorbell
from stack.messages.live_run import LiveRun
from stack.messages.processes import PROCESSES, kind_of
from stack.messages.record import Record
from stack.messages.ring import Ring, Tail
from stack.messages.topics import Command, Plan
from stack.messages.vocabulary import Phase

Kind = TypeVar("Kind", bound=Record)

DEAD = -1.0  # the heartbeat of a process whose exit the launcher has seen

_FIRMWARE_SECONDS = 2.5  # by then a drone without a radio process has stopped its motors and fallen


@dataclass
class Context:
    setup: Setup
    run: LiveRun
    log: Path | None
    plain: bool  # progress lines instead of the dashboard
    bells: dict[str, Doorbell]
    virtual_uris: dict[int, str] = field(default_factory=dict)
    virtual_mocap_port: int = 0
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
        run, next_look = self.run, 0.0
        while not run.finished:
            now = monotonic()
            run.beat(process, now)
            if now > next_look:
                next_look = now + 0.2
                if os.getppid() != self.launcher:
                    run.beat("launcher", DEAD)
                    if self.flight_over(now):  # nobody else is left to end the run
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
            if now - self._lost_at.get(radio, now) < _FIRMWARE_SECONDS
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


class Tails:
    """Every record of every topic, in batches."""

    def __init__(self, run: LiveRun) -> None:
        # Consumers first, so that whatever a record was made from is in the same batch or an earlier one.
        last = ("planar", "vertical", "state", "mocap", "plan")
        order = [name for name in run.rings if name not in last] + list(last)
        self._tails = {name: Tail(run.rings[name]) for name in order}

    def drain(self) -> Batch:
        return {name: tail.drain() for name, tail in self._tails.items()}

    @property
    def missed(self) -> int:
        return sum(tail.missed for tail in self._tails.values())
