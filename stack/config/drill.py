"""The drill file: a fault, when it strikes, and what must follow."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from sim.faults import KINDS, Fault
from stack.config.faults import OPERATOR_KINDS, PROCESS_KINDS, DrillPhase, FaultSpec
from stack.config.loader import bundled_names, load, locate, suggestion
from stack.config.mock_dongles import MockDongles
from stack.config.schema import Name, Table, beside_file
from stack.config.setup import MISSIONS, MissionRef, Script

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
    if fault.kind == "operator_steer" and len(fault.drones) != 1:
        raise ValueError("operator_steer needs exactly one of `drones`")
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
    limits_hold: bool = True  # among the drones still on the mission; without a fault, from take-off to rest
    min_approach: float = Field(default=0.3, ge=0)  # m between any two airborne drones, at any time
    max_impact: float = Field(default=1.0, gt=0)  # m/s at touchdown
    falls: tuple[int, ...] = ()  # drones that cannot be saved, and so may come to harm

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
    also: tuple[MissionRef, ...] = ()  # missions in which `--all` runs it too, as NAME@MISSION
    simulated_lab: Annotated[str, AfterValidator(lambda name, info: str(beside_file(name, info)))] | None = (
        None
    )
    script: Script | None = None  # that owns the flight, within the mission's limits
    dongles: MockDongles | None = None  # to run it through, without --lab
    seed: int = Field(default=0, ge=0)
    set: tuple[str, ...] = ()
    phase: DrillPhase = "mission"
    faults: tuple[Annotated[FaultSpec, AfterValidator(_known)], ...] = Field(default=(), max_length=32)
    expect: Expectation


def load_drill(name: str | Path) -> Drill:
    """A bundled drill or a file. NAME@MISSION is that drill, with the same expectations, in another mission."""
    own_name, at, mission = str(name).rpartition("@")
    if at and not Path(name).exists():
        drill, mission_path = load_drill(own_name), locate(mission, MISSIONS, "mission")
        return drill.model_copy(
            update={"name": f"{drill.name}@{mission_path.stem}", "mission": str(mission_path)}
        )
    path = locate(name, DRILLS, "drill")
    return load(Drill, path, name=path.stem[:64])


def bundled_drills(in_other_missions: bool = True) -> list[str]:
    names = bundled_names(DRILLS)
    others = [f"{name}@{mission}" for name in names for mission in load_drill(name).also if in_other_missions]
    return names + others
