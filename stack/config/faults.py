"""Faults that a drill injects into a flight, as its setup and its log record them."""

import math
from typing import Literal

from pydantic import Field

from stack.config.schema import Name, Table

# Carried out on the stack's own processes, or in the operator's place. The simulator declares the other kinds.
PROCESS_KINDS = ("kill_process", "freeze_process")
OPERATOR_KINDS = ("operator_land", "operator_stop", "operator_hold", "operator_resume", "operator_steer")

DrillPhase = Literal["takeoff", "transit", "mission", "land"]


class FaultSpec(Table):
    kind: str
    at: float | Literal["power-on"] = 0.0
    duration: float | None = Field(default=None, gt=0)
    drones: tuple[int, ...] = ()  # counted from 1 in the mission's order; none means all
    value: float | None = None
    process: Name | None = None

    @property
    def start(self) -> float:
        return -math.inf if self.at == "power-on" else self.at


class Injection(Table):
    phase: DrillPhase = "mission"  # `at` counts from the start of this phase
    faults: tuple[FaultSpec, ...] = ()
    disabled_failsafes: tuple[str, ...] = ()
