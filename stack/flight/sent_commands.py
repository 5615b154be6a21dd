"""Remembers the last setpoints that went to each link, so that an acknowledgement says which one a drone now holds."""

import numpy as np

from stack.arrays import Drones
from stack.flight.jit import entry, pinned
from stack.messages.topics import Command, Telemetry

_KEPT = 32  # more than go out between an acknowledgement and the telemetry record that reports it

_SENT = np.dtype([("time", "f8", (_KEPT,)), ("accel", "f8", (_KEPT, 3)), ("count", "i8")])


@entry
def _note(time: float, links: Drones, commands: Drones) -> None:
    for i in range(len(links)):
        link, command = links[i], commands[i]
        if command.sent:
            slot = link.count % _KEPT
            link.time[slot], link.count = time, link.count + 1
            for axis in range(3):
                link.accel[slot, axis] = command.asked[axis] + command.lead[axis]


@entry
def _look_up(links: Drones, reports: Drones) -> None:
    for i in range(len(links)):
        link, report = links[i], reports[i]
        for back in range(1, min(link.count, _KEPT) + 1):
            slot = (link.count - back) % _KEPT
            if link.time[slot] <= report.acknowledged_at:
                for axis in range(3):
                    report.held[axis] = link.accel[slot, axis]
                break


class SentCommands:
    def __init__(self, count: int) -> None:
        self._links = np.zeros(count, _SENT)
        self._note, self._look_up = pinned(_note), pinned(_look_up)

    def note(self, command: Command) -> None:
        """Call it once `command.sent` is filled in."""
        self._note(command.time, self._links, command.drones)

    def fill_held(self, telemetry: Telemetry) -> None:
        """A drone that has acknowledged none of the remembered setpoints keeps its `held`."""
        self._look_up(self._links, telemetry.drones)
