"""The drill file: a fault, when it strikes, and what must follow."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from stack.config.faults import FaultSpec
from stack.config.loader import bundled_names, load, locate
from stack.config.schema import Name, Table
from stack.config.setup import MissionRef

__all__ = ["BUNDLED", "Drill", "bundled_names", "load_drill"]

BUNDLED = Path(__file__).parent / "bundled"

Response = Literal["none", "warn", "hold", "land_one", "land_all", "blind_descent", "cut"]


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
    faults: tuple[FaultSpec, ...] = Field(min_length=1, max_length=32)
    expect: Expectation


def load_drill(name: str | Path) -> Drill:
    path = locate(name, BUNDLED, "drill")
    return load(Drill, path, name=path.stem[:64])
