"""Checks that each action which the log announces was carried out, on what the radios went on to send."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stack.arrays import Flags, Records
from stack.config.setup import Setup
from stack.messages.vocabulary import Action, EventKind, Mode, Source, is_staying_up

_GRACE_SECONDS = 0.1  # for a plan to reach the radios, on a machine that stalls


@dataclass
class _Order:
    name: str
    action: Action
    drone: int  # -1 for all
    since: float
    until: float = math.inf


class ObedienceWatch:
    """`found` holds the first time that each drone flew against each failsafe, in the form of a harm."""

    def __init__(self, setup: Setup) -> None:
        self._names = setup.names
        self._orders: dict[tuple[str, int], _Order] = {}
        self._ended: list[_Order] = []
        self.found: dict[tuple[str, int], dict[str, Any]] = {}

    def add(self, events: Records, commands: list[Records]) -> None:
        for event in events:
            self._read(event)
        for order in (*self._ended, *self._orders.values()):
            for records in commands:
                for time, drone in _breaches(order, records):
                    name, what = self._names[drone], order.action.label.replace("_", " ")
                    text = f"{name} did not carry out the {what} that {order.name} announced"
                    harm = {"kind": "not_carried_out", "time": time, "drones": [name], "text": text}
                    self.found.setdefault((order.name, drone), harm)
        self._ended.clear()

    def _read(self, event: np.void) -> None:
        name, drone, time = event["name"].decode(errors="ignore"), int(event["drone"]), float(event["time"])
        over = []
        if event["kind"] == EventKind.FAULT and event["action"] >= Action.HOLD:
            self._orders.setdefault((name, drone), _Order(name, Action(event["action"]), drone, time))
        elif event["kind"] == EventKind.CLEARED and (name, drone) in self._orders:
            over = [(name, drone)]
        elif event["kind"] == EventKind.PHASE and name == "preflight":  # of another take-off
            over = list(self._orders)
        for key in over:
            self._ended.append(self._orders.pop(key))
            self._ended[-1].until = time


def _breaches(order: _Order, commands: Records) -> Iterator[tuple[float, int]]:
    time = commands["time"]
    commands = commands[(time > order.since + _GRACE_SECONDS) & (time < order.until)]
    against = (commands["source"] != Source.OFF) & _is_against(order.action, commands["mode"])
    for drone in np.flatnonzero(against.any(axis=0)).tolist():
        if order.drone in (-1, drone):
            yield float(commands["time"][against[:, drone].argmax()]), drone


def _is_against(action: Action, mode: np.ndarray) -> Flags:
    """Whether a drone whose motors turn in this mode is defying the action."""
    if action == Action.HOLD:
        return np.asarray((mode == Mode.TRACK) | (mode == Mode.VELOCITY))
    return np.asarray(is_staying_up(mode) | (action == Action.CUT))
