"""The drill file: a fault, when it strikes, and what must follow."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from sim.faults import KINDS, Fault
from stack.config.faults import OPERATOR_KINDS, PROCESS_KINDS, FaultSpec
from stack.config.loader import load, locate, suggestion
from stack.config.schema import Name, Table
from stack.config.setup import MissionRef

DRILLS = Path(__file__).parent / "drills"

Response = Literal["none", "warn", "hold", "land_one", "land_all", "blind_descent", "cut"]


def _known(fault: FaultSpec) -> FaultSpec:
    kinds = [*KINDS, *PROCESS_KINDS, *OPERATOR_KINDS]
    if fault.kind not in kinds:
        raise ValueError(f"kind {fault.kind!r} is unknown{suggestion(fault.kind, kinds)}")
    if (fault.kind in PROCESS_KINDS) != (fault.process is not None):
        raise ValueError(f"`process` goes with {' and '.join(PROCESS_KINDS)}, which need it")
    if fault.at != "power-on" and fault.start < 0:
        raise ValueError('`at` must be 0 or more seconds, or "power-on"')
    if fault.kind in KINDS:
        Fault(fault.kind, value=fault.value)  # checks the value
    return fault


class Expectation(Table):
    action: Response | Literal["refuse"]  # `none` allows warnings; `refuse` means no take-off
    cause: Name | None = None  # the failsafe or preflight check that must give the action
    drones: tuple[int, ...] = ()  # whom it must name
    within: float | None = Field(default=None, gt=0)  # s after the first fault strikes
    worst: Response | None = None  # the worst action allowed, where that is worse than `action`
    completes: bool | None = None  # the mission runs to its end
    limits_hold: bool = True  # among the drones still on the mission
    min_approach: float = Field(default=0.3, ge=0)  # m between any two airborne drones, at any time
    max_impact: float = Field(default=1.0, gt=0)  # m/s at touchdown
    falls: tuple[int, ...] = ()  # drones that cannot be saved, and so are exempt from max_impact

    @model_validator(mode="after")
    def _has_cause(self) -> Self:
        if (self.action == "none") != (self.cause is None):
            raise ValueError('`cause` must name the failsafe or check, unless action = "none"')
        return self


class Drill(Table):
    version: Literal[1]
    name: Name
    description: str = Field(default="", max_length=500)
    mission: MissionRef = "trio"
    set: tuple[str, ...] = ()
    phase: Literal["takeoff", "mission"] = "mission"
    faults: tuple[Annotated[FaultSpec, AfterValidator(_known)], ...] = Field(min_length=1, max_length=32)
    expect: Expectation


def load_drill(name: str | Path) -> Drill:
    path = locate(name, DRILLS, "drill")
    return load(Drill, path, name=path.stem[:64])
