"""Faults that a drill injects into a flight."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from sim.faults import KINDS, Fault
from stack.config.loader import suggestion
from stack.config.schema import Name, Table

# Carried out on the stack's own processes, or by a stand-in for the operator.
PROCESS_KINDS = ("kill_process", "freeze_process")
OPERATOR_KINDS = ("operator_land", "operator_stop")


class FaultSpec(Table):
    kind: str
    at: float | Literal["power-on"] = 0.0
    duration: float | None = Field(default=None, gt=0)
    drones: tuple[int, ...] = ()  # counted from 1 in the mission's order; none means all
    value: float | None = None
    process: Name | None = None

    @model_validator(mode="after")
    def _known(self) -> Self:
        kinds = [*KINDS, *PROCESS_KINDS, *OPERATOR_KINDS]
        if self.kind not in kinds:
            raise ValueError(f"kind {self.kind!r} is unknown{suggestion(self.kind, kinds)}")
        if (self.kind in PROCESS_KINDS) != (self.process is not None):
            raise ValueError(f"`process` goes with {' and '.join(PROCESS_KINDS)}, which need it")
        if self.at != "power-on" and self.start < 0:
            raise ValueError('`at` must be 0 or more seconds, or "power-on"')
        if self.kind in KINDS:
            Fault(self.kind, value=self.value)  # checks the value
        return self

    @property
    def start(self) -> float:
        return -math.inf if self.at == "power-on" else self.at

    @property
    def layer(self) -> str:
        if self.kind in KINDS:
            return KINDS[self.kind][0]
        return "process" if self.kind in PROCESS_KINDS else "operator"

    def among(self, members: list[int]) -> Fault | None:
        """This fault for a part of the swarm (indices from 0), or None if it strikes none of them."""
        struck = tuple(members.index(number - 1) for number in self.drones if number - 1 in members)
        if self.drones and not struck:
            return None
        return Fault(self.kind, self.start, self.duration or math.inf, struck, self.value)


class Injection(Table):
    phase: Literal["takeoff", "mission"] = "mission"  # `at` counts from the start of this phase
    faults: tuple[FaultSpec, ...] = ()
    disabled_failsafes: tuple[str, ...] = ()

    def select(self, members: list[int], *layers: str) -> list[Fault]:
        faults = (spec.among(members) for spec in self.faults if spec.layer in layers)
        return [fault for fault in faults if fault is not None]


class Cues:
    """Hands out each process and operator fault once, when its time comes."""

    def __init__(self, injection: Injection) -> None:
        self._waiting = [spec for spec in injection.faults if spec.layer in ("process", "operator")]

    def due(self, drill_time: float) -> list[FaultSpec]:
        due = [spec for spec in self._waiting if max(spec.start, 0) <= drill_time]
        self._waiting = [spec for spec in self._waiting if spec not in due]
        return due
