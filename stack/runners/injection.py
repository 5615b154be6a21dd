"""Hands a setup's faults to whatever carries them out."""

import math

from sim.faults import KINDS, Fault
from stack.config.faults import PROCESS_KINDS, FaultSpec, Injection
from stack.messages.vocabulary import Request

THAW = "thaw_process"

_FAR_GOAL = 1000.0  # m; the supervisor clamps a goal to the room


def layer_of(spec: FaultSpec) -> str:
    if spec.kind in KINDS:
        return KINDS[spec.kind].layer
    return "process" if spec.kind in PROCESS_KINDS else "operator"


def faults_among(injection: Injection, members: list[int], *layers: str) -> list[Fault]:
    """The faults of these layers that strike a part of the swarm (indices from 0), numbered within it."""
    faults = []
    for spec in injection.faults:
        struck = tuple(members.index(number - 1) for number in spec.drones if number - 1 in members)
        if layer_of(spec) in layers and (struck or not spec.drones):
            faults.append(Fault(spec.kind, spec.start, spec.duration or math.inf, struck, spec.value))
    return faults


class Cues:
    """Hands out each process and operator fault once, when its time comes. A freeze that passes ends in a THAW."""

    def __init__(self, injection: Injection) -> None:
        self._waiting = [spec for spec in injection.faults if spec.kind not in KINDS]
        self._waiting += [
            FaultSpec(kind=THAW, at=max(spec.start, 0) + spec.duration, process=spec.process)
            for spec in self._waiting
            if spec.kind == "freeze_process" and spec.duration
        ]

    def due(self, drill_time: float) -> list[FaultSpec]:
        due = [spec for spec in self._waiting if max(spec.start, 0) <= drill_time]
        self._waiting = [spec for spec in self._waiting if spec not in due]
        return due


def request_for(cue: FaultSpec) -> Request:
    """What the operator's keys would send. The emergency stop is no request."""
    if cue.kind != "operator_steer":
        return {"command": cue.kind.removeprefix("operator_")}
    heading = math.radians(cue.value or 0.0)
    goal = [_FAR_GOAL * math.cos(heading), _FAR_GOAL * math.sin(heading)]
    return {"command": "goal", "drone": cue.drones[0] - 1, "position": goal}
